"""The examples of the README and the manual, a page at a time and in order."""

import re
import shutil
from pathlib import Path

import pytest

from pdfsym import Flag

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(r"(?<!<!-- not run -->\n)^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def examples(page):
    found = EXAMPLE.findall(page.read_text())
    return [(kind, code) for kind, code in found if kind == "python" or code.startswith("pdfsym")]


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.stem)
def test_the_examples_run(page, run, request):
    if page.stem == "ccd":
        shutil.copy(request.getfixturevalue("data") / "ccd/tpv.fits", "frame.fits")
    names = {}
    for kind, code in examples(page):
        if kind == "python":
            exec(code, names)
            continue
        for line in code.replace("\\\n", "").splitlines():
            status, _, errors = run(line.removeprefix("pdfsym"))
            assert status == 0, errors


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target in re.findall(r"]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_every_flag_is_listed():
    text = (ROOT / "docs/interface.md").read_text()
    assert [flag for flag in Flag if f"| {flag.value} | `{flag.name}` |" not in text] == []
