import gc
import os
import shlex
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from pdfsym import PdfsymWarning, _core
from pdfsym_cli import main

os.environ["MPLBACKEND"] = "agg"
settings.register_profile("quick", max_examples=60, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).parents[1]


def pytest_configure(config):
    # In pyproject.toml, this would import the package before coverage has started.
    config.addinivalue_line("filterwarnings", "error::pdfsym.PdfsymWarning")
    # That real frame was edited after its checksums were written.
    config.addinivalue_line("filterwarnings", "ignore:HDU 0 of tpv.fits fails its DATASUM")


def pytest_collection_finish():
    gc.freeze()  # every full collection would otherwise walk all the libraries that tests import


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=_core.available_isas())
def isa(request):
    before = _core.isa()
    _core.select_isa(request.param)
    yield request.param
    _core.select_isa(before)


@pytest.fixture(scope="session")
def data():
    """The folder of real images; docs/contributing.md says where they come from."""
    given = [Path(os.environ["PDFSYM_DATA"])] if "PDFSYM_DATA" in os.environ else []
    for folder in given + sorted(ROOT.parent.glob("*/data")):
        if (folder / "aegis").is_dir():
            return folder
    pytest.skip("no real images: set PDFSYM_DATA")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command in a scratch folder; return its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        with warnings.catch_warnings():
            warnings.simplefilter("always", PdfsymWarning)
            try:
                status = main(shlex.split(line))
            except SystemExit as stop:
                status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def client():
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as connected:
        yield connected
