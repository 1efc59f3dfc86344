"""The benchmarks write their own blocks of the manual's page of results."""

import runpy
from pathlib import Path

import pytest

REPORT = runpy.run_path(str(Path(__file__).parents[1] / "bench/report.py"))
BEFORE = "# Title\n<!-- a -->\n<!-- end -->\nProse.\n<!-- a b -->\nold\n<!-- end -->\n"


@pytest.fixture
def page(tmp_path):
    (path := tmp_path / "results.md").write_text(BEFORE)
    return path


def test_a_benchmark_replaces_its_own_block_and_nothing_else(page):
    for value in ("first", r"\1"):
        with REPORT["recorded"]("a", page):
            REPORT["row"]("m", value)
    above, block, below = page.read_text().partition("| m | \\1 |\n")
    assert block and above == "# Title\n<!-- a -->\n" and "first" not in below
    assert below.endswith(BEFORE.removeprefix(above))


def test_a_benchmark_that_stops_or_finds_no_data_leaves_the_page(page):
    with pytest.raises(KeyboardInterrupt), REPORT["recorded"]("a b", page):
        REPORT["row"]("m", 1)
        raise KeyboardInterrupt
    with REPORT["recorded"]("a b", page):
        pass
    assert page.read_text() == BEFORE


def test_a_benchmark_without_a_block_is_refused_before_it_runs(page):
    with pytest.raises(ValueError, match="no block for c"), REPORT["recorded"]("c", page):
        pytest.fail("it ran")
