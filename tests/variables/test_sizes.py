"""Large and nearly singular inputs, their limits, and heartbeats while they are set up."""

import io
import itertools
import math
import pickle
import time

import numpy as np
import pytest
from scipy import special, stats
from threadpoolctl import threadpool_info, threadpool_limits

import mcsim
from mcsim import Correlation, LimitState, ModelError
from mcsim.expressions import trace
from mcsim.expressions.graph import evaluate, symbol
from mcsim.heartbeat import Stopped, listening
from mcsim.models import limit_state
from mcsim.pacing import PacedFunction
from mcsim.terminal import PrintableStream
from mcsim.variables import joint, mixing
from mcsim.variables.correlation import restricted
from mcsim.variables.joint import Joint
from mcsim.variables.mixing import MixedProgram

U = mcsim.Normal(0, 1)


def named(laws):
    return {f"x{i}": law for i, law in enumerate(laws)}


def squared_exponential(n, span):
    x = np.linspace(0, span, n)
    return np.exp(-(np.subtract.outer(x, x) ** 2))


def as_pairs(matrix):
    return {(f"x{i}", f"x{j}"): matrix[i, j] for i, j in itertools.combinations(range(len(matrix)), 2)}


def normal_matrix(model):
    return model.factor @ model.factor.T


def lognormal_nataf(pearson, covs):
    sigmas = np.sqrt(np.log1p(covs**2))
    return np.log1p(pearson * np.outer(covs, covs)) / np.outer(sigmas, sigmas)


def assert_pf(model, expected):
    result = mcsim.simulate(model, seed=1, target_cov=0.02, n_jobs=1)
    assert abs(result.pf - expected) < 4 * result.std_error
    return result


@pytest.mark.parametrize("form", ["rho", "matrix", "pairs"])
def test_many_lognormals_of_different_covs(form):
    covs = np.linspace(0.05, 0.6, 150)
    variables, pearson = named(mcsim.LogNormal(mean=2, cov=cov) for cov in covs), 0.3 + 0.7 * np.eye(len(covs))
    given = {
        "rho": {tuple(variables): 0.3},
        "matrix": [Correlation(list(variables), matrix=pearson)],
        "pairs": as_pairs(pearson),
    }
    np.testing.assert_allclose(normal_matrix(Joint(variables, given[form])), lognormal_nataf(pearson, covs), atol=1e-11)


def test_nataf_against_quadrature():
    laws = [stats.gumbel_r(), stats.weibull_min(4), stats.gamma(0.7), stats.beta(2, 5), stats.t(8)]
    own = [
        mcsim.Gumbel(loc=0, scale=1),
        mcsim.Weibull(shape=4, scale=1),
        mcsim.Gamma(shape=0.7, scale=1),
        mcsim.Beta(a=2, b=5),
        mcsim.Student(df=8, scale=1),
    ]
    pearson = np.corrcoef(np.random.default_rng(1).normal(size=(5, 20)))
    normal = normal_matrix(Joint(named(own), as_pairs(pearson)))
    u, weights = special.roots_hermitenorm(60)
    weights /= weights.sum()

    def standardised(law, z):
        return (np.where(z < 0, law.ppf(special.ndtr(z)), law.isf(special.ndtr(-z))) - law.mean()) / law.std()

    for i, j in itertools.combinations(range(5), 2):
        z = normal[i, j] * u[:, None] + math.sqrt(1 - normal[i, j] ** 2) * u
        products = standardised(laws[i], u)[:, None] * standardised(laws[j], z.clip(-8, 8))
        assert weights @ products @ weights == pytest.approx(pearson[i, j], abs=1e-7)


def test_nataf_for_stepped_laws():
    """Two fair coins have the correlation 2 asin(r) / pi."""
    model = Joint(named([mcsim.Empirical([0, 1]), mcsim.Empirical([3, 7])]), {("x0", "x1"): 0.5})
    assert model.factor[1, 0] == pytest.approx(math.sin(math.pi / 4), abs=1e-4)


@pytest.mark.parametrize(
    "matrix",
    [
        squared_exponential(12, 1),
        squared_exponential(12, 2),
        squared_exponential(60, 4),
        squared_exponential(12, 2).round(6),
        np.cos(np.subtract.outer(np.arange(9), np.arange(9)) / 7),  # of rank two
    ],
)
def test_nearly_singular_matrices(matrix):
    variables = named([U] * len(matrix))
    model = LimitState(
        f"{3 * math.sqrt(matrix.sum())} - ({' + '.join(variables)})", variables, correlations=as_pairs(matrix)
    )
    np.testing.assert_allclose(normal_matrix(model.joint), matrix, atol=4e-5)
    np.testing.assert_allclose(model.joint.unmixing, np.linalg.pinv(model.joint.factor), rtol=1e-5, atol=1e-4)
    assert not assert_pf(model, special.ndtr(-3)).warnings
    assert mcsim.simulate(model, method="form").beta == pytest.approx(3, abs=1e-4)


@pytest.mark.parametrize("cov", [0.1, 0.3, 0.6])
def test_a_matrix_that_the_conversion_spoils(cov):
    """The product of lognormals is lognormal."""
    pearson, sigma = squared_exponential(12, 2), math.sqrt(math.log1p(cov**2))
    variables = named([mcsim.LogNormal(mu=0, sigma=sigma)] * 12)
    limit = math.exp(3 * sigma * math.sqrt(lognormal_nataf(pearson, np.full(12, cov)).sum()))
    model = LimitState(f"{limit} - {' * '.join(variables)}", variables, correlations=as_pairs(pearson))
    assert bool(model.joint.warnings) == (cov > 0.5)
    assert set(model.joint.warnings) <= set(assert_pf(model, special.ndtr(-3)).warnings)
    assert set(model.joint.warnings) <= set(mcsim.simulate(model, method="form").warnings)
    assert not Joint(variables, [Correlation(list(variables), matrix=pearson, kind="normal")]).warnings


def test_a_repair_keeps_separate_groups_apart():
    correlations = as_pairs(squared_exponential(12, 1)) | {("x12", "x14"): 0.5}
    factor = Joint(named([U] * 15), correlations).factor
    assert not factor[:12, 12:].any() and not factor[12:, :12].any()
    np.testing.assert_allclose(factor[12:, 12:], [[1, 0, 0], [0, 1, 0], [0.5, 0, math.sqrt(0.75)]], atol=1e-12)


def test_impossible_matrices_are_refused():
    spoilt = squared_exponential(12, 1)
    spoilt[0, 1] = 0.95
    for correlations in (as_pairs(spoilt), {("x0", "x1", "x2"): -0.501}):
        with pytest.raises(ModelError, match="impossible together with the others: "):
            Joint(named([U] * 12), correlations)
    with pytest.raises(ModelError, match="for these laws"):
        Joint(named([mcsim.LogNormal(mean=1, cov=1)] * 3), {("x0", "x1", "x2"): -0.45})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "rho is missing"),
        ({"rho": 0.1, "matrix": np.eye(2)}, "not both"),
        ({"matrix": [[1, 0], [0]]}, "2 rows of 2 numbers"),
        ({"matrix": [[1, 0.2], [0.3, 1]]}, "symmetric, and has 0.2 in row a, column b"),
        ({"matrix": [[1, 0], [0, 0.5]]}, "diagonal"),
        ({"matrix": [[1, np.nan], [np.nan, 1]]}, "between -1 and 1"),
    ],
)
def test_bad_matrices(arguments, message):
    with pytest.raises(ModelError, match=message):
        Correlation(["a", "b"], **arguments)


def test_a_matrix_in_a_model_file(tmp_path):
    path = tmp_path / "model.toml"
    variables = "".join(f'{name} = {{ dist = "normal", mean = 0, std = 1 }}\n' for name in "abc")
    path.write_text(
        f'[variables]\n{variables}[limit_state]\ng = "3 - a"\n[[correlations]]\nbetween = ["c", "a", "b"]\n'
        "matrix = [[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]]"
    )
    model = mcsim.load(path)
    np.testing.assert_allclose(normal_matrix(model.joint), [[1, 0.3, 0.1], [0.3, 1, 0.2], [0.1, 0.2, 1]])
    assert restricted(model.correlations[0], ["c", "b"]).matrix[0, 1] == 0.2


@pytest.mark.parametrize("law", [mcsim.Normal(1, 0.2), mcsim.LogNormal(1, 0.2)])
@pytest.mark.parametrize("g", ["9 - x0 - 2 * x3 - x5 - x6", {"a": "2 - x1 * x2", "b": "min(3 - x4, x5 + 1) - x6"}])
@pytest.mark.parametrize("folded", [0, 64])
def test_the_matrix_product_agrees_with_the_tape(monkeypatch, law, g, folded):
    def build():
        return LimitState(g, named([law] * 8), correlations={("x0", "x1", "x3", "x4"): 0.4, ("x5", "x6"): 1})

    plain, u = build(), np.random.default_rng(1).normal(size=(8, 1500))
    monkeypatch.setattr(joint, "_MANY_ENTRIES", 1)
    monkeypatch.setattr(mixing, "_MOST_FOLDED_SUMS", folded)
    mixed = build()
    assert isinstance(mixed.joint.values, MixedProgram) == (folded == 0)
    for model in (mixed, pickle.loads(pickle.dumps(build()))):
        np.testing.assert_allclose(model.margins(u), plain.margins(u), atol=1e-12)
        np.testing.assert_allclose(model.branches(u), plain.branches(u), atol=1e-12)
        np.testing.assert_allclose(model.joint.values(u), plain.joint.values(u), atol=1e-12)


def test_a_run_with_the_matrix_product(monkeypatch):
    monkeypatch.setattr(joint, "_MANY_ENTRIES", 1)
    monkeypatch.setattr(mixing, "_MOST_FOLDED_SUMS", 0)
    variables = named([mcsim.LogNormal(mu=0, sigma=0.1)] * 10)
    correlations = [Correlation(list(variables), 0.5, "normal")]
    g = f"{math.exp(0.2 * math.sqrt(55))} - {' * '.join(variables)}"
    assert_pf(LimitState(g, variables, correlations=correlations), special.ndtr(-2))


@pytest.mark.parametrize("count", [2, 7, 16, 37])
def test_the_sorting_network(count):
    values = np.random.default_rng(count).normal(size=(count, 200))
    inputs = named(values)
    ordered = [evaluate(graph, inputs) for graph in limit_state._sorted([symbol(name) for name in inputs])]
    np.testing.assert_array_equal(ordered, np.sort(values, axis=0))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Joint(named([U] * 3001)), "random variables: 3,001, and the limit is 3,000"),
        (lambda: Joint(v := named([U] * 2501), {tuple(v): 0.1}), "correlated variables: 2,501"),
        (lambda: LimitState(named(["1"] * 2001), {}), "modes: 2,001"),
        (lambda: LimitState("1" + " " * 200_000, {}), "characters in an expression: 200,001"),
        (lambda: mcsim.Mixture([U] * 1001, [1 / 1001] * 1001), "components in a mixture: 1,001"),
        (lambda: mcsim.Mixture([U, mcsim.Empirical(np.arange(500_001))], [0.5, 0.5]), "values in a mixture"),
    ],
)
def test_limits(make, message):
    with pytest.raises(ModelError, match=message):
        make()


def test_limits_on_operations(monkeypatch):
    def margin(x):
        return 3 - sum(x * x for _ in range(100)) / 100

    assert LimitState(margin, {"x": U}).engine == "tape"
    monkeypatch.setattr(trace, "MAX_TRACED_NODES", 100)
    assert LimitState(margin, {"x": U}).engine == "numpy"
    monkeypatch.setattr(limit_state, "MAX_NODES", 100)
    with pytest.raises(ModelError, match="too many operations in the margins"):
        LimitState(named(["1 - x * x"] * 50), {"x": U})


def test_a_slow_function_is_stopped_between_calls():
    calls, delay = [], [0.0]

    def margin(x):
        calls.append(float(x))
        time.sleep(delay[0])
        return 3 - x

    def stop(_):
        if calls:
            raise Stopped

    model = LimitState(margin, {"x": U})
    calls.clear()
    delay[0] = 0.11
    with listening(stop), pytest.raises(Stopped):
        model.margins(np.zeros((1, 50)))
    assert len(calls) == 1


def test_a_slow_scipy_law_can_be_stopped():
    phrases = []

    def stop(doing):
        phrases.append(doing)
        if len(phrases) > 50:
            raise Stopped

    with listening(stop), pytest.raises(Stopped):
        Joint({"x": stats.vonmises(2)})
    assert "tabulating a SciPy law" in phrases


def test_a_paced_function_keeps_shapes():
    for shape in [(), (0,), (1,), (300, 4)]:
        x = np.random.default_rng(1).normal(size=shape)
        np.testing.assert_array_equal(PacedFunction(np.square)(x), x * x, strict=True)


def test_models_are_built_on_one_blas_thread():
    threads = []

    def margin(x):
        threads.extend(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")
        return 3 - x

    with threadpool_limits(2, "blas"):
        LimitState(margin, {"x": U})
    assert set(threads) <= {1}


@pytest.mark.parametrize("character", ["\x1b[2J", "\r", "\x9b", "\u202e", "\x07"])
def test_control_characters_are_spelt_out(character):
    with pytest.raises(ModelError) as caught:
        LimitState({f"a{character}\nb": "1 +"}, {})
    assert str(caught.value).isprintable()
    print(f"β{character}\nnext", file=PrintableStream(shown := io.StringIO()))
    first, second = shown.getvalue().split("\n")[:2]
    assert first.isprintable() and first.startswith("β\\") and second == "next"
