"""The examples of the README and the manual, a page at a time and in order."""

import re
from pathlib import Path

import pytest

from pdfsym import Flag

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLE = re.compile(r"(?<!<!-- not run -->\n)^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)
REAL_FOLDER = re.compile(r"\b(ccd|clusters|coadd|decam|des|euclid|hsc)/")
SCREENSHOT = "report.png"


def name_of(page):
    return f"{page.parent.name}-{page.stem}" if "tutorials" in page.parts[-2:] else page.stem


def examples(page):
    found = EXAMPLE.findall(page.read_text())
    return [(kind, code) for kind, code in found if kind == "python" or code.startswith("pdfsym")]


def link_real_data(code, request):
    """Put the folders of real images that some code reads into the current folder."""
    for folder in set(REAL_FOLDER.findall(code)):
        if not Path(folder).exists():
            Path(folder).symlink_to(request.getfixturevalue("data") / folder)


def follow(page, run, request, edit=lambda code: code):
    """Run a page's examples, and return the names that they define."""
    names = {}
    for kind, code in examples(page):
        link_real_data(code, request)
        if kind == "python":
            exec(edit(code), names)
            continue
        for line in code.replace("\\\n", "").splitlines():
            status, _, errors = run(line.removeprefix("pdfsym"))
            assert status == 0, errors
            assert "warning" not in errors or REAL_FOLDER.search(code), errors
    return names


@pytest.mark.filterwarnings("error::UserWarning", "ignore:HDU 0 of tpv.fits fails its DATASUM")
@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=name_of)
def test_the_examples_run(page, run, request):
    follow(page, run, request)
    if page.parent.name == "tutorials":
        assert any("assert" in code for _, code in examples(page))
        shown = set(re.findall(r"images/(.*\.png)", page.read_text())) - {SCREENSHOT}
        assert shown
        assert [name for name in shown if not Path(name).exists()] == []


@pytest.mark.slow
def test_the_survey_tutorial_is_unbiased_once_its_shape_noise_is_cancelled(
    run, request, tmp_path, monkeypatch
):
    """The same galaxies are measured under the pattern and under its negative.

    What is left is the noise of the response and of n(z), and shape noise squared: about 6% in all.
    """
    ratios = []
    for name, sign in (("plus", ""), ("minus", "-")):
        (tmp_path / name).mkdir()
        monkeypatch.chdir(tmp_path / name)

        def edit(code, sign=sign):
            return code.replace("return amplitude(z) *", f"return {sign}amplitude(z) *")

        ratios.append(follow(ROOT / "docs/tutorials/survey.md", run, request, edit)["ratio"])
    assert ratios[0] != ratios[1]
    assert sum(ratios) / 2 == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target in re.findall(r"]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_every_flag_is_listed():
    text = (ROOT / "docs/limits.md").read_text()
    assert [flag for flag in Flag if f"| {flag.value} | `{flag.name}` |" not in text] == []
