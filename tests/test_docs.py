"""The examples of the README and the manual, a page at a time and in order."""

import ast
import re
from pathlib import Path

import pytest

from pdfsym import Flag

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLE = re.compile(r"(?<!<!-- not run -->\n)^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def name_of(page):
    return f"{page.parent.name}-{page.stem}" if "tutorials" in page.parts[-2:] else page.stem


def examples(page):
    found = EXAMPLE.findall(page.read_text())
    return [(kind, code) for kind, code in found if kind == "python" or code.startswith("pdfsym")]


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=name_of)
def test_the_examples_run(page, run, request):
    if page.stem == "ccd":
        for folder in ("ccd", "hsc", "decam", "des", "euclid"):
            Path(folder).symlink_to(request.getfixturevalue("data") / folder)
    names = {}
    for kind, code in examples(page):
        if kind == "python":
            exec(code, names)
            continue
        for line in code.replace("\\\n", "").splitlines():
            if "clusters/" in line and not Path("clusters").exists():
                Path("clusters").symlink_to(request.getfixturevalue("data") / "clusters")
            status, _, errors = run(line.removeprefix("pdfsym"))
            assert status == 0, errors
    if page.parent.name == "tutorials":
        shown = re.findall(r"images/(.*\.png)", page.read_text())
        assert shown
        assert [name for name in shown if not Path(name).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target in re.findall(r"]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_every_flag_is_listed():
    text = (ROOT / "docs/limits.md").read_text()
    assert [flag for flag in Flag if f"| {flag.value} | `{flag.name}` |" not in text] == []


def test_every_warning_is_listed():
    listed = re.findall(r"\*([^*|`]+)\*", (ROOT / "docs/warnings.md").read_text())
    phrases = [phrase.split(" … ")[-1] for phrase in listed]
    for path in ROOT.glob("python/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            called = isinstance(node, ast.Call) and getattr(node.func, "id", "") == "warn"
            if called and not isinstance(node.args[0], ast.Name):
                assert any(phrase in ast.unparse(node) for phrase in phrases), ast.unparse(node)
