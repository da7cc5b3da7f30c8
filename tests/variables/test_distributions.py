"""One contract for every law, against SciPy, and the worked values."""

import pickle

import numpy as np
import pytest
from scipy import integrate, special, stats

import mcsim
from mcsim import ModelError
from mcsim.variables.joint import Joint

LAWS = [
    (mcsim.Normal(mean=3, std=2), stats.norm(3, 2)),
    (mcsim.LogNormal(mu=1, sigma=0.4), stats.lognorm(0.4, scale=np.e)),
    (mcsim.Gumbel(loc=10, scale=2), stats.gumbel_r(10, 2)),
    (mcsim.GumbelMin(loc=10, scale=2), stats.gumbel_l(10, 2)),
    (mcsim.Frechet(shape=5, scale=2), stats.invweibull(5, scale=2)),
    (mcsim.Weibull(shape=0.9, scale=6), stats.weibull_min(0.9, scale=6)),
    (mcsim.Weibull(shape=12, scale=6, loc=1), stats.weibull_min(12, 1, 6)),
    (mcsim.GEV(loc=1, scale=2, shape=0.2), stats.genextreme(-0.2, 1, 2)),
    (mcsim.GEV(loc=1, scale=2, shape=0), stats.gumbel_r(1, 2)),
    (mcsim.GEV(loc=1, scale=2, shape=-0.1), stats.genextreme(0.1, 1, 2)),
    (mcsim.GPD(scale=2, shape=0.25), stats.genpareto(0.25, scale=2)),
    (mcsim.GPD(loc=1, scale=2, shape=-0.1), stats.genpareto(-0.1, 1, 2)),
    (mcsim.Gamma(shape=0.5, scale=3), stats.gamma(0.5, scale=3)),
    (mcsim.Gamma(shape=400, scale=3), stats.gamma(400, scale=3)),
    (mcsim.Beta(a=2, b=30, high=5), stats.beta(2, 30, scale=5)),
    (mcsim.Uniform(low=0, high=3), stats.uniform(0, 3)),
    (mcsim.Exponential(rate=4), stats.expon(scale=0.25)),
    (mcsim.Student(df=5, loc=1, scale=2), stats.t(5, 1, 2)),
]
each_law = pytest.mark.parametrize(("law", "peer"), LAWS, ids=[repr(law) for law, _ in LAWS])
U = np.linspace(-10, 10, 1603)


def quantiles(peer, u):
    return np.where(u < 0, peer.ppf(special.ndtr(u)), peer.isf(special.ndtr(-u)))


def on_tape(variables, *u):
    return Joint(variables).values(np.array(u))[-1]


@each_law
def test_quantiles_hold_to_ten_standard_deviations(law, peer):
    expected = quantiles(peer, U)
    tolerance = 1e-9 * np.abs(np.gradient(expected, U)) + 1e-11 * np.abs(expected)
    for variable in (law, pickle.loads(pickle.dumps(law)), peer):
        assert np.all(np.abs(on_tape({"X": variable}, U) - expected) <= tolerance)


@each_law
def test_probabilities_and_moments(law, peer):
    x = quantiles(peer, U[np.abs(U) < 6])
    np.testing.assert_allclose(law.cdf(x), peer.cdf(x), rtol=1e-9)
    np.testing.assert_allclose(law.sf(x), peer.sf(x), rtol=1e-6)
    assert (law.cdf(-1e300), law.cdf(1e300)) == (0, 1)
    assert law.moments() == pytest.approx((peer.mean(), peer.std()), rel=1e-8)


@each_law
def test_mean_and_std_give_the_same_law(law, peer):
    kept = {name: value for name, value in law.given().items() if name not in (*law.replaced, "rate")}
    twin = type(law)(**kept | {"mean": peer.mean(), "std": peer.std()})
    assert twin.parameters == pytest.approx(law.parameters, rel=1e-8, abs=1e-8)


@each_law
def test_random_parameters_give_the_same_values(law, peer):
    kept = {name: value for name, value in law.given().items() if name not in (*law.replaced, "rate")}
    u = U[::9]
    for given in (law.given(), kept | {"mean": peer.mean(), "std": peer.std()}):
        dependent = type(law)(**{name: f"{float(value)!r} + 0 * Y" for name, value in given.items()})
        values = on_tape({"Y": mcsim.Normal(0, 1), "X": dependent}, 0 * u, u)
        np.testing.assert_allclose(values, quantiles(peer, u), rtol=1e-6, atol=1e-9)


@each_law
def test_truncation_then_largest_of_n(law, peer):
    low, high = peer.ppf([0.2, 0.9])
    changed = type(law)(**law.given(), truncate=(low, high), max_of=7)
    values = on_tape({"X": changed}, U)
    np.testing.assert_allclose(values, peer.ppf(0.2 + 0.7 * special.ndtr(U) ** (1 / 7)), rtol=1e-8, atol=1e-9)
    assert low <= values.min() and values.max() <= high
    assert changed.cdf(peer.ppf(0.55)) == pytest.approx(0.5**7)


def test_worked_values():
    assert mcsim.Gumbel(mean=50, std=20).parameters == pytest.approx({"loc": 40.9989, "scale": 15.5939}, abs=1e-4)
    assert mcsim.Gumbel(loc=10, scale=2).sf(15) == pytest.approx(0.078806, abs=1e-6)
    assert mcsim.LogNormal(mean=100, std=30).cdf(50) == pytest.approx(0.013401, abs=1e-6)
    assert mcsim.Normal(mean=-10, cov=0.1).parameters["std"] == pytest.approx(1)
    assert mcsim.GEV(loc=0, scale=1, shape=0.2).isf(0.01) == pytest.approx(7.5468, abs=1e-4)
    assert mcsim.Normal(0, 1, truncate=(8, np.inf)).moments()[0] == pytest.approx(8.1214, abs=1e-4)
    assert mcsim.Exponential(mean=2).moments() == pytest.approx((2, 2))


def test_moments_that_diverge():
    assert mcsim.Student(df=2, scale=1).moments()[1] == np.inf
    assert mcsim.Frechet(shape=0.9, scale=1).moments()[0] == np.inf
    assert mcsim.LogNormal(mean=1, cov=10).moments() == pytest.approx((1, 10))


def test_largest_of_n_keeps_its_upper_tail():
    assert special.ndtr(-mcsim.Normal(0, 1, max_of=50).isf(1e-25)) == pytest.approx(1e-25 / 50, rel=1e-8, abs=0)


def test_truncation_by_another_variable():
    law = mcsim.Gumbel(loc=0, scale=1, truncate=("Y", np.inf))
    values = on_tape({"Y": mcsim.Normal(0, 1), "X": law}, U, 0 * U)
    np.testing.assert_allclose(values, stats.gumbel_r.isf(stats.gumbel_r.sf(U) / 2), rtol=1e-9)


def test_mixture_inverts_its_own_distribution_function():
    weights, peers = [0.02, 0.23, 0.75], [stats.norm(60, 2), stats.lognorm(0.3, scale=10), stats.norm(2, 1.2)]
    parts = [mcsim.Normal(60, 2), peers[1], mcsim.Normal(2, 1.2)]
    x = on_tape({"X": mcsim.Mixture(parts, weights)}, U)
    below, above = (sum(w * getattr(p, side)(x) for w, p in zip(weights, peers, strict=True)) for side in ("cdf", "sf"))
    np.testing.assert_allclose(np.minimum(below, above), special.ndtr(-np.abs(U)), rtol=1e-7)


def test_mixture_with_a_random_weight_and_with_a_point_mass():
    law = mcsim.Mixture([mcsim.Uniform(low=0, high=1), mcsim.Uniform(low=2, high=3)], ["p", "1 - p"])
    assert on_tape({"p": mcsim.Normal(0.8, 0.01), "X": law}, [0.0], [0.0]) == pytest.approx(0.5 / 0.8)
    often_zero = mcsim.Mixture([0, mcsim.Exponential(mean=1)], [0.9, 0.1])
    assert often_zero.ppf([0.1, 0.89, 0.95]) == pytest.approx([0, 0, np.log(2)], abs=1e-9)


def test_empirical_takes_only_its_values():
    u = special.ndtri((np.arange(4000) + 0.5) / 4000)
    values, counts = np.unique(on_tape({"X": mcsim.Empirical([3, 0.1, 3, 7])}, u), return_counts=True)
    assert (values.tolist(), counts.tolist()) == ([0.1, 3, 7], [1000, 2000, 1000])
    assert set(on_tape({"X": mcsim.Empirical([1, 2, 3, 4], truncate=(2, 3))}, 3 * U)) == {2, 3}


def test_discrete_scipy_law():
    u = U[np.abs(U) < 6] + 1e-3
    np.testing.assert_array_equal(on_tape({"X": stats.poisson(3.5)}, u), quantiles(stats.poisson(3.5), u))


def test_scipy_law_whose_own_tail_is_noise():
    class Logistic(stats.rv_continuous):
        def _pdf(self, x):
            return special.expit(x) * special.expit(-x)

        def _cdf(self, x):
            return special.expit(x)

        def _ppf(self, p):
            return special.logit(p)

    assert np.isinf(Logistic()().isf(1e-20))
    np.testing.assert_allclose(on_tape({"X": Logistic()()}, U), quantiles(stats.logistic, U), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("peer", [stats.invgauss(0.3), stats.rice(1), stats.triang(0.3), stats.skewnorm(4)])
def test_scipy_law_against_its_density(peer):
    """SciPy's own quantile of the first of these is 2e32 at u = -9."""
    low, high = peer.support()
    left, right = mcsim.SciPyLaw(peer).from_normal([-9, 7])
    for ends, u in (((max(low, left - 3), left), 9), ((right, min(high, right + 30)), 7)):
        mass = integrate.quad(peer.pdf, *ends, epsabs=0, epsrel=1e-9)[0]
        assert mass == pytest.approx(special.ndtr(-u), rel=1e-5, abs=0)


def test_newer_scipy_variables():
    np.testing.assert_allclose(on_tape({"X": stats.Normal(mu=3, sigma=2)}, U), 3 + 2 * U, atol=1e-8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mcsim.Normal(mean=1, std=-1), "std must be positive, not -1"),
        (lambda: mcsim.Normal(mean=1, std=1, cov=0.1), "not both"),
        (lambda: mcsim.Normal(mean=1), "std or cov is missing"),
        (lambda: mcsim.Normal(mean=0, cov=0.1), "mean other than zero"),
        (lambda: mcsim.Normal(mean=np.nan, std=1), "finite"),
        (lambda: mcsim.Normal(mean=True, std=1), "must be a number"),
        (lambda: mcsim.LogNormal(mean=-1, std=1), "mean must be above 0"),
        (lambda: mcsim.Gumbel(mean=1, scale=1), "do not go together"),
        (lambda: mcsim.Weibull(shape=0, scale=1), "shape must be positive"),
        (lambda: mcsim.GEV(loc=0, scale=1), "shape is missing"),
        (lambda: mcsim.GEV(mean=0, std=1, shape=0.6), "below 0.5"),
        (lambda: mcsim.Beta(mean=0.5, std=0.6), "std must be below"),
        (lambda: mcsim.Uniform(low=2, high=1), "high must be above low"),
        (lambda: mcsim.Student(mean=0, std=1, df=2), "above 2"),
        (lambda: mcsim.Exponential(rate=1, scale=1), "one of"),
        (lambda: mcsim.Normal(0, 1, truncate=(2, 1)), "low below"),
        (lambda: mcsim.Uniform(low=0, high=1, truncate=(2, 3)), "no probability"),
        (lambda: mcsim.Normal(0, 1, max_of=0), "max_of must be positive"),
        (lambda: mcsim.Mixture([1, 2], [0.5, 0.6]), "sum to 1"),
        (lambda: mcsim.Empirical([2, True]), "list of numbers"),
        (lambda: mcsim.Empirical([1, np.nan]), "entry 2"),
        (lambda: mcsim.SciPyLaw(stats.gamma), "frozen"),
        (lambda: mcsim.SciPyLaw(stats.norm(0, -1)), "valid"),
        (lambda: Joint({"a": "b", "b": mcsim.Normal("a", 1)}), "a -> b -> a"),
        (lambda: Joint({"lambda": 1}), "reserved"),
        (lambda: Joint({f"x{i}": 1 for i in range(20_001)}), "20,001, and the limit is 20,000"),
    ],
)
def test_bad_parameters(make, message):
    with pytest.raises(ModelError, match=message):
        make()
