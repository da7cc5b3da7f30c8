import numpy as np
import pytest
from scipy import stats

import mcsim
from mcsim import Correlation, ModelError
from mcsim.stream import Stream
from mcsim.variables.joint import Joint

LOGNORMALS = {"A": mcsim.LogNormal(mean=1, cov=1), "B": mcsim.LogNormal(mean=7, cov=1)}
UNIFORMS = {name: mcsim.Uniform(low=0, high=1) for name in "ABC"}


def normal_correlation(variables, rho, kind="pearson"):
    return Joint(variables, [Correlation(["A", "B"], rho, kind)]).factor[1, 0]


def test_closed_forms():
    assert normal_correlation(LOGNORMALS, 0.995) == pytest.approx(0.99639, abs=1e-5)
    assert normal_correlation(LOGNORMALS, -0.4) == pytest.approx(np.log(0.6) / np.log(2), abs=1e-10)
    assert normal_correlation(UNIFORMS, 0.4) == pytest.approx(normal_correlation(UNIFORMS, 0.4, "spearman"), abs=1e-10)
    assert normal_correlation(LOGNORMALS, -0.9, "normal") == -0.9


def test_samples_have_the_asked_correlation():
    variables = {
        "A": mcsim.Gumbel(5, 2),
        "B": mcsim.Weibull(3, 2),
        "C": mcsim.Empirical([0, 1, 5]),
        "D": stats.gamma(2),
    }
    values = Joint(variables, {("A", "B", "C"): 0.5, ("D", "A"): -0.3}).values(Stream(1).normal(4, 1_000_000))
    batches = np.array([np.corrcoef(part) for part in np.split(values, 50, axis=1)])
    expected = np.array([[1, 0.5, 0.5, -0.3], [0.5, 1, 0.5, 0], [0.5, 0.5, 1, 0], [-0.3, 0, 0, 1]])
    assert np.all(np.abs(batches.mean(axis=0) - expected) <= 4 * batches.std(axis=0) / np.sqrt(50) + 1e-12)


def test_perfect_correlation():
    values = Joint(UNIFORMS, {("A", "B", "C"): 1}).values(Stream(1).normal(3, 100))
    np.testing.assert_allclose(values[0], values[2], atol=1e-6)


@pytest.mark.parametrize(
    ("variables", "correlations", "message"),
    [
        (LOGNORMALS, {("A", "B"): -0.6}, "between A and B: -0.6 is impossible.* -0.5 to 1"),
        (UNIFORMS, {("A", "B", "C"): -0.6}, "correlations of C are impossible"),
        (UNIFORMS, {("A", "B"): 1.1}, "between -1 and 1"),
        (UNIFORMS, {("A", "b"): 0.1}, "did you mean 'B'"),
        (UNIFORMS, {("A", "B"): 0.1, ("B", "A"): 0.2}, "given twice"),
        (UNIFORMS | {"A": mcsim.Student(df=2, scale=1)}, {("A", "B"): 0.1}, "spearman"),
        (UNIFORMS | {"A": mcsim.Normal("C", 1)}, {("A", "B"): 0.1}, "random parameters"),
    ],
)
def test_bad_correlations(variables, correlations, message):
    with pytest.raises(ModelError, match=message):
        Joint(variables, correlations)
