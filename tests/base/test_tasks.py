"""On a real cluster of worker processes."""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

from pdfsym import (
    PdfsymWarning,
    correlation,
    measure_files,
    mocks,
    read_catalog,
    shear,
    write_catalog,
)
from pdfsym._base import workers
from pdfsym._base.checks import warn
from pdfsym._base.tasks import spread
from pdfsym.io.errors import MissingFileError
from reference import five
from samples import cap, constant, observed


@pytest.fixture
def parts(rng, tmp_path):
    whole = constant(rng, 200_000)
    whole["flags"] = rng.random(200_000) < 0.1
    cuts = [0, 10, 70_000, 70_000, 200_000]
    for i in range(4):
        write_catalog(whole[cuts[i] : cuts[i + 1]], tmp_path / f"{i}.fits")
    return whole, sorted(tmp_path.glob("*.fits"))


def assert_same_counts(found, expected):
    assert found == expected
    for ours, theirs in zip(found.fits, expected.fits, strict=True):
        np.testing.assert_array_equal(ours.binning.edges, theirs.binning.edges)
        np.testing.assert_array_equal(ours.minimum.counts, theirs.minimum.counts)


def test_counts_equal_those_of_one_process(client, parts):
    whole, paths = parts
    assert_same_counts(shear(paths, method="pdf"), shear(whole, method="pdf"))
    assert_same_counts(shear(paths, method="pdf", client=client), shear(whole, method="pdf"))
    assert shear(paths, client=client).g1 == pytest.approx(shear(whole).g1, rel=1e-6)
    mean = shear(paths, method="mean", client=client)
    assert mean == shear(paths, method="mean")
    assert mean.g1 == pytest.approx(shear(whole, method="mean").g1, rel=1e-10)


def test_killing_a_worker_loses_and_doubles_nothing(client, parts):
    def load_and_die_once(path):
        """The third reading of a part is for its counts."""
        with Path(f"{path}.reads").open("a") as log:
            log.write("x")
        if path.name == "3.fits" and Path(f"{path}.reads").read_text() == "xxx":
            os.kill(os.getpid(), signal.SIGKILL)
        return read_catalog(path)

    whole, paths = parts
    found = shear([partial(load_and_die_once, path) for path in paths], method="pdf", client=client)
    assert len(Path(f"{paths[3]}.reads").read_text()) > 3
    assert_same_counts(found, shear(whole, method="pdf"))


def test_workers_warnings_reach_the_user(client, rng):
    table = constant(rng, 2000)
    table["G1"][0] = np.nan
    with pytest.warns(PdfsymWarning, match="1 rows"):
        shear([table, constant(rng, 10)], client=client)


def test_relative_names_are_the_callers(client, rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_catalog(observed(rng, cap(rng, 3000, 30, -5, 0.3), np.full(3000, 0.02j)), "c.fits")
    assert shear(["c.fits[1]"], client=client) == shear("c.fits")
    here, there = (
        correlation(Path("c.fits"), edges=[1, 3], seed=0, client=c) for c in (None, client)
    )
    np.testing.assert_array_equal(here.xip, there.xip)
    with pytest.raises(FileNotFoundError, match=r"absent\.fits"):
        shear(["absent.fits"], client=client)


def test_any_error_comes_back_with_its_warnings(client):
    class OddError(KeyError):
        def __init__(self, first, second):
            super().__init__(f"{first} and {second}")

    def fail(error_of):
        warn("before the error")
        raise error_of() from ValueError(threading.Lock())

    for error_of, kind, text in (
        (lambda: OddError(1, 2), KeyError, "OddError: '1 and 2'"),
        (lambda: ValueError(threading.Lock()), ValueError, "lock"),
        (lambda: MissingFileError("c.fits"), MissingFileError, "c.fits"),
    ):
        with pytest.raises(kind, match=text), pytest.warns(PdfsymWarning, match="before"):
            list(spread(fail, [(error_of,)], client, "", ""))


@pytest.fixture
def impatient(monkeypatch):
    """A cluster of one worker, which gives a task up at the first death."""
    monkeypatch.setattr(workers, "_WATCH_INTERVAL", 0.05)
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": "127.0.0.1:0"}
    options |= {"scheduler_kwargs": {"allowed_failures": 0}}
    with (
        LocalCluster(host="127.0.0.1", **options) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


def test_only_the_task_that_kills_its_workers_is_given_up(impatient, tmp_path):
    def work(is_guilty, shared):
        started = tmp_path / "started"
        if is_guilty:
            while not started.exists():
                time.sleep(0.01)
            os.kill(os.getpid(), signal.SIGKILL)
        if not started.exists():
            started.touch()
            time.sleep(60)
        return shared[0]

    tasks = [(is_guilty, [workers.Shared("done")]) for is_guilty in (False, True)]
    found = dict(spread(work, tasks, impatient, "", "", lambda _, error: str(error)))
    assert found[0] == "done"
    assert "lack of memory" in found[1]


def test_a_local_cluster_that_has_lost_all_its_workers_is_started_again(impatient, monkeypatch):
    """This is what Dask does with a worker that dies while it starts."""
    monkeypatch.setattr(workers, "_PATIENCE", 0)
    monkeypatch.setattr(workers, "warn", (said := []).append)
    impatient.sync(impatient.cluster.workers.pop(0).close)
    assert list(spread(abs, [(-1,)], impatient, "", "")) == [(0, 1)]
    assert "no workers" in said[0]


@pytest.mark.slow
def test_a_hundred_runs_survive_the_killing_of_workers():
    script = Path(__file__).parents[1] / "kills.py"
    assert subprocess.run([sys.executable, script, "100"]).returncode == 0


def test_measuring_survives_a_killed_worker(client, tmp_path, run):
    mock = mocks.PointGalaxies(size=32, points=5)
    np.save("psf.npy", mock.psf_image())
    names = [f"in{i:02}.npy" for i in range(30)]
    for i, name in enumerate(names):
        np.save(name, mock.draw(20, seed=i).stamps)

    def die_once_under_way():
        """Whichever worker is first to find some work finished."""
        from pdfsym.runs.folder import Folder

        def save_or_die(folder, *arguments, save=Folder.save_chunk):
            if len(list(folder.path.glob("*.fits"))) >= 4:
                with suppress(FileExistsError):
                    (tmp_path / "died").touch(exist_ok=False)
                    os.kill(os.getpid(), signal.SIGKILL)
            return save(folder, *arguments)

        Folder.save_chunk = save_or_die

    client.wait_for_workers(1, timeout=100)
    client.run(die_once_under_way)
    status, _, errors = run(
        f"measure 'in*.npy' --psf psf.npy -o far.fits --scheduler {client.scheduler.address}"
    )
    assert status == 0, errors
    assert (tmp_path / "died").exists()
    measure_files(names, "near.fits", psf="psf.npy")
    np.testing.assert_array_equal(five(read_catalog("far.fits")), five(read_catalog("near.fits")))
