import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import reference
from pdfsym import count_bins
from pdfsym._base.sampling import subsample

tenths = st.integers(-30, 30).map(lambda i: i / 10)


@given(
    st.lists(st.tuples(tenths, tenths), max_size=40),
    st.sets(st.integers(1, 30), max_size=6),
    st.lists(tenths, min_size=1, max_size=20),
)
def test_exact_with_ties_zeros_and_repeated_trials(points, edges, trials):
    G, B = np.array(points).reshape(-1, 2).T
    edges = np.array(sorted(edges)) / 10
    expected = reference.count_bins(G, B, edges, trials)
    np.testing.assert_array_equal(count_bins(G, B, edges, trials), expected)
    np.testing.assert_array_equal(count_bins(-G, -B, edges, trials), expected[:, ::-1])


@pytest.mark.parametrize("edge_count", [0, 3, 100])
@pytest.mark.parametrize("scale", [1e-150, 1.0, 1e150])
def test_each_instruction_set_matches_the_reference(isa, rng, edge_count, scale):
    G, B = scale * rng.standard_cauchy(5003), scale * rng.normal(0.5, 1, 5003)
    edges = scale * np.sort(rng.exponential(size=edge_count))
    trials = rng.standard_cauchy(60) ** 3
    found = count_bins(G, B, edges, trials)
    assert found.dtype == np.int64
    np.testing.assert_array_equal(found, reference.count_bins(G, B, edges, trials))


def test_blocks_threads_and_types_agree(rng):
    G = rng.normal(size=3_000_000).astype(">f4")[::2]
    expected = reference.count_bins(G.astype(float), 2.0, [0.5], [-0.1, 0.2])
    for threads in (1, 3):
        np.testing.assert_array_equal(
            count_bins(G, 2, [0.5], [-0.1, 0.2], threads=threads), expected
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"G": [1, np.nan]}, "G must be finite.*index 1"),
        ({"B": [np.inf, 1]}, "B must be finite"),
        ({"B": [1, 2, 3]}, "shape of G"),
        ({"edges": [2, 1]}, "rise"),
        ({"edges": [0, 1]}, "positive"),
        ({"edges": np.arange(1, 600)}, "limit is 1024"),
        ({"trials": [np.nan]}, "trials must be finite"),
        ({"trials": np.broadcast_to(0.0, 10**10)}, "limit"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        count_bins(**{"G": [1, 2], "B": [1, 1], "edges": [1], "trials": [0], **change})


@given(st.integers(4096, 10**10), st.sampled_from([2, 3, 4, 8]))
def test_a_subsample_is_distinct_and_follows_no_period(size, period):
    rows = subsample(size * period, 4096)
    assert (np.diff(rows) > 0).all()
    assert rows[-1] < size * period
    assert np.bincount(rows % period, minlength=period).min() > 0.8 * 4096 / period
