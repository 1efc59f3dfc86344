"""Each way to install, into a fresh environment outside the checkout."""

import json
import os
import subprocess
import sys
from contextlib import chdir
from pathlib import Path

import pytest

from test_docs import examples, link_real_data

ROOT = Path(__file__).parents[1]
# These go last, as the test is skipped at the first page whose data are missing.
WITH_REAL_DATA = ("cluster", "real-sky")

pytestmark = pytest.mark.slow


def built(pattern):
    return next(ROOT.glob(f"dist/{pattern}"), None) or pytest.skip("run `make wheel` first")


def script_of(page):
    """A page's Python as one program, which runs the page's commands where they stand."""
    shell = "import subprocess; subprocess.run(['bash', '-ec', {!r}], check=True)\n"
    return "".join(
        code if kind == "python" else shell.format(code) for kind, code in examples(page)
    )


@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_a_fresh_install_runs_the_demo_and_the_tutorials(tmp_path, source, request):
    def call(*command, folder=tmp_path):
        clean = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "SKBUILD"))}
        clean["PATH"] = f"{tmp_path}/env/bin:{clean['PATH']}"
        return subprocess.check_output(command, cwd=folder, env=clean, text=True)

    if source == "git":
        what = [f"pdfsym[sky] @ git+file://localhost{ROOT}"]
    else:
        what = [f"{built('*.whl' if source == 'wheel' else '*.tar.gz')}[sky]"]
    call(sys.executable, "-m", "venv", "env")
    call("env/bin/pip", "install", "--quiet", *what)
    demo = json.loads(call("env/bin/pdfsym", "demo", "--json"))
    for fit in (demo["pdf"], demo["scene"]):
        assert abs(fit["g1"] - demo["input"][0]) < 3.5 * fit["g1_err"] < 0.005
    for page in sorted(ROOT.glob("docs/tutorials/*.md"), key=lambda p: p.stem in WITH_REAL_DATA):
        (folder := tmp_path / page.stem).mkdir()
        with chdir(folder):
            link_real_data(script_of(page), request)
        call(tmp_path / "env/bin/python", "-c", script_of(page), folder=folder)
