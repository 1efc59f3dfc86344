"""The settings for wheels, as the tools that build them read them."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("platform", "arch", "tag"), [("linux", "aarch64", "manylinux"), ("macos", "arm64", "macosx")]
)
def test_a_wheel_is_built_for_each_python(platform, arch, tag):
    words = f"-m cibuildwheel --platform {platform} --archs {arch} --print-build-identifiers"
    printed = subprocess.check_output([sys.executable, *words.split()], cwd=ROOT, text=True)
    assert printed.split() == [f"cp3{minor}-{tag}_{arch}" for minor in (11, 12, 13)]
