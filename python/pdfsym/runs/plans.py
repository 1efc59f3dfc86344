"""From the arguments of a run over files to its jobs, and the processes that they get."""

import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import collected_warnings, warn
from pdfsym._base.columns import free_name
from pdfsym._base.tasks import thread_count
from pdfsym.catalog.files import NONE_RESERVED
from pdfsym.frames.band_files import companions_of, fields_of
from pdfsym.frames.bands import check_names, chosen_bands
from pdfsym.frames.pairing import Listed, one_for_each
from pdfsym.io.errors import FileError, PathLike, reading
from pdfsym.io.inputs import refuse_twice, short_names, split_member
from pdfsym.io.tables import (
    check_holds,
    output_format,
    plain_settings,
    read_table,
    storable,
    trouble,
)
from pdfsym.psf.stars import Stars
from pdfsym.scene.table import Copies
from pdfsym.stamps.files import holds_frame

from .jobs import COMPANIONS, OPTIONS, Job, check_psf_source

# These go with a part of the sky, and the other companions with one of its bands.
_OF_ALL_BANDS = ("positions", "weights")
# Inputs of this size are worth the second that it takes to start a helper.
_HELPED_BYTES = 1 << 25
# A helper may need this much, plus its input's size times what suits a compressed frame.
_OWN_BYTES, _TIMES_INPUT = 200 << 20, 30


def plan_jobs(
    inputs: Listed, detect: bool, scene: bool | None, options: dict[str, Any]
) -> list[Job]:
    """Check the options, and return a job for each input, or for each set of bands."""
    if not inputs.names:
        raise ValueError("there are no input files")
    refuse_twice(inputs.names)
    files = {
        role: Listed.of(options[role])
        for role in sorted(COMPANIONS)
        if options.get(role) is not None
    }
    settings = plain_settings(
        {key: value for key, value in options.items() if key not in COMPANIONS}
    )
    may_be_frame = scene is None
    if scene is None:
        scene = not (detect or "positions" in files) and _are_scenes(
            inputs.names, {*settings, *files}
        )
    is_frame = scene or detect or "positions" in files or "stars" in files
    kind = "scenes" if scene else "frames" if is_frame else "stamps"
    unused = sorted({*settings, *files} - OPTIONS[kind])
    if unused:
        advice = "" if is_frame else "; for frames give --scene, --detect or --positions"
        if unused[0] in OPTIONS["scenes"] - OPTIONS["frames"]:
            advice = "; give --scene"
        elif scene and unused[0] in OPTIONS["frames"]:
            advice = "; for stamps that are cut from a frame, give --detect or --positions"
        raise ValueError(f"{unused[0]} does not apply to {kind}{advice}")
    if is_frame:
        check_psf_source(files)
    if "reserve" in settings:
        if "stars" not in files:
            raise ValueError(
                "reserve holds back some of the stars of --stars (stars=), so give those"
            )
        Stars(None, reserve=settings["reserve"])
    if detect and (scene or "positions" in files):
        raise ValueError(
            f"give either --detect or {'--scene' if scene else '--positions'}, not both"
        )
    Copies.of(settings.get("copies", True), settings.get("shear_step"), settings.get("keep_snr"))
    of_bands: list[dict[str, dict[str, str]]] = [{}] * len(inputs.names)
    if settings.get("bands") is not None:
        of_bands = _band_files(inputs, files, settings)
        firsts = [next(iter(of_band.values()))["image"] for of_band in of_bands]
        inputs = replace(inputs, names=firsts)
        files = {role: listed for role, listed in files.items() if role in _OF_ALL_BANDS}
    elif unused := sorted({"shape_bands", "zero_point"} & set(settings)):
        raise ValueError(f"{unused[0]} needs the names of the bands (--bands)")
    companions = {role: one_for_each(inputs, listed, role) for role, listed in files.items()}
    short = short_names(inputs.names)
    jobs = [
        Job(
            name,
            short[name],
            {role: names[i] for role, names in companions.items()},
            settings,
            kind,
            of_bands[i],
            may_be_frame,
        )
        for i, name in enumerate(inputs.names)
    ]
    return _with_shared(jobs)


def _with_shared(jobs: list[Job]) -> list[Job]:
    """Tell each job which of its files also serve the frames of other files."""
    served: dict[str, set[Path]] = defaultdict(set)
    for job in jobs:
        for files in job.bands.values() or [{"image": job.image, **job.companions}]:
            for name in files.values():
                served[name].add(split_member(files["image"])[0])
    return [replace(job, shared=[x for x in job.files if len(served[x]) > 1]) for job in jobs]


def pairing_of(jobs: list[Job]) -> dict[str, dict[str, str]]:
    """Return the files that go with each input by their roles, without their folders."""
    short = short_names(name for job in jobs for name in job.files)
    pairing = {}
    for job in jobs:
        files = dict(job.companions)
        for band, roles in job.bands.items():
            files |= {band if role == "image" else f"{band} {role}": x for role, x in roles.items()}
        if files:
            pairing[job.name] = {role: short[name] for role, name in files.items()}
    return pairing


def _are_scenes(inputs: list[str], given: set[str]) -> bool:
    """Tell frames from stamps by the first input that can be read, unless an option tells."""
    if given & {"stars", "bands"}:
        return True
    for name in inputs:
        with suppress(FileError), collected_warnings():  # the job gives both
            return holds_frame(name)
    return not given <= OPTIONS["stamps"]


def residuals_file(wanted: Any, output: PathLike, jobs: list[Job]) -> Path | None:
    """Return where a run writes the PSF's residuals, if it does."""
    roles = {
        role for job in jobs for roles in (job.companions, *job.bands.values()) for role in roles
    }
    if not isinstance(wanted, bool | str | os.PathLike | None):
        raise ValueError(f"residuals must be True or the name of a file, not {wanted!r}")
    if not wanted and "residual_stars" not in roles:
        return None
    if not roles & {"stars", "residual_stars"}:
        raise ValueError(
            "residuals need frames, and stars to compare their PSF with: give --residual-stars "
            "(residual_stars=), or --stars with --reserve"
        )
    if "residual_stars" not in roles and not jobs[0].settings.get("reserve"):
        warn(NONE_RESERVED)
    if isinstance(wanted, str | os.PathLike):
        return Path(wanted)
    path = Path(output)
    suffix = "".join(path.suffixes[-2 if path.suffix.lower() == ".gz" else -1 :])
    return path.with_name(f"{path.name.removesuffix(suffix)}-residuals{suffix}")


def check_formats(jobs: list[Job], outputs: Sequence[PathLike]) -> None:
    """Refuse the inputs' names, or a column of their lists, if the catalogue could not hold it."""
    forms = list(map(output_format, outputs))
    names = Table({"file": np.zeros(len(jobs)), "exposure": [job.name for job in jobs]})
    for form in forms:
        check_holds(names, form)
    for name in filter(None, dict.fromkeys(job.companions.get("positions") for job in jobs)):
        try:
            with collected_warnings():
                listed = storable(read_table(name))
        except FileError:
            continue  # the job reports it
        listed.add_column(np.zeros(len(listed)), 0, free_name("file", listed.colnames))
        with reading(split_member(name)[0]):
            for column in listed.colnames:
                what = trouble(listed, column, "fits")
                if what:
                    raise ValueError(
                        f"column {column!r} {what}, which a run cannot keep: convert it, or drop it"
                    )
            check_holds(listed, forms[0])


def _band_files(
    inputs: Listed, files: dict[str, Listed], settings: dict[str, Any]
) -> list[dict[str, dict[str, str]]]:
    """Return each job's files by band and role. The settings of the bands take one form."""
    bands = list(settings["bands"])
    check_names(bands)
    settings["bands"] = bands
    settings["shape_bands"] = chosen_bands(settings.get("shape_bands"), bands)
    zero = settings.get("zero_point")
    if isinstance(zero, list):
        if len(zero) not in (1, len(bands)):
            raise ValueError(f"give one zero point or one for each of {len(bands)} bands")
        settings["zero_point"] = {band: zero[i % len(zero)] for i, band in enumerate(bands)}
    groups = {"image": fields_of(inputs, bands)}
    for role in sorted(files.keys() - _OF_ALL_BANDS):
        groups[role] = companions_of(groups["image"], inputs, files[role], role)
    return [
        {
            band: {role: of_role[i][band] for role, of_role in groups.items() if band in of_role[i]}
            for band in bands
        }
        for i in range(len(groups["image"]))
    ]


def helpers_for(jobs: list[Job], threads: int | None) -> int:
    """Return 0 for a small run, and else as many as there are cores and memory for.

    One frame cannot keep many threads busy. Stamps can, so they get one helper.
    """
    if len(jobs) == 1 or _size(name for job in jobs for name in job.files) <= _HELPED_BYTES:
        return 0
    if jobs[0].kind == "stamps":
        return 1
    each = _OWN_BYTES + _TIMES_INPUT * max(_size(job.files) for job in jobs)
    return max(min(thread_count(threads), len(jobs), _memory() // each), 1)


def _size(names: Iterable[str]) -> int:
    total = 0
    for path in {split_member(name)[0] for name in names}:
        with suppress(OSError):
            total += path.stat().st_size
    return total


def _memory() -> int:
    """Return the machine's bytes, or the least limit that a container or a batch system has set."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            for folder in (group, *group.parents):
                for file in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):  # there is none, or it is "max"
                        limits.append(int(("/sys/fs/cgroup" / file).read_text()))
    return min(limits)
