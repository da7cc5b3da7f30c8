import numpy as np
import pytest
from scipy import stats

import mcsim
from mcsim import binomial_interval


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("lind", (0.00094206, 0.00225794)),
        ("wilson", (0.0010638, 0.0024058)),
        ("clopper-pearson", (0.0010038, 0.0024291)),
    ],
)
def test_linds_example(method, expected):
    assert binomial_interval(16, 10_000, confidence=0.9, method=method) == pytest.approx(expected, abs=6e-8)


def test_no_failures_gives_an_upper_limit():
    assert binomial_interval(0, 1000) == pytest.approx((0, 0.003682), abs=1e-6)
    assert binomial_interval(0, 1000, method="lind") == pytest.approx((0, 0.003682), abs=1e-6)
    assert binomial_interval(0, 10**13)[1] == pytest.approx(3.68888e-13, rel=1e-5, abs=0)


def test_linds_sample_size():
    assert mcsim.samples_needed(1e-6, rel_width=0.1, confidence=0.95) == pytest.approx(1.5366e9, rel=1e-4)


@pytest.mark.parametrize(("ours", "theirs"), [("clopper-pearson", "exact"), ("wilson", "wilson")])
def test_against_scipy(ours, theirs):
    generator = np.random.default_rng(1)
    for n in generator.integers(1, 5000, 20):
        for k in (0, generator.integers(n), n):
            expected = stats.binomtest(k, n).proportion_ci(0.9, theirs)
            assert binomial_interval(k, n, confidence=0.9, method=ours) == pytest.approx(tuple(expected), abs=1e-10)


def coverage(expected_failures, method, least=0):
    n = 10**6
    limits = {k: binomial_interval(k, n, confidence=0.9, method=method) for k in range(least, 80)}
    pf = expected_failures / n
    return sum(stats.binom.pmf(k, n, pf) for k, (low, high) in limits.items() if low <= pf <= high)


def test_coverage():
    # Lind's own formula has no width at k = 0, which is what costs it coverage.
    assert coverage(1, "lind", least=1) == pytest.approx(0.63, abs=0.01)
    assert coverage(16, "lind") == pytest.approx(0.90, abs=0.01)
    assert all(coverage(mean, "clopper-pearson") >= 0.9 for mean in (0.3, 1, 4, 16))


@pytest.mark.parametrize(
    "call",
    [
        lambda: binomial_interval(3, 2),
        lambda: binomial_interval(-1, 2),
        lambda: binomial_interval(1.5, 2),
        lambda: binomial_interval(1, 2, confidence=95),
        lambda: binomial_interval(1, 2, method="wald"),
        lambda: mcsim.samples_needed(0),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(mcsim.ModelError):
        call()
