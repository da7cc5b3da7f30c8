"""Laws with atoms, gaps and far humps: right into the far tails, or refused."""

import math

import numpy as np
import pytest
from scipy import special, stats

import mcsim
from mcsim import Empirical, Mixture, ModelError, Normal, SciPyLaw
from mcsim.variables.joint import Joint
from support import assert_near

U = np.linspace(-9, 9, 3601) + 1e-4


def on_tape(law, u=U, **others):
    """The law's values at u, with any other variables at their medians."""
    joint = Joint(others | {"X": law})
    return joint.values(np.vstack([np.zeros((joint.dimension - 1, len(u))), u]))[-1]


def assert_follows(x, cdf, sf, u=U, tolerance=1e-5):
    """Each x must be the quantile at u: P(X < x) <= Phi(u) <= P(X <= x), in whichever tail is smaller."""
    before, after, wanted = x - 1e-13 * np.abs(x) - 1e-200, x + 1e-13 * np.abs(x), special.ndtr(-np.abs(u))
    least, most = np.where(u < 0, cdf(before), sf(after)), np.where(u < 0, cdf(after), sf(before))
    assert not u[~((least <= wanted * (1 + tolerance)) & (most >= wanted * (1 - tolerance)))].tolist()


def mixed(method, weights, peers):
    return lambda x: sum(weight * getattr(peer, method)(x) for weight, peer in zip(weights, peers, strict=True))


def as_scipy(base, weights, peers, methods, **support):
    """A user's own subclass that defines only these methods."""
    functions = {name: mixed(name, weights, peers) for name in methods}
    body = {f"_{name}": (lambda function: lambda self, x: function(x))(each) for name, each in functions.items()}
    return type("Own", (base,), body)(**support)()


def test_a_shifted_poisson_count():
    model = mcsim.LimitState("N - 0.5", {"N": stats.poisson(3, loc=0.1)})
    assert_near(mcsim.simulate(model, target_cov=0.02, seed=1, n_jobs=1), np.exp(-3))


@pytest.mark.parametrize(
    ("law", "plain", "shift"),
    [
        (stats.poisson(3, 0.1), stats.poisson(3), 0.1),
        (stats.binom(n=40, p=0.2, loc=-1 / 3), stats.binom(40, 0.2), -1 / 3),
        (stats.geom(0.001, loc=1e6 + 0.7), stats.geom(0.001), 1e6 + 0.7),
        (stats.dlaplace(0.8, loc=0.3), stats.dlaplace(0.8), 0.3),
        (stats.poisson(1e5), stats.poisson(1e5), 0),
        (stats.randint(0, 100_000), stats.randint(0, 100_000), 0),
    ],
)
def test_discrete_laws(law, plain, shift):
    u = U[U < 6] if plain.dist.name in ("randint", "dlaplace") else U  # their sf is 1 - cdf
    x = on_tape(law, u)
    counts = np.round(x - shift)
    assert np.array_equal(x, counts + shift)
    assert_follows(counts, plain.cdf, plain.sf, u)


def test_listed_values_with_a_shift():
    law = stats.rv_discrete(values=([-1e9, 0.25, 3, 1e12], [1e-14, 0.5, 0.5, 1e-17]))(loc=0.1)
    assert on_tape(law, np.array([-7.7, -7.6, 0.1, 8.4, 8.6])).tolist() == [-1e9 + 0.1, 0.35, 3.1, 3.1, 1e12 + 0.1]


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="this SciPy has no discrete laws of the newer kind")
def test_a_discrete_law_of_the_newer_kind():
    assert_follows(on_tape(stats.Binomial(n=30, p=0.1)), stats.binom(30, 0.1).cdf, stats.binom(30, 0.1).sf)


@pytest.mark.parametrize(
    ("weight", "far", "methods"),
    [(0.01, 900, ["pmf"]), (1e-18, 5000, ["pmf"]), (1e-9, 1e5, ["pmf"]), (1e-18, 1e5, ["pmf", "cdf", "sf"])],
)
def test_a_far_discrete_hump(weight, far, methods):
    parts = [1 - weight, weight], [stats.poisson(3), stats.poisson(far)]
    assert_follows(on_tape(as_scipy(stats.rv_discrete, *parts, methods)), mixed("cdf", *parts), mixed("sf", *parts))


def test_a_pmf_that_overflows_far_out():
    class Poisson(stats.rv_discrete):
        def _pmf(self, k):
            return np.array([math.exp(-3) * 3.0**each / math.factorial(int(each)) for each in k.tolist()])

    assert_follows(on_tape(Poisson()()), stats.poisson(3).cdf, stats.poisson(3).sf)


class HiddenSpike(stats.rv_continuous):
    def _pdf(self, x):
        return (0.99 * np.exp(-(x**2)) + np.exp(-((100 * (x + 1e4)) ** 2))) / math.sqrt(math.pi)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (stats.randint(0, 10**9), "beyond the 2,097,153 values"),
        (stats.yulesimon(3), "beyond the"),
        (
            as_scipy(stats.rv_discrete, [1, 1e-20], [stats.poisson(3), stats.poisson(1e8)], ["pmf", "cdf", "sf"]),
            "1e-20",
        ),
        (as_scipy(stats.rv_discrete, [0.9], [stats.binom(5, 0.5)], ["pmf"], b=5), "does not add up"),
        (HiddenSpike()(), "disagree"),
    ],
)
def test_laws_that_cannot_be_tabulated_are_refused(law, message):
    with pytest.raises(ModelError, match=f"variables.X: .*{message}"):
        on_tape(law)


HUMPS = [
    ([0.5, 0.5], [stats.norm(), stats.norm(100, 2)]),
    ([0.97, 0.03], [stats.norm(), stats.norm(12, 0.5)]),
    ([1 - 1e-8, 1e-8], [stats.norm(), stats.norm(1e4, 0.01)]),
    ([1 - 1e-7, 1e-7], [stats.norm(), stats.norm(-300, 1)]),
    ([0.6, 0.4 - 1e-7, 1e-7], [stats.uniform(0, 1), stats.uniform(2, 1), stats.expon(50, 1)]),
]


@pytest.mark.parametrize(("parts", "own_sf"), list(zip(HUMPS, (False, False, True, False, True), strict=True)))
def test_continuous_humps_and_gaps(parts, own_sf):
    methods = ["pdf", "cdf", "sf"] if own_sf else ["pdf", "cdf"]
    u = U if "sf" in methods else U[U < 7]
    x = on_tape(as_scipy(stats.rv_continuous, *parts, methods), u)
    assert_follows(x, mixed("cdf", *parts), mixed("sf", *parts), u, 1e-3)


@pytest.mark.parametrize(("weight", "far"), [(0.3, 40), (1e-7, 1e4), (1e-15, -1e5)])
def test_a_mixture_of_the_newer_kind(weight, far):
    law = stats.Mixture([stats.Normal(), stats.Normal(mu=far, sigma=0.1)], weights=[1 - weight, weight])
    parts = [1 - weight, weight], [stats.norm(), stats.norm(far, 0.1)]
    assert_follows(on_tape(law), mixed("cdf", *parts), mixed("sf", *parts), tolerance=1e-3)


def test_a_histogram_with_many_empty_bins():
    counts = np.resize([1, 0], 201) * 0.85 ** np.arange(201) ** 0.8
    law, u = stats.rv_histogram((counts, np.arange(202.0)), density=False), U[np.abs(U) < 6]
    assert_follows(on_tape(law, u), law.cdf, law.sf, u, 1e-3)


MIXTURES = {
    "tiny weight": ([1, 1e-15], [Normal(0, 1), Normal(1e6, 1)], [stats.norm(), stats.norm(1e6)]),
    "scales apart": (
        [0.5, 0.5],
        [mcsim.LogNormal(mu=-30, sigma=1), Normal(1e12, 1e10)],
        [stats.lognorm(1, scale=np.exp(-30)), stats.norm(1e12, 1e10)],
    ),
    "atom within": ([0.3, 0.7], [0, Normal(1, 2)], [stats.randint(0, 1), stats.norm(1, 2)]),
}


@pytest.mark.parametrize("random", [False, True])
@pytest.mark.parametrize("name", MIXTURES)
def test_mixtures(name, random):
    weights, components, peers = MIXTURES[name]
    law = Mixture(components, [f"{weights[0]} + Y", weights[1]] if random else weights)
    x = on_tape(law, Y=Normal(0, 1e-9))
    assert_follows(x, mixed("cdf", weights, peers), mixed("sf", weights, peers))


def test_a_mixture_of_many_atoms_takes_only_those():
    x = on_tape(Mixture([0, stats.poisson(40)], [0.6, 0.4]))
    parts = [0.6, 0.4], [stats.randint(0, 1), stats.poisson(40)]
    assert np.array_equal(x, x.round())
    assert_follows(x, mixed("cdf", *parts), mixed("sf", *parts))


def test_a_mixture_of_many_separate_parts():
    weights = 0.7 ** np.arange(24) / (0.7 ** np.arange(24)).sum()
    law, peers = (
        Mixture([mcsim.Uniform(low=2 * i, high=2 * i + 1) for i in range(24)], weights),
        [stats.uniform(2 * i, 1) for i in range(24)],
    )
    u = U[np.abs(U) < 5]
    assert_follows(on_tape(law, u), mixed("cdf", weights, peers), mixed("sf", weights, peers), u, 1e-3)


def test_observed_values_with_a_fitted_tail_truncated_and_largest_of_n():
    law = Mixture(
        [Empirical(np.arange(3000)), mcsim.Exponential(loc=3000, scale=50)],
        [0.999, 0.001],
        truncate=(1000, np.inf),
        max_of=20,
    )
    parent = mixed("sf", [0.999, 0.001], [stats.randint(0, 3000), stats.expon(3000, 50)])

    def log_cdf(x):
        with np.errstate(divide="ignore"):
            return 20 * np.log1p(-np.minimum(parent(x) / parent(999), 1))

    assert_follows(on_tape(law), lambda x: np.exp(log_cdf(x)), lambda x: -np.expm1(log_cdf(x)))


def test_empirical_values_of_tiny_weight():
    law = Empirical([-5, 0, 1, 9], weights=[1e-30, 1, 1, 2e-20])
    assert (law.cdf(-5), law.sf(1)) == pytest.approx((5e-31, 1e-20), rel=1e-9, abs=0)
    assert on_tape(law, np.array([-11.6, -11.4, 9.2, 9.3])).tolist() == [-5, 0, 1, 9]
    assert Empirical(law.values, law.weights, max_of=1e12).sf(1) == pytest.approx(1e-8, rel=1e-6)
    assert set(on_tape(Empirical(law.values, law.weights, truncate=(2, np.inf)))) == {9}


def test_a_random_limit_keeps_the_atom_that_it_falls_on():
    law = Empirical([1, 2, 3, 4], truncate=("Y", np.inf))
    assert set(on_tape(law, Y=Empirical([1, 3, 3]))) == {3, 4}


@pytest.mark.parametrize(
    "law", [SciPyLaw(stats.norm(), truncate=("Y", 9)), Mixture([stats.poisson(3), Normal("Y", 1)], [0.5, 0.5])]
)
def test_random_parameters_beside_a_scipy_law_are_refused(law):
    with pytest.raises(ModelError, match="SciPy law cannot be truncated or mixed"):
        on_tape(law, Y=Normal(0, 1))
