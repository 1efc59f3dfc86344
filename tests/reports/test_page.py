"""The report's page, its JSON, and the commands."""

import base64
import io
import json
import sys
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import pdfsym
from pdfsym.reports.figures import FIGURES
from surveys import survey

HOSTILE = '</title><script>alert(1)</script> $\\bad{$ & "quoted" <img src=//x>'


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [(tag, x) for name, x in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def tables():
    galaxies, stars = survey(0, 4000, 500, side=0.5)
    del galaxies["false"]
    return galaxies, stars


def test_the_page_holds_everything_and_users_text_stays_text(tables, tmp_path):
    galaxies = tables[0].copy()
    galaxies["tomo"] = np.where(galaxies["z"] < 0.5, HOSTILE, "far")
    galaxies.meta["warnings"] = [HOSTILE + "!"]
    options = {"residuals": tables[1], "bin_column": "tomo", "title": HOSTILE}
    found = pdfsym.report(galaxies, tmp_path / "page.html", **options)
    page = Page((tmp_path / "page.html").read_text("utf-8"))
    assert "script" not in page.tags
    assert page.text.count(HOSTILE) == 5  # the title, its heading, a test, a warning and a bin
    assert all(address.startswith(("data:", "#")) for _, address in page.addresses)
    assert all(test.name in page.text and test.finding in page.text for test in found.tests)

    def content(address):
        return base64.b64decode(address.partition(",")[2])

    images = [content(address) for tag, address in page.addresses if tag == "img"]
    assert len(images) == len(FIGURES)
    assert all(ElementTree.fromstring(image).tag.endswith("svg") for image in images)
    assert json.loads(content(page.addresses[-1][1])) == found.to_dict()
    with pytest.raises(FileExistsError):
        pdfsym.report(galaxies, tmp_path / "page.html")


def test_the_command_gives_pythons_numbers(tables, run):
    for table, name in zip(tables, ("cat.fits", "stars.csv"), strict=True):
        pdfsym.write_catalog(table, name)
    line = "report cat.fits --residuals stars.csv --z-edges 0 0.5 1 --patches 30"
    status, said, errors = run(f"{line} --save-json numbers.json --figures paper")
    assert (status, errors) == (0, "")
    found = pdfsym.report("cat.fits", residuals="stars.csv", z_edges=[0, 0.5, 1], patches=30)
    assert json.loads(Path("numbers.json").read_text()) == found.to_dict()
    assert said == f"{found}\nThe report is in report.html.\n"
    assert "Null tests of cat.fits" in Path("report.html").read_text("utf-8")
    assert sorted(path.stem for path in Path("paper").iterdir()) == sorted(FIGURES)
    for more, cause in (
        ("", "report.html exists"),
        ("-o new.html --figures paper", "footprint.pdf exists"),
        ("-o new.html --save-json new.html", "two outputs"),
        ("-o cat.fits --overwrite", "is also an input"),
    ):
        status, _, errors = run(f"{line} {more}")
        assert (status, cause in errors, Path("new.html").exists()) == (1, True, False)


def test_the_commands_for_modes_and_the_psf_give_pythons_numbers(tables, run):
    for table, name in zip(tables, ("cat.fits", "stars.fits"), strict=True):
        pdfsym.write_catalog(table, name)
    galaxies, stars = tables
    for line, expected in (
        (
            "modes cat.fits --cosebis 1 8 --modes 3 --sacc m.sacc",
            pdfsym.cosebis(galaxies, 1, 8, modes=3),
        ),
        (
            "modes cat.fits --radii 1 2 --patches 20",
            pdfsym.aperture_mass(galaxies, [1, 2], patches=20),
        ),
        ("psf --residuals stars.fits --edges 1 3 9", pdfsym.psf_statistics(stars, edges=[1, 3, 9])),
        (
            "psf cat.fits --residuals stars.fits --edges 1 9",
            pdfsym.psf_statistics(stars, galaxies, edges=[1, 9]),
        ),
    ):
        status, said, errors = run(f"{line} -o out.fits --plot out.png --overwrite")
        assert (status, said) == (0, f"{expected}\n"), errors
        assert pdfsym.load_result("out.fits") == expected
    assert "--modes goes with" in run("modes cat.fits --radii 1 --modes 3")[2]


def test_each_stage_shows_its_progress_on_a_terminal(tables, monkeypatch):
    import tqdm

    class Terminal(io.StringIO):
        def isatty(self):
            return True

    plain = tqdm.tqdm
    monkeypatch.setattr(tqdm, "tqdm", lambda **options: plain(**options | {"delay": 0}))
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    pdfsym.report([tables[0][:2000], tables[0][2000:]], residuals=tables[1])
    for label in ("read", "sort", "B-modes", "shear about stars", "trends", "ρ and τ"):
        assert label in terminal.getvalue()
