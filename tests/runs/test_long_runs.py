"""A run over many frames: its failures, its warnings, its rivals, and its end by a signal."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest
from astropy.io import fits
from astropy.table import Column, Table
from loky.backend.process import LokyProcess

import pdfsym
from pdfsym import PdfsymWarning, measure_files, read_catalog
from pdfsym.io.outputs import scratch_folder, whole_file
from pdfsym.runs import folder, jobs, plans
from samples import cap, observed

NAMES = ["a.fits", "b.fits", "c.fits"]
SCENE = {"scene": True, "psf": "psf.npy", "overwrite": True}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tmp"))


@pytest.fixture
def frames():
    drawn = [pdfsym.mocks.Frames(size=160, centre=(30 + i, -5)).draw(seed=i) for i in range(3)]
    np.save("psf.npy", drawn[0].psf)
    for name, frame in zip(NAMES, drawn, strict=True):
        fits.writeto(name, frame.image, frame.wcs.to_header(relax=True))
    return drawn


def before_each_frame(monkeypatch, action):
    measure = jobs.Job._frame
    monkeypatch.setattr(jobs.Job, "_frame", lambda job, n: action(job.name) or measure(job, n))


def failures(report):
    return {Path(name).name: reason for name, reason in report.failed.items()}


def hidden_files():
    return [*Path().rglob(".*"), *Path("tmp").iterdir()]


@pytest.mark.parametrize("kind", [MemoryError, ZeroDivisionError, ImportError, RuntimeWarning])
def test_a_frame_that_fails_is_named_and_the_rest_are_written(frames, monkeypatch, kind):
    def fail(name):
        if name == "b.fits":
            raise kind("the cause")

    with monkeypatch.context() as patch:
        before_each_frame(patch, fail)
        failed = failures(measure_files(NAMES, "out.fits", **SCENE))
    assert list(failed) == ["b.fits"]
    assert "b.fits: " in failed["b.fits"]
    assert "the cause" in failed["b.fits"]
    assert set(read_catalog("out.fits")["input"]) == {"a.fits", "c.fits"}
    again = measure_files(NAMES, "out.fits", **SCENE)
    assert (again.files, again.resumed) == (3, 2)


def test_a_frame_that_kills_its_process_is_named(frames, processes):
    """The system kills for memory without a word. A pipe holds the frame's reader until then."""
    Path("b.fits").unlink()
    os.mkfifo("b.fits")

    def kill_the_reader():
        with Path("b.fits").open("wb"):
            os.kill(processes[0].pid, signal.SIGKILL)
            wait_for(lambda: not psutil.pid_exists(processes[0].pid))

    threading.Thread(target=kill_the_reader, daemon=True).start()
    failed = failures(measure_files(NAMES, "out.fits", threads=1, **SCENE))
    assert list(failed) == ["b.fits"]
    assert "lack of memory" in failed["b.fits"]
    assert [process.is_alive() for process in processes] == [False, False]
    measure_files("a.fits", "one.fits", **SCENE)
    found, alone = read_catalog("out.fits"), read_catalog("one.fits")
    np.testing.assert_array_equal(found[found["input"] == "a.fits"]["e1"], alone["e1"])
    assert set(found["input"]) == {"a.fits", "c.fits"}


@pytest.fixture
def processes(monkeypatch):
    """Give even small runs their helpers, and list those as they start."""
    monkeypatch.setattr(plans, "_HELPED_BYTES", 0)
    started, start = [], LokyProcess.start
    monkeypatch.setattr(
        LokyProcess, "start", lambda process: started.append(process) or start(process)
    )
    return started


def assert_as_in_one_process(name):
    for frame in NAMES:
        measure_files(frame, "one.fits", **SCENE)
        found = read_catalog(name)
        own = found[found["input"] == frame]
        np.testing.assert_array_equal(own["e1"], read_catalog("one.fits")["e1"])


def test_frames_side_by_side_give_the_same_catalogue(frames, processes):
    measure_files(NAMES, "out.fits", threads=2, **SCENE)
    assert [process.is_alive() for process in processes] == [False, False]
    assert list(dict.fromkeys(read_catalog("out.fits")["input"])) == NAMES
    assert_as_in_one_process("out.fits")


def test_a_frame_that_is_killed_beside_others_is_tried_alone(frames, processes):
    def kill_the_first():
        wait_for(lambda: len(processes) == 2)
        os.kill(processes[0].pid, signal.SIGKILL)

    threading.Thread(target=kill_the_first, daemon=True).start()
    assert not measure_files(NAMES, "out.fits", threads=2, **SCENE).failed
    assert len(processes) > 2
    assert_as_in_one_process("out.fits")


def test_helpers_end_with_a_run_that_is_killed():
    script = """
import os, time
from pdfsym._base.tasks import spread
for _, helper in spread(os.getpid, [(), (), ()], None, "", "", helpers=2):
    print(helper, flush=True)
    time.sleep(100)
"""
    piped = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", script], **piped) as process:
        helper = psutil.Process(int(process.stdout.readline()))
        process.kill()
    wait_for(lambda: not helper.is_running() or helper.status() == psutil.STATUS_ZOMBIE)


def test_there_are_no_more_helpers_than_memory_holds(frames, processes, monkeypatch):
    assert plans._memory() > 1 << 28
    monkeypatch.setattr(plans, "_memory", lambda: 1 << 28)
    measure_files(NAMES, "out.fits", threads=3, **SCENE)
    assert len(processes) == 1


def test_names_of_any_length_are_joined_without_reading_the_chunks(frames, monkeypatch):
    names = ["a.fits", "a-much-longer-name.fits", "ccc.fits"]
    for old, new in zip(NAMES, names, strict=True):
        Path(old).rename(new)
    measure_files(names, "out.h5", **SCENE)
    monkeypatch.delattr(folder.Folder, "read")
    measure_files(names, "out.fits", **SCENE)
    found, truth = read_catalog("out.fits"), read_catalog("out.h5")
    assert set(found["input"]) == set(names)
    for name in truth.colnames:
        assert found[name].tolist() == truth[name].tolist()


def test_a_frame_that_cannot_be_joined_to_the_others_is_named(frames):
    fits.writeto("a.fits", frames[0].image, overwrite=True)
    with pytest.warns(PdfsymWarning, match="a.fits: it has no celestial WCS"):
        report = measure_files(NAMES, "out.fits", **SCENE)
    assert (report.frame, list(failures(report))) == ("sky", ["a.fits"])


@pytest.mark.parametrize(
    ("odd", "said"), [(["big"], "text"), (Column([1], unit="arcmin"), "arcmin")]
)
def test_a_list_that_cannot_be_joined_to_the_others_is_named(frames, odd, said):
    for name, frame in zip(NAMES, frames, strict=True):
        listed = frame.sources["x", "y"]
        listed["radius"] = odd if name == "a.fits" else Column([1], unit="arcsec")
        listed.write(f"{name}.ecsv")
    report = measure_files(NAMES, "out.h5", positions=[f"{name}.ecsv" for name in NAMES], **SCENE)
    assert report.files == 2
    assert said in failures(report)["a.fits"]


def test_the_command_names_a_frame_whose_psf_is_missing(frames, run):
    status, _, errors = run("measure a.fits b.fits --scene --psf psf.npy gone.npy -o out.fits")
    assert status == 1
    assert "gone.npy: no such file (left out: " in errors
    assert errors.endswith("b.fits)\n")


@pytest.mark.parametrize("suffix", ["fits", "h5", "parquet", "csv"])
def test_every_warning_is_named_and_kept_and_survives_a_resume(suffix):
    mock = pdfsym.mocks.PointGalaxies(size=32, flux=3e4, noise=1)
    stamps, names = mock.draw(30, seed=0).stamps, [f"{i:02}.npy" for i in range(50)]
    np.save("psf.npy", mock.psf_image())
    np.save(names[0], stamps)
    for name in names[1:-1]:
        np.save(name, np.tile(3e4 * pdfsym.mocks.Gaussian(1.2).image(32), (30, 1, 1)))
    for resumed in (0, 49):
        with pytest.warns(PdfsymWarning) as given:
            report = measure_files(names, f"out.{suffix}", psf="psf.npy", overwrite=True)
        assert report.resumed == resumed
        said = [str(own.message) for own in given if "is wider than" in str(own.message)]
        assert [own.split(":")[0] for own in said[:10]] == names[1:11]
        assert [own[:14] for own in said[10:]] == ["11.npy, 12.npy"]
        kept = [x for x in read_catalog(f"out.{suffix}").meta["warnings"] if "is wider than" in x]
        assert [own.split(":")[0] for own in kept] == names[1:-1]


@pytest.mark.parametrize("suffix", ["h5", "parquet"])
def test_joining_reads_each_chunk_once(frames, monkeypatch, suffix):
    read, read_table = [], folder.read_table
    monkeypatch.setattr(folder, "read_table", lambda path: read.append(path) or read_table(path))
    measure_files(NAMES, f"out.{suffix}", **SCENE)
    assert len(read) == len(set(read)) == 3


def test_a_second_run_is_refused_and_harms_nothing(frames, monkeypatch):
    def try_others(name):
        if name == "b.fits":
            with whole_file("out.fits", True) as draft:
                draft.write_text("under way")
                before = sorted(Path().rglob("*"))
                words = "-m pdfsym measure a.fits --scene --psf psf.npy --beta 3 -o link.fits"
                said.append(
                    subprocess.run([sys.executable, *words.split(), "--overwrite"], **piped)
                )
                with ThreadPoolExecutor() as pool:
                    said.append(pool.submit(measure_files, NAMES, "out.fits", **SCENE).exception())
                said.append(sorted(Path().rglob("*")) == before)

    said, piped = [], {"capture_output": True, "text": True}
    Path("link.fits").symlink_to("out.fits")
    before_each_frame(monkeypatch, try_others)
    assert measure_files(NAMES, "out.fits", **SCENE).files == 3
    assert said[0].returncode == 1
    assert "another run is writing link.fits" in said[0].stderr
    assert "another run is writing out.fits" in str(said[1])
    assert said[2]
    assert not hidden_files()


def wait_for(condition, process=None):
    for _ in range(12_000):
        if condition():
            return
        assert process is None or process.poll() is None
        time.sleep(0.005)
    pytest.fail("it did not happen")


@contextmanager
def spilling(rng, route):
    """Yield a process that has put tiles on disk, and has minutes of work left."""
    table = observed(rng, cap(rng, 300_000, 30, -5, 0.5), np.zeros(300_000, complex))
    pdfsym.write_catalog(table, "c.fits")
    command = "-m pdfsym correlation c.fits --edges 1 60 --max-memory 5 --slop 0 -o xi.fits"
    script = "import pdfsym; pdfsym.correlation('c.fits', edges=[1, 60], max_memory=5, slop=0)"
    words = command.split() if route == "command" else ["-c", script]

    def default_signals():
        for number in (signal.SIGINT, signal.SIGHUP):
            signal.signal(number, signal.SIG_DFL)

    with subprocess.Popen([sys.executable, *words], preexec_fn=default_signals) as process:
        try:
            wait_for(lambda: list(Path("tmp").glob("*/files/*")), process)
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("route", "number", "status"),
    [
        ("command", signal.SIGTERM, 143),
        ("command", signal.SIGINT, 130),
        ("script", signal.SIGINT, -signal.SIGINT),
    ],
)
def test_a_signal_leaves_nothing_behind(rng, route, number, status):
    with spilling(rng, route) as process:
        process.send_signal(number)
        assert process.wait(60) == status
    assert not hidden_files()


def test_the_next_run_removes_what_a_kill_left_and_spares_the_living(rng, run):
    (foreign := Path("tmp/pdfsym-of-the-user")).mkdir()
    with spilling(rng, "command"), scratch_folder():
        assert len(list(Path("tmp").glob("*/files"))) == 2
    assert len(hidden_files()) == 3
    pdfsym.write_catalog(read_catalog("c.fits")[:2000], "few.fits.gz")
    assert run("correlation few.fits.gz --edges 1 3 -o xi.fits")[0] == 0
    assert hidden_files() == [foreign]


def test_a_forked_child_that_is_ended_spares_its_parents_scratch():
    script = """
import os, signal, sys
from pdfsym.io.outputs import scratch_folder
with scratch_folder() as folder:
    if not (child := os.fork()):
        signal.raise_signal(signal.SIGTERM)
    os.waitpid(child, 0)
    assert folder.exists()
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_a_tmpdir_that_does_not_exist_is_an_error(rng, monkeypatch):
    table = observed(rng, cap(rng, 30_000, 30, -5, 0.5), np.zeros(30_000, complex))
    pdfsym.write_catalog(Table(table[:10]), "c.fits.gz")
    monkeypatch.setenv("TMPDIR", "/no/such/folder")
    with pytest.raises(OSError, match=r"in /no/such/folder: No such file.*TMPDIR"):
        pdfsym.correlation(table, edges=[1, 2], max_memory=1)
    with pytest.raises(OSError, match=r"in /no/such/folder: No such file.*TMPDIR"):
        read_catalog("c.fits.gz")
