"""pf from measured strengths and loads."""

import itertools

import numpy as np
import pytest
from scipy import stats

import mcsim

pytestmark = pytest.mark.filterwarnings("ignore:too few data")
PF = 0.0016


def test_all_pairs_are_counted_and_a_tie_fails():
    rng = np.random.default_rng(1)
    strengths, loads = rng.integers(5, 20, 60), rng.integers(0, 12, 45)
    result = mcsim.pf_from_data(strengths, loads)
    assert (result.pf, result.pairs) == (np.mean(strengths[:, None] <= loads), 2700)
    assert result.ci[0] < result.pf < result.ci[1]
    assert result.warnings == ()


def test_the_variance_is_unbiased_over_every_possible_sample():
    strengths, loads = itertools.product([1, 3, 5], repeat=3), itertools.product([0, 2, 4], repeat=2)
    results = [mcsim.pf_from_data(*samples) for samples in itertools.product(strengths, loads)]
    assert np.mean([each.std_error**2 for each in results]) == pytest.approx(np.var([each.pf for each in results]))


def test_independent_pairs_are_binomial():
    rng = np.random.default_rng(2)
    strengths, loads = rng.normal(2, 1, 300), rng.normal(0, 1, 400)
    result = mcsim.pf_from_data(strengths, loads, method="independent-pairs", confidence=0.9)
    assert (result.failures, result.pairs) == (np.sum(strengths <= loads[:300]), 300)
    assert result.ci == pytest.approx(tuple(stats.binomtest(result.failures, 300).proportion_ci(0.9)))
    with pytest.warns(UserWarning, match="sorted"):
        shuffled = mcsim.pf_from_data(np.sort(strengths), np.sort(loads), method="independent-pairs")
    assert abs(shuffled.pf - stats.norm.cdf(-np.sqrt(2))) < 4 * shuffled.std_error


@pytest.mark.parametrize(("size", "ratio"), [(100, 1), (100, 3), (100, 1 / 3), (1000, 3), (10_000, 1), (10_000, 3)])
def test_the_interval_covers(size, ratio):
    rng, trials, margin = np.random.default_rng(3), 300, stats.norm.isf(PF) * np.hypot(1, ratio)
    results = [
        mcsim.pf_from_data(rng.normal(margin, 1, size), rng.normal(0, ratio, size), confidence=0.9)
        for _ in range(trials)
    ]
    assert np.mean([each.ci[0] <= PF <= each.ci[1] for each in results]) > 0.9 - 2 * np.sqrt(0.09 / trials)
    if size == 10_000:  # It is not needlessly wide.
        least_width = 2 * 1.645 * np.std([each.pf for each in results])
        assert np.mean([np.ptp(each.ci) for each in results]) < 1.5 * least_width


def test_few_data_draw_a_warning_and_an_honest_limit():
    with pytest.warns(UserWarning, match="too few data: no pair fails"):
        result = mcsim.pf_from_data(np.arange(100, 200), np.arange(50))
    assert result.pf == 0
    assert result.ci == pytest.approx((0, 1 - 0.025 ** (1 / 50)))
    assert mcsim.pf_from_data([1, 2], [3, 4]).ci[1] == 1
    for strengths, message in [([1], "too few strengths"), ([1, np.inf], "index 1"), (None, "list of numbers")]:
        with pytest.raises(mcsim.ModelError, match=message):
            mcsim.pf_from_data(strengths, [1, 2])
