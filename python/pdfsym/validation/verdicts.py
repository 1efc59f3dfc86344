"""One null test, and the verdicts on many."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pdfsym.statistics.significance import adjusted

FALSE_ALARMS = 0.05
"""The share of clean catalogues in which any test fails."""
PASS, SMALL, FAIL, NOT_RUN = "pass", "negligible", "fail", "not run"


@dataclass(frozen=True)
class NullTest:
    """A quantity that should be zero."""

    key: str
    """A short name, such as "mean_shear"."""
    name: str
    """What is tested, in words."""
    section: str
    """The part of the report that has its numbers."""
    finding: str
    """What was measured or, if the test was not run, what it needs."""
    p_value: float = np.nan
    """The chance of a result this far from zero in a clean catalogue; NaN if it was not run."""
    adjusted_p_value: float = np.nan
    """The same, allowing for the number of tests by Holm's method."""
    verdict: str = NOT_RUN
    """"fail" if that is under 0.05, and otherwise "pass"; "negligible" for a sure result that is
    too small to matter; or "not run".
    """
    advice: str = ""
    """The usual causes of a failure."""


def judged(tests: Sequence[NullTest]) -> tuple[NullTest, ...]:
    """Give each test its verdict. One that comes as "negligible" cannot fail."""

    def verdict(test: NullTest, chance: float) -> str:
        if np.isnan(chance):
            return NOT_RUN
        return PASS if chance >= FALSE_ALARMS else SMALL if test.verdict == SMALL else FAIL

    chances = adjusted([test.p_value for test in tests]).tolist()
    return tuple(
        replace(test, adjusted_p_value=chance, verdict=verdict(test, chance))
        for test, chance in zip(tests, chances, strict=True)
    )


def summary(tests: Sequence[NullTest]) -> str:
    """Say in a sentence or two what the tests found."""
    run = [test for test in tests if test.verdict != NOT_RUN]
    failed = sum(test.verdict == FAIL for test in run)
    found = f"All {len(run)} tests that were run pass." if run else "No test could be run."
    if failed:
        found = f"{failed} of {len(run)} tests fail{'s' * (failed == 1)}."
    if run and (others := len(tests) - len(run)):
        found += f" {others} more could not be run."
    return found
