"""How many processes a run on this machine is given."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from pdfsym._base.runtime import thread_count
from pdfsym.files.access import split_member

from .jobs import Job

# Inputs of this size are worth the second that it takes to start a helper.
_HELPED_BYTES = 1 << 25
# A helper may need this much, plus its input's size times what suits a compressed frame.
_OWN_BYTES, _TIMES_INPUT = 200 << 20, 30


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
            for own in (group, *group.parents):
                for file in (own / "memory.max", "memory" / own / "memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):  # there is none, or it is "max"
                        limits.append(int(("/sys/fs/cgroup" / file).read_text()))
    return min(limits)
