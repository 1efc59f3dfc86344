"""Kill Dask workers at random moments, on a loaded machine, and compare with one process.

python tests/kills.py RUNS [SEED]

A run that does not end prints the scheduler's tasks and the stacks of every process.
"""

import faulthandler
import logging
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster, WorkerPlugin

import pdfsym
from samples import cap, observed

PATIENCE = 180


class Stacks(WorkerPlugin):
    def setup(self, worker):
        faulthandler.register(signal.SIGUSR1)


def prepared_work(rng):
    """Return each route that uses a cluster, as a function of the client."""
    catalogs, stamps = [f"c{i}.fits" for i in range(6)], [f"s{i}.npy" for i in range(16)]
    mock = pdfsym.mocks.PointGalaxies(size=32, points=5)
    np.save("psf.npy", mock.psf_image())
    for seed, name in enumerate(stamps):
        np.save(name, mock.draw(200, seed=seed).stamps)
    for name in catalogs:
        points = cap(rng, 8000, 30, -5, 1)
        pdfsym.write_catalog(observed(rng, points, np.full(len(points), 0.02 + 0j)), name)

    def shear(client):
        found = pdfsym.shear(catalogs, client=client)
        return [found.g1, found.g2, found.g1_err]

    def measure(client):
        report = pdfsym.measure_files(
            stamps, "o.fits", psf="psf.npy", overwrite=True, client=client
        )
        assert not report.failed, report.failed
        assert not list(Path().glob("*.parts"))
        return pdfsym.read_catalog("o.fits")["G1"]

    def correlate(client, **options):
        options |= {"edges": [1, 3, 10], "patches": 8, "seed": 0, "method": "mean"}
        return pdfsym.correlation(catalogs, client=client, **options).xip

    return {
        "shear": shear,
        "measure": measure,
        "correlation": correlate,
        "correlation on disk": lambda client: correlate(client, max_memory=5),
    }


def pids(cluster):
    return [nanny.pid for nanny in cluster.workers.values() if nanny.pid]


def kill(cluster, rng, done, killed):
    """Kill one worker, or now and then all, up to four times."""
    for pause in [rng.uniform(0, 0.5), *rng.exponential(2, rng.integers(4))]:
        if done.wait(pause):
            return
        for pid in rng.permutation(pids(cluster))[: 1 if rng.random() < 0.7 else None]:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
                killed.append(pid)


def give_up(cluster):
    print("workers:", cluster.scheduler.workers, cluster.workers, pids(cluster))
    print("tasks:", list(cluster.scheduler.tasks.values()), flush=True)
    faulthandler.dump_traceback()
    for pid in pids(cluster):
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGUSR1)
    time.sleep(1)
    os.killpg(0, signal.SIGKILL)


def run(runs, seed):
    rng, outcomes, killed = np.random.default_rng(seed), Counter(), []
    work = prepared_work(rng)
    expected = {name: route(None) for name, route in work.items()}
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    options |= {"host": "127.0.0.1", "silence_logs": logging.CRITICAL}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        client.register_plugin(Stacks())
        for index in range(runs):
            name, done, start = list(work)[index % len(work)], threading.Event(), time.monotonic()
            (watch := threading.Timer(PATIENCE, give_up, [cluster])).start()
            (killer := threading.Thread(target=kill, args=(cluster, rng, done, killed))).start()
            try:
                np.testing.assert_array_equal(work[name](client), expected[name])
                outcome = "same"
            except Exception:
                outcome = "failed"
                traceback.print_exc()
            done.set()
            killer.join()
            watch.cancel()
            outcomes[outcome] += 1
            print(f"{index} {name}: {outcome} in {time.monotonic() - start:.1f} s", flush=True)
    print(dict(outcomes), f"with {len(killed)} kills")
    return outcomes["same"] == runs


if __name__ == "__main__":
    with suppress(PermissionError):  # it leads a group already
        os.setpgid(0, 0)
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen([sys.executable, "-c", "while True: pass"]) as load,
    ):
        os.chdir(folder)
        try:
            passed = run(int(sys.argv[1]), int((sys.argv[2:] or [0])[0]))
        finally:
            load.kill()
    sys.exit(not passed)
