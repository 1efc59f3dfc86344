"""Programs and files from a release keep working. `record.py` made the folders beside this file."""

import importlib
import json
import pickle
import subprocess
import sys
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


# The first two releases also pinned paths of import and pickles, which no manual shows.
EARLY, LATER = RELEASES[:2], RELEASES[2:]
INTERFACE, COMMANDS, CATALOGS = (
    pins(name, LATER) for name in ("interface", "commands", "catalogs")
)
PATHS, NUMBERS = pins("interface", EARLY), pins("numbers", RELEASES)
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
    assert [p for p in before if p not in now] == []
    assert [p for p in now if p not in before and p[2] is None and "VAR" not in p[1]] == []


def assert_numbers(result, pinned, rtol, corrected=()):
    found = record.numbers(result)
    for key, values in pinned.items():
        if key in corrected:
            continue
        scale = np.nanmax(np.abs([0, *values]))
        np.testing.assert_allclose(found[key], values, atol=rtol * scale, rtol=0, err_msg=key)


@pytest.mark.parametrize(("release", "name"), each_of(PATHS))
def test_a_name_keeps_its_paths(release, name):
    paths = PATHS[release][name]["paths"]
    thing, *others = (getattr(importlib.import_module(path), name) for path in paths)
    assert all(other is thing for other in others)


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


def test_modules_are_attributes_without_an_import():
    script = "import pdfsym; pdfsym.sky.correlations.Correlation, pdfsym.estimators.measure"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize(("release", "command"), each_of(COMMANDS))
def test_a_command_keeps_its_flags(release, command):
    now, before = record.commands()[command], COMMANDS[release][command]
    for flag, (count, default, required, choices) in before.items():
        assert now[flag][:2] == [count, default_now(flag, default)], flag
        assert now[flag][2] <= required, flag
        assert set(choices) <= set(now[flag][3]), flag
    assert [flag for flag in now.keys() - before.keys() if now[flag][2]] == []


@pytest.mark.parametrize("isa", ["baseline"], indirect=True)
def test_the_same_seeds_give_the_same_numbers(isa):
    for name, result in record.results().items():
        # In 0.1.0 the averages weighed their mean separation by the response.
        weighed = name[:3] in ("xi_", "gt_") and "pdf" not in name
        for release in EARLY:
            pinned = NUMBERS[release]
            assert_numbers(result, pinned[name], 1e-4, ["theta"] * (weighed and release == "0.1.0"))


@pytest.mark.parametrize("release", EARLY)
def test_pickled_results_open_whole(release):
    for name, result in pickle.loads(path_of(release, "results.pickle").read_bytes()).items():
        assert type(result) is getattr(pdfsym, type(result).__name__)
        assert_numbers(result, NUMBERS[release][name], 0)
        assert len(result.to_table()) > 0
        if "weights" not in name:
            assert result.plot().axes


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


@pytest.mark.parametrize("release", RELEASES[1:])
def test_saved_and_pickled_scene_weights_keep_their_meaning(release):
    """The mock frame is pinned too."""
    pinned = json.loads(path_of(release, "scene.json").read_text())
    stored = [pdfsym.load_result(path_of(release, "scene_weights.fits"))]
    if release in EARLY:
        stored.append(
            pickle.loads(path_of(release, "results.pickle").read_bytes())["scene_weights"]
        )
    for weights in stored:
        found = record.scene_numbers(weights)
        np.testing.assert_allclose(found["pixels"], pinned["pixels"], atol=1e-3)
        for name in ("e1", "e2", "R"):
            np.testing.assert_allclose(found[name], pinned[name], atol=1e-4 * max(pinned["R"]))


@pytest.mark.parametrize("release", EARLY[1:])
def test_pickled_frames_open_whole(release):
    mock, read = pickle.loads(path_of(release, "frames.pickle").read_bytes())
    np.testing.assert_array_equal(read.image, mock.image)
    np.testing.assert_array_equal(read.options["mask"], mock.mask)
    assert (list(read.planes), read.taken) == (["mask"], ("mask [1] MASK",))
    assert (mock.psf.ndim, mock.sources.colnames[:2]) == (2, ["x", "y"])


def test_a_former_module_offers_its_helpers_and_no_others():
    names = {}
    exec("from pdfsym.solver import *; from pdfsym.pilots import pilot_rows", names)
    assert issubclass(names["NoMinimumError"], ValueError)
    assert names["pilot_rows"](3).tolist() == [0, 1, 2]
    with pytest.raises(ImportError, match="nothing"):
        exec("from pdfsym.solver import nothing")
