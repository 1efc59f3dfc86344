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

FOLDER = Path(__file__).parent / "0.1.0"
INTERFACE, COMMANDS, NUMBERS = (
    json.loads((FOLDER / f"{name}.json").read_text())
    for name in ("interface", "commands", "numbers")
)
# Defaults that now count all pairs through the tree, where the release took a share of them.
NEW_DEFAULTS = {
    "correlation": {"max_pairs": "10000000.0", "large": "'tree'", "--large": "'tree'"},
    "tangential_shear": {"max_pairs": "100000.0"},
}


def assert_accepts_as_before(now, before):
    """Old arguments keep their places and defaults, and new ones may be left out."""
    placed = [p for p in before if p[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(placed)] == placed
    assert [p for p in before if p not in now] == []
    assert [p for p in now if p not in before and p[2] is None and "VAR" not in p[1]] == []


def assert_numbers(result, name, rtol, corrected=()):
    found = record.numbers(result)
    for key, values in NUMBERS[name].items():
        if key in corrected:
            continue
        scale = np.nanmax(np.abs([0, *values]))
        np.testing.assert_allclose(found[key], values, atol=rtol * scale, rtol=0, err_msg=key)


@pytest.mark.parametrize("name", INTERFACE)
def test_a_name_keeps_its_paths_and_arguments(name):
    before = INTERFACE[name]
    thing, *others = (getattr(importlib.import_module(path), name) for path in before["paths"])
    assert all(other is thing for other in others)
    now = record.describe(thing)
    assert before.get("values", {}).items() <= now.get("values", {}).items()
    new = NEW_DEFAULTS.get(name, {})
    arguments = [[key, kind, new.get(key, old)] for key, kind, old in before.get("arguments", [])]
    assert_accepts_as_before(now.get("arguments", []), arguments)
    for method, arguments in before.get("methods", {}).items():
        assert_accepts_as_before(now["methods"][method], arguments)


def test_modules_are_attributes_without_an_import():
    script = "import pdfsym; pdfsym.sky.correlations.Correlation, pdfsym.estimators.measure"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_keeps_its_flags(command):
    now, before = record.commands()[command], COMMANDS[command]
    for flag, (count, default, required, choices) in before.items():
        assert now[flag][:2] == [count, NEW_DEFAULTS.get(command, {}).get(flag, default)], flag
        assert now[flag][2] <= required, flag
        assert set(choices) <= set(now[flag][3]), flag
    assert [flag for flag in now.keys() - before.keys() if now[flag][2]] == []


@pytest.mark.parametrize("isa", ["baseline"], indirect=True)
def test_the_same_seeds_give_the_same_numbers(isa):
    for name, result in record.results().items():
        # The averages weighed their mean separation by the response, unlike method="pdf".
        weighed = name[:3] in ("xi_", "gt_") and "pdf" not in name
        assert_numbers(result, name, 1e-4, ["theta"] * weighed)
        if weighed:
            np.testing.assert_allclose(result.theta, NUMBERS[f"{name[:3]}pdf"]["theta"], rtol=1e-4)


def test_pickled_results_open_whole():
    for name, result in pickle.loads((FOLDER / "results.pickle").read_bytes()).items():
        assert type(result) is getattr(pdfsym, type(result).__name__)
        assert_numbers(result, name, 0)
        assert len(result.to_table()) > 0
        if name != "weights":
            assert result.plot().axes


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.fits")), ids=lambda path: path.stem)
def test_saved_results_open_whole(path):
    assert_numbers(pdfsym.load_result(path), path.stem, 0)


def test_a_former_module_offers_its_helpers_and_no_others():
    names = {}
    exec("from pdfsym.solver import *; from pdfsym.pilots import pilot_rows", names)
    assert issubclass(names["NoMinimumError"], ValueError)
    assert names["pilot_rows"](3).tolist() == [0, 1, 2]
    with pytest.raises(ImportError, match="nothing"):
        exec("from pdfsym.solver import nothing")
