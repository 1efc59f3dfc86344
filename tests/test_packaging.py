"""The settings for wheels, as the tools that build them read them."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from cibuildwheel.options import CommandLineArguments, Options

ROOT = Path(__file__).parents[1]


def options_for(platform):
    arguments = CommandLineArguments.defaults()
    arguments.package_dir = ROOT
    return Options(platform=platform, command_line_arguments=arguments, env={})


def test_a_macos_wheel_claims_the_system_that_built_it(tmp_path):
    (tmp_path / "sw_vers").write_text("#!/bin/sh\necho 14.6.1\n")
    (tmp_path / "sw_vers").chmod(0o755)
    environment = options_for("macos").build_options("cp312-macosx_arm64").environment
    found = environment.as_dictionary({"PATH": f"{tmp_path}:{os.environ['PATH']}"})
    assert found["MACOSX_DEPLOYMENT_TARGET"] == "14.0"


@pytest.mark.parametrize(
    ("platform", "arch", "tag"), [("linux", "aarch64", "manylinux"), ("macos", "arm64", "macosx")]
)
def test_a_wheel_is_built_for_each_python(platform, arch, tag):
    words = f"-m cibuildwheel --platform {platform} --archs {arch} --print-build-identifiers"
    printed = subprocess.check_output([sys.executable, *words.split()], cwd=ROOT, text=True)
    assert printed.split() == [f"cp3{minor}-{tag}_{arch}" for minor in (11, 12, 13)]
