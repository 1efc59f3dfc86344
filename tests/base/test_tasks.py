"""On a real cluster of worker processes."""

import os
import signal
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from pdfsym import PdfsymWarning, measure_files, mocks, read_catalog, shear, write_catalog
from reference import five
from samples import constant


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
    assert_same_counts(shear(paths), shear(whole))
    assert_same_counts(shear(paths, client=client), shear(whole))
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
    found = shear([partial(load_and_die_once, path) for path in paths], client=client)
    assert len(Path(f"{paths[3]}.reads").read_text()) > 3
    assert_same_counts(found, shear(whole))


def test_workers_warnings_reach_the_user(client, rng):
    table = constant(rng, 2000)
    table["G1"][0] = np.nan
    with pytest.warns(PdfsymWarning, match="1 rows"):
        shear([table, constant(rng, 10)], client=client)


def test_measuring_survives_a_killed_worker(client, tmp_path, run):
    mock = mocks.PointGalaxies(size=32, points=5)
    np.save("psf.npy", mock.psf_image())
    names = [f"in{i:02}.npy" for i in range(30)]
    for i, name in enumerate(names):
        np.save(name, mock.draw(20, seed=i).stamps)

    def die_once_under_way():
        import threading
        import time

        def watch():
            while len(list(tmp_path.glob("far.fits.parts/*.fits"))) < 4:
                time.sleep(0.001)
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)

        threading.Thread(target=watch, daemon=True).start()

    client.wait_for_workers(2)
    client.run(die_once_under_way, workers=list(client.nthreads())[:1])
    status, _, errors = run(
        f"measure 'in*.npy' --psf psf.npy -o far.fits --scheduler {client.scheduler.address}"
    )
    assert status == 0, errors
    assert (tmp_path / "died").exists()
    measure_files(names, "near.fits", psf="psf.npy")
    np.testing.assert_array_equal(five(read_catalog("far.fits")), five(read_catalog("near.fits")))
