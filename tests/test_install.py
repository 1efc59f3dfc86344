"""Each way to install, into a fresh environment outside the checkout."""

import json
import os
import subprocess
import sys
from ctypes.util import find_library
from pathlib import Path

import pytest

from test_docs import examples

ROOT = Path(__file__).parents[1]

pytestmark = pytest.mark.slow


def built(pattern):
    return next(ROOT.glob(f"dist/{pattern}"), None) or pytest.skip("run `make wheel` first")


@pytest.mark.parametrize("source", ["wheel", "sdist", "git, without FFTW"])
def test_a_fresh_install_runs_the_demo_and_the_tutorials(tmp_path, source, request):
    def call(*command):
        clean = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "SKBUILD"))}
        return subprocess.check_output(command, cwd=tmp_path, env=clean, text=True)

    if source.startswith("git"):
        what = [
            f"pdfsym[sky] @ git+file://localhost{ROOT}",
            "-Ccmake.define.PDFSYM_SYSTEM_FFTW=OFF",
        ]
    else:
        what = [f"{built('*.whl' if source == 'wheel' else '*.tar.gz')}[sky]"]
    call(sys.executable, "-m", "venv", "env")
    call("env/bin/pip", "install", "--quiet", "--no-compile", *what)
    fftw = json.loads(call("env/bin/pdfsym", "info", "--json"))["fftw"]
    linked = {"wheel": True, "sdist": find_library("fftw3f") is not None}.get(source, False)
    assert ("linked" in fftw) == linked
    if source == "wheel":
        maps = call("env/bin/python", "-c", "import pdfsym; print(open('/proc/self/maps').read())")
        loaded = [line for line in maps.splitlines() if "libfftw3" in line]
        assert any("memfd:" in line for line in loaded)  # the copy that is used
        assert all("pdfsym.libs" in line or "memfd:" in line for line in loaded)
    demo = json.loads(call("env/bin/pdfsym", "demo", "--json"))
    assert abs(demo["pdf"]["g1"] - demo["input"][0]) < 3.5 * demo["pdf"]["g1_err"]
    (tmp_path / "clusters").symlink_to(request.getfixturevalue("data") / "clusters")
    for page in ROOT.glob("docs/tutorials/*.md"):
        python, shell = (
            "".join(code for kind, code in examples(page) if kind == own)
            for own in ("python", "sh")
        )
        call("env/bin/python", "-c", python)
        call("bash", "-ec", f"PATH=env/bin:$PATH\n{shell}")
