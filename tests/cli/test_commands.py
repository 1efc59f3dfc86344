import json
import subprocess
import sys
from pathlib import Path

import pytest

import pdfsym


@pytest.mark.parametrize("name", ["stamps.fits", "stamps.h5"])
def test_from_mock_stamps_to_their_shear(run, name):
    made = "simulate -n 3e3 --kind ring=0.8,star=0.2 --g1 0.03 --g2=-0.02"
    made += " --snr 50 500 --noise-stamps --seed 0"
    assert run(f"{made} -o {name} --plot s.png")[0] == 0
    assert json.loads(run(f"measure {name} -o c.csv --json --plot m.png")[1])["usable"] == 3000
    found = json.loads(run("shear c.csv --json --plot g.png -o g.ecsv")[1])
    assert abs(found["g1"] - 0.03) < 3.5 * found["g1_err"] < 0.015
    assert abs(found["g2"] + 0.02) < 3.5 * found["g2_err"]
    assert len(list(Path().glob("*.png"))) == 3
    run(f"{made} --catalog -o direct.fits")
    assert json.loads(run("shear direct.fits --json")[1]) == found
    assert "1000 rows used" in run("shear 'c.*' --where 'stamp >= 2000' --method mean")[1]


def test_an_unreadable_catalogue_is_named_and_the_others_are_used(run):
    run("simulate -n 1000 --catalog -o a.fits")
    Path("b.fits").write_bytes(Path("a.fits").read_bytes()[:9000])
    status, out, errors = run("shear a.fits b.fits")
    assert (status, errors.count("\n")) == (1, 1)
    assert "1000 rows used" in out
    assert "b.fits: truncated" in errors


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "COMMAND"),
        ("shear", "required"),
        ("shear absent.fits", "absent.fits: no such file"),
        ("shear 'no*.fits'", "no file matches"),
        ("shear .", "directory"),
        ("shear c.fits c.fits", "twice"),
        ("shear c.fits --bins 7", "even"),
        ("shear c.fits --where 'snr > 1'", "no column snr"),
        ("shear c.fits --where 'N > 1e99'", "empty"),
        ("shear c.fits -o c.fits --overwrite", "also an input"),
        ("shear c.fits --scheduler none.json", "no such scheduler file"),
        ("shear 'a\nb\x1b.fits'", "no such file"),
        ("measure c.fits -o out.fits", "holds no images"),
        ("simulate -o c.fits", "--overwrite"),
        ("simulate -o s.csv", "stamps are written as"),
        ("simulate -o s.fits --kind spiral", "galaxy kind"),
        ("simulate -o s.fits --g1 1", "under 1"),
        ("simulate -o s.fits -n many", "invalid count"),
        ("reproduce 9", "no table 9"),
    ],
)
def test_a_mistake_is_one_line(run, line, message):
    run("simulate -n 10 --catalog -o c.fits")
    status, out, errors = run(line)
    assert status != 0
    assert (out, errors.count("\n")) == ("", 1)
    assert message in errors
    assert [path.name for path in Path().iterdir()] == ["c.fits"]


def test_help_loads_no_heavy_library():
    script = "import sys, pdfsym_cli; pdfsym_cli.build_parser().format_help(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "astropy", "pdfsym"} & set(loaded)


def test_the_demo_recovers_its_shear(run):
    found = json.loads(run("demo -n 2e4 --json")[1])
    assert 0.75 < found["pull_width"] < 1.25
    for name, true in zip(("g1", "g2"), found["input"], strict=True):
        for key in ("scene", "scene_uncancelled", "pdf", "mean"):
            assert abs(found[key][name] - true) < 3.5 * found[key][f"{name}_err"]
        assert found["scene"][name] == pytest.approx(true, rel=0.1)
        assert found["scene"][f"{name}_err"] < 0.05 * abs(true)


def test_info_and_reproduce(run):
    assert set(json.loads(run("info --json")[1])) == {
        "version",
        "fftw",
        "instruction set",
        "threads",
    }
    status, out, _ = run("reproduce 2 3 --scale 0.2")
    assert status == 0
    assert "-0.01800(2)" in out
    assert "Scaled down: table 2 to 0.2" in out
    assert Path("figures/table3_rings.png").exists()


def test_the_version_is_the_librarys(run):
    assert run("--version")[:2] == (0, f"pdfsym {pdfsym.__version__}\n")


def test_commands_print_text_as_well_as_json(run):
    assert "instruction set: " in run("info")[1]
    assert "times the error bar" in " ".join(run("demo -n 1e4 --plot d.png")[1].split())
    made = json.loads(run("simulate -n 20 --kind sersic --psf-g 0.02 0 -o s.fits --json")[1])
    assert (made["n"], made["psf_g"]) == (20, [0.02, 0])
    run("measure s.fits --extended --sky edge --jacobian 1 0 0 1 -o c.fits")
    assert json.loads(run("shapes c.fits -o e.fits --json")[1])["rows"] == 20
    assert pdfsym.read_catalog("e.fits").meta["frame"] == "sky"


def test_ctrl_c_is_one_line(run, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    monkeypatch.setattr(pdfsym, "info", interrupt)
    assert run("info") == (130, "", "pdfsym: error: interrupted\n")
