"""Programs and files from a release keep working. `record.py` made the folders beside this file."""

import argparse
import importlib
import json
from pathlib import Path

import numpy as np
import pytest

import pdfsym
from release import record

RELEASES = sorted(folder.name for folder in Path(__file__).parent.glob("*.*.*") if folder.is_dir())


def path_of(release, name):
    return Path(__file__).parent / release / name


def pins(name, releases):
    return {own: json.loads(path_of(own, f"{name}.json").read_text()) for own in releases}


# Of the first two releases, only the files and their numbers are pinned.
LATER = RELEASES[2:]
INTERFACE, COMMANDS, CATALOGS = (
    pins(name, LATER) for name in ("interface", "commands", "catalogs")
)
NUMBERS = pins("numbers", RELEASES)
# Defaults that have changed since a release, as the changelog says. Each is old and then new.
NEW_DEFAULTS = {
    **dict.fromkeys(["method", "--method"], ("'pdf'", "None")),
    **dict.fromkeys(["extended", "--extended", "scene", "--scene"], ("False", "None")),
    "copies": ("False", "True"),
}


def default_now(name, default):
    old, new = NEW_DEFAULTS.get(name, (None, None))
    return new if default == old else default


def each_of(pinned):
    return [(release, name) for release, names in pinned.items() for name in names]


def assert_accepts_as_before(now, before):
    """Old arguments keep their places and defaults, and new ones may be left out."""
    before = [[name, kind, default_now(name, default)] for name, kind, default in before]
    required = {name for name, _, default in before if default is None}
    now = [[name, kind, None if name in required else default] for name, kind, default in now]
    placed = [p for p in before if p[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(placed)] == placed
    assert [p for p in before if p not in now and "VAR" not in p[1]] == []
    assert [p for p in now if p not in before and p[2] is None and "VAR" not in p[1]] == []


def assert_numbers(result, pinned, rtol, corrected=()):
    found = record.numbers(result)
    for key, values in pinned.items():
        if key in corrected:
            continue
        scale = np.nanmax(np.abs([0, *values]))
        np.testing.assert_allclose(found[key], values, atol=rtol * scale, rtol=0, err_msg=key)


@pytest.mark.parametrize(("release", "name"), each_of(INTERFACE))
def test_a_name_keeps_its_arguments_and_attributes(release, name):
    before = INTERFACE[release][name]
    module, _, last = name.rpartition(".")
    now = record.describe(getattr(importlib.import_module(module), last))
    assert before.get("values", {}).items() <= now.get("values", {}).items()
    assert set(before.get("attributes", ())) <= set(now.get("attributes", ()))
    assert_accepts_as_before(now.get("arguments", []), before.get("arguments", []))
    for method, arguments in before.get("methods", {}).items():
        assert_accepts_as_before(now["methods"][method], arguments)


@pytest.mark.parametrize(("release", "command"), each_of(COMMANDS))
def test_a_command_keeps_its_flags(release, command):
    now, before = record.commands()[command], COMMANDS[release][command]
    for flag, (count, default, required, choices) in before.items():
        assert now[flag][0] == count, flag
        # A flag that has no default of its own takes that of the library, which is pinned too.
        assert now[flag][1] in (default_now(flag, default), repr(argparse.SUPPRESS)), flag
        assert now[flag][2] <= required, flag
        assert set(choices) <= set(now[flag][3]), flag
    assert [flag for flag in now.keys() - before.keys() if now[flag][2]] == []


@pytest.mark.parametrize("isa", ["baseline"], indirect=True)
def test_the_same_galaxies_give_the_same_numbers(isa):
    """Pairs now draw other pseudo-shears, and their averages take their errors from the tree."""
    for name, result in record.results().items():
        pinned, changed = NUMBERS["0.2.0"][name], []
        if name[:3] in ("xi_", "gt_") and name != "gt_pdf":
            changed = [key for key in pinned if key.endswith("_err")]
            assert_numbers(result, {key: pinned[key] for key in changed}, 0.15)
            assert result.theta == pytest.approx(pinned["theta"], rel=1e-3)
            changed += ["theta", "cov", *(["xip", "xim"] if name == "xi_pdf" else [])]
        if name == "xi_pdf":
            assert np.all(np.abs(result.xip - pinned["xip"]) < result.xip_err)
        assert_numbers(result, pinned, 1e-4, changed)


@pytest.mark.parametrize(
    "path",
    sorted(Path(__file__).parent.glob("*/*.fits")),
    ids=lambda p: f"{p.parent.name}-{p.stem}",
)
def test_saved_results_open_whole(path):
    assert_numbers(pdfsym.load_result(path), NUMBERS[path.parent.name][path.stem], 0)


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("*/catalogs/*")), ids=lambda path: path.name
)
def test_saved_catalogues_open_whole(path):
    pinned = CATALOGS[path.parents[1].name][path.stem]
    found = record.contents(pdfsym.read_catalog(path))
    assert found["rows"] == pinned["rows"]
    assert set(found["meta"]) >= set(pinned["meta"])
    assert list(found["columns"]) == list(pinned["columns"])
    for name, digest in pinned["columns"].items():
        is_text = isinstance(digest[0], str)
        assert found["columns"][name] == (digest if is_text else pytest.approx(digest)), name


@pytest.mark.filterwarnings("ignore::pdfsym.PdfsymWarning")  # the frames are tiny
def test_catalogues_keep_their_columns():
    for name, table in record.catalogs().items():
        for pinned in CATALOGS.values():
            assert set(table.colnames) >= set(pinned[name]["columns"]), name


@pytest.mark.parametrize("release", LATER)
def test_saved_scene_weights_keep_their_meaning(release):
    """The mock frame is pinned too."""
    pinned = json.loads(path_of(release, "scene.json").read_text())
    found = record.scene_numbers(pdfsym.load_result(path_of(release, "scene_weights.fits")))
    np.testing.assert_allclose(found["pixels"], pinned["pixels"], atol=1e-3)
    for name in ("e1", "e2", "R"):
        np.testing.assert_allclose(found[name], pinned[name], atol=1e-4 * max(pinned["R"]))


def test_scene_weights_without_an_envelope_open_but_are_refused():
    weights = pdfsym.load_result(path_of("0.2.0", "scene_weights.fits"))
    with pytest.raises(ValueError, match="train them again"):
        record.scene_numbers(weights)
