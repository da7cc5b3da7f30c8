"""The estimators for rare failures, and the automatic choice among them."""

import math
import time

import numpy as np
import pytest
from scipy import special, stats

import mcsim
from estimators.generated_systems import KINDS, system, untraced
from estimators.hard_cases import HARD_CASES, accidents, normals, tail, total
from mcsim import LimitState, ModelError, Normal
from mcsim.cli.main import main
from mcsim.estimators.proposal import Band, Histograms, Jumps, Proposal
from mcsim.stream import Stream
from support import CASES, assert_near, reference

RARE = sorted(f"rare/{path.stem}" for path in (CASES / "rare").glob("*.toml"))
SAMPLING = ["auto", "importance", "subset", "directional", "sobol", "lhs"]
ONE = {"u": Normal(0, 1)}


def run(model, **options):
    model = mcsim.load(CASES / f"{model}.toml") if isinstance(model, str) else model
    return mcsim.simulate(model, **{"seed": 1, "n_jobs": 1} | options)


@pytest.mark.parametrize("case", [*RARE, "frames/two_storey_rare"])
def test_reference_cases(case):
    result = run(case, target_cov=0.01)
    assert result.status == "converged" and result.reason and not result.warnings
    assert_near(result, *reference(case))


@pytest.mark.parametrize("name", HARD_CASES)
def test_hard_cases(name):
    model, pf = HARD_CASES[name]()
    result = run(model, target_cov=0.03)
    assert result.status == "converged"
    assert_near(result, pf)


@pytest.mark.parametrize("seed", range(2 * len(KINDS)))
def test_generated_systems(seed):
    made = system(seed)
    result = run(made.model, target_cov=0.08, sensitivities=False)
    assert result.status == "converged"
    assert_near(result, made.pf)


SMOOTH = f"5 - {total(10)} / sqrt(10)"


@pytest.mark.parametrize(
    ("effect", "chance"),
    [
        ("e1 * e2 * e3 * e4", 0.05**4),
        ("(a > 2.7) * (b < -2.7)", tail(2.7) ** 2),
        ("(a + b > 6)", tail(6 / math.sqrt(2))),
        ("(abs(a - 4) < 0.05)", tail(3.95) - tail(4.05)),
    ],
)
def test_events_within_an_untraced_function(effect, chance):
    variables = normals(10) | accidents(4, 0.05) | {"a": Normal(0, 1), "b": Normal(0, 1)}
    model = LimitState(untraced(f"{SMOOTH} - 4 * {effect}"), variables)
    assert model.opaque
    assert_near(run(model, target_cov=0.05), chance * tail(1) + (1 - chance) * tail(5))


def test_resonance_within_an_untraced_function():
    traced, pf = HARD_CASES["resonance_that_scales_the_load"]()
    assert_near(run(LimitState(untraced(traced.g), traced.variables), target_cov=0.05), pf)


@pytest.mark.parametrize("method", ["auto", "subset", "directional"])
def test_untraced_function_with_a_step_warns(method):
    model = LimitState(untraced("4 - x - 4 * (y > 4)"), dict.fromkeys("xy", Normal(0, 1)))
    assert any("cannot be traced" in each for each in run(model, method=method, target_cov=0.2).warnings)


@pytest.mark.parametrize("g", ["5 - x - sin(3 * y) + 0.1 * z**2", "6 - x * y - exp(z / 4)", "min(5 - x, 5 - y + z)"])
def test_untraced_function_without_steps_does_not_warn(g):
    model = LimitState(untraced(g), dict.fromkeys("xyz", Normal(0, 1)))
    assert model.opaque and not run(model, target_cov=0.1).warnings


@pytest.mark.parametrize("seed", [19, 20, 32, 43, 64])
def test_narrow_peaks_within_untraced_functions(seed):
    made = system(seed, traced=False)
    result = run(made.model, target_cov=0.05)
    assert_near(result, made.pf)
    assert "cannot be traced" in result.warnings[0]


BAND, BAND_CHANCE = "(abs(x - 3.5) < 1e-4)", tail(3.4999) - tail(3.5001)


@pytest.mark.parametrize("kind", ["frame", "fatigue"])
def test_band_within_a_load(kind):
    """Each fails when r <= 0.2, or 1.6 within the band."""
    variables = {"r": mcsim.LogNormal(mu=0, sigma=0.3), "x": Normal(0, 1)}
    if kind == "frame":
        model = mcsim.Frame(
            variables=variables,
            nodes={"A": (0, 0), "B": (1, 0)},
            supports={"A": "fixed"},
            members=[mcsim.Member(("A", "B"), mp="r")],
            loads=[mcsim.Load(node="B", fy=f"-0.2 - 1.4 * {BAND}")],
        )
    else:
        ranges, curve = mcsim.Weibull(shape=3, scale=f"100 + 100 * {BAND}"), {"m": 3, "k": 1e12}
        model = mcsim.Fatigue(variables=variables, ranges=ranges, cycles=2e5, curve=curve, critical_damage="r")
    assert_near(run(model, target_cov=0.05), tail(-np.log([0.2, 1.6]) / 0.3) @ [1 - BAND_CHANCE, BAND_CHANCE])


@pytest.mark.parametrize("g", ["125 - {}", "125 / {} - 1"])
def test_sum_that_fails_by_huge_and_by_many_high_terms(g):
    """The answer is the convolution of the law, rounded to a lattice whose last cell holds all beyond 125."""
    beyond = stats.lognorm(0.7).sf((np.arange(2001) - 0.5) * 125 / 1999.5)
    one = masses = np.append(-np.diff(beyond), beyond[-1])
    for _ in range(49):
        both = np.convolve(masses, one)
        masses = np.append(both[:2000], both[2000:].sum())
    model = LimitState(g.format(total(50)), dict.fromkeys(normals(50), mcsim.LogNormal(mu=0, sigma=0.7)))
    assert_near(run(model, target_cov=0.03, sensitivities=False), masses[-1])


def test_like_modes_that_fail_together_by_accidents():
    z, chance = np.linspace(-9, 9, 1801), tail(3.2)
    each = (1 - chance) * tail(10 - z) + chance * tail(3 - z)
    pf = np.trapezoid(stats.binom.sf(2, 6, each) * stats.norm.pdf(z), z)
    modes = {f"m{i}": f"10 - s - r{i} - 7 * (a{i} > 3.2)" for i in range(6)}
    variables = dict.fromkeys(["s", *(f"{name}{i}" for name in "ra" for i in range(6))], Normal(0, 1))
    assert_near(run(LimitState(modes, variables, fail_count=3), target_cov=0.08, sensitivities=False), pf)


@pytest.mark.parametrize("method", ["subset", "form"])
def test_methods_that_miss_a_region_say_so(method):
    model = LimitState(f"{SMOOTH} - 6 * (abs(a - 2) < 1e-5)", normals(10) | {"a": Normal(0, 1)})
    pf = tail(5) + (tail(2 - 1e-5) - tail(2 + 1e-5)) * tail(-1)
    if method == "form":
        assert "may be missing" in run(model, method=method).warnings[0]
    else:
        result = run(model, method=method, target_cov=0.1, max_evaluations=10**6)
        assert result.status != "converged" and result.warnings and result.ci[0] <= pf <= result.ci[1]


def test_dropped_design_points_are_not_thorough(monkeypatch):
    monkeypatch.setattr("mcsim.estimators.exploration._MOST_DESIGN_POINTS", 10)
    model, pf = HARD_CASES["sixty_in_series"]()
    result = run(model, method="importance", samples=5000)
    assert result.status == "not_converged" and "not complete" in result.warnings[0] and pf <= result.ci[1]


@pytest.mark.parametrize(("count", "fail_count", "step"), [(40, 2, 0.0), (30, 1, 0.1)])
def test_intervals_of_modes_cover(count, fail_count, step):
    betas = 4.2 + step * np.arange(count)
    modes = {name: f"{beta} - {name}" for name, beta in zip(normals(count), betas, strict=True)}
    model, covered = LimitState(modes, normals(count), fail_count=fail_count), []
    for seed in range(3):
        found = run(model, target_cov=0.1, seed=seed, sensitivities=False).modes
        covered += [mode.interval[0] <= pf <= mode.interval[1] for mode, pf in zip(found, tail(betas), strict=True)]
        assert all(mode.pf > 0 for mode in found)
    assert np.mean(covered) > 0.95 - 3 * math.sqrt(0.95 * 0.05 / len(covered))


@pytest.mark.parametrize("method", SAMPLING)
def test_any_budget_gives_an_honest_interval(method):
    """At 99.9 %, so that a miss among so many runs is a fault."""
    for name in ("three_unequal_regions", "steep_second_region_40", "resonance_after_an_accident"):
        traced, pf = HARD_CASES[name]()
        blind = LimitState(untraced(traced.g), traced.variables) if "resonance" in name else traced
        for limit in ({"max_evaluations": 100}, {"max_evaluations": 1000}, {"max_evaluations": 3000}, {"samples": 30}):
            result = run(blind, method=method, confidence=0.999, **limit)
            assert result.ci[0] <= pf <= result.ci[1] and result.warnings


@pytest.mark.parametrize(
    ("method", "cases", "target", "seeds"),
    [
        ("auto", ["rp110", "rp25", "rp107", "two_sided"], 0.05, 50),
        ("subset", ["rp110"], 0.1, 60),
        ("directional", ["rp25"], 0.1, 60),
        ("sobol", ["rp53"], 0.1, 60),
    ],
)
def test_intervals_cover(method, cases, target, seeds):
    covered = []
    for name in cases:
        model, pf = mcsim.load(CASES / f"rare/{name}.toml"), reference(f"rare/{name}")[0]
        for _ in range(seeds):
            low, high = run(model, method=method, target_cov=target, seed=len(covered), sensitivities=False).ci
            covered.append(low <= pf <= high)
    assert np.mean(covered) > 0.95 - 3 * math.sqrt(0.95 * 0.05 / len(covered))


@pytest.mark.parametrize("method", SAMPLING)
def test_each_method_gives_pf_and_modes_for_any_workers(method):
    case = "limit_states/floor_two_of_four"
    result = run(case, method=method, target_cov=0.004)
    assert_near(result, *reference(case))
    for mode in result.modes:
        assert abs(mode.pf - special.ndtr(-1.5)) < mode.interval[1] - mode.interval[0]  # about four standard errors
    assert result == run(case, method=method, target_cov=0.004, n_jobs=2)


@pytest.mark.parametrize("method", [*SAMPLING, "form", "sorm"])
def test_certain_and_impossible_failure(method, monkeypatch):
    monkeypatch.setattr("mcsim.runner.loop._PATIENCE", 1e7)
    assert run(LimitState("u - 100", ONE), method=method).pf == pytest.approx(1)
    for g in ("1 + u**2", "1"):
        never = run(LimitState(g, ONE), method=method)
        assert never.pf == 0 and never.status in ("no_failures", "no_design_point") and never.warnings
        assert never.status == "no_design_point" or never.ci[1] > 0
        assert str(never) and never.to_json()


@pytest.mark.parametrize("method", [*SAMPLING, "form"])
def test_nan_that_matters_is_an_error(method):
    with pytest.raises(ModelError, match="NaN at X = -"):
        run(LimitState("sqrt(X) - 1", {"X": Normal(1 if method != "form" else -1, 1)}), method=method)


def test_rare_nan_is_an_error_only_if_it_matters():
    with pytest.raises(ModelError, match="NaN at"):
        run(LimitState("5 - x1 + 0 * sqrt(5 + x2)", normals(2)))
    assert_near(run(LimitState("4.5 - x1 + 0 * sqrt(8 + x2)", normals(2))), special.ndtr(-4.5))


def slow_model(calls, pause):
    def slow(x1, x2):
        calls.append(time.sleep(pause))
        return 4.5 * math.sqrt(2) - math.fsum([x1, x2])

    model = LimitState(slow, normals(2))
    calls.clear()
    return model


@pytest.mark.parametrize("method", SAMPLING)
def test_cap_on_evaluations(method):
    calls = []
    result = run(slow_model(calls, 0), method=method, max_evaluations=2000)
    assert len(calls) == result.evaluations <= 2000
    assert result.ci[0] <= 1.5 * special.ndtr(-4.5) and special.ndtr(-4.5) / 1.5 <= result.ci[1]


def test_slow_function_gets_an_answer_in_its_time():
    calls = []
    result = run(slow_model(calls, 0.005), max_seconds=3)
    assert len(calls) < 750 and result.status == "max_seconds"


def test_few_samples_are_spent_on_the_precise_method():
    assert run(LimitState("3 - u", ONE), samples=10_000).cov < 0.03
    assert run(LimitState("3 - u", ONE), samples=10**7).method == "crude"


def test_probability_too_small_to_weigh():
    assert run(LimitState("20 - u", ONE)).pf == pytest.approx(special.ndtr(-20), rel=0.04, abs=0)
    result = run(LimitState("30 - u", ONE), samples=1000)
    assert result.status == "no_failures" and "too small" in result.reason


def test_few_samples_warn_of_degenerate_weights():
    result = run("rare/rp107", method="importance", samples=30)
    assert result.effective_sample_size < 30 and any("degenerate" in warning for warning in result.warnings)


def test_proposal_weights_against_scipy():
    generator = np.random.default_rng(1)
    proposal = Proposal(np.array([0.2, 0.3, 0.5]), generator.normal(size=(3, 4)), generator.uniform(0.3, 3, (3, 4)))
    u = proposal.draw(Stream(1), 20_000)
    parts = zip(proposal.shares, proposal.means, proposal.variances, strict=True)
    density = sum(share * stats.multivariate_normal(mean, variance).pdf(u.T) for share, mean, variance in parts)
    weights = proposal.weights(u)
    np.testing.assert_allclose(weights, stats.norm.pdf(u).prod(axis=0) / density, rtol=1e-11)
    assert weights.mean() == pytest.approx(1, abs=4 * weights.std() / math.sqrt(len(weights)))


def test_histograms_against_scipy():
    masses, edges = np.array([[0.1, 0.2, 0.3, 0.4], [0.5, 0.3, 0.1, 0.1]]), np.linspace(-2, 2, 5)
    shaped = Proposal.single(np.zeros(3), Histograms(np.eye(3)[:2], masses, 2.0))
    proposal = Proposal.joining((1, shaped), (1, Proposal.single(np.zeros(3))))
    u = proposal.draw(Stream(1), 20_000)
    gains = [stats.rv_histogram((row, edges)).pdf(x) / stats.norm.pdf(x) for row, x in zip(masses, u, strict=False)]
    weights = proposal.weights(u)
    np.testing.assert_allclose(weights, 2 / (1 + gains[0] * gains[1]), rtol=1e-10)
    assert weights.mean() == pytest.approx(1, abs=4 * weights.std() / math.sqrt(len(weights)))


def test_shaped_components_against_scipy():
    mean, normal, directions = np.array([0.5, -1, 0]), np.array([0.6, 0, 0.8]), np.eye(3)[:2]
    band = Proposal.single(mean, Band.of(normal[None], np.array([0.1])))
    jumps = Proposal.single(mean, Jumps(directions, np.array([2.0, 3.0]), np.array([0.2, 0.4]), 0.5))
    proposal = Proposal.joining((1, band), (1, jumps), (1, Proposal.single(np.zeros(3))))
    u = proposal.draw(Stream(1), 20_000)
    x, own = u - mean[:, None], stats.norm.pdf(u).prod(axis=0)
    narrow = stats.multivariate_normal(mean, np.eye(3) - 0.99 * np.outer(normal, normal)).pdf(u.T)
    first = 0.8 * stats.norm.pdf(x[0]) + 0.2 * stats.norm.pdf(x[0], 2, 0.5)
    second = 0.6 * stats.norm.pdf(x[1]) + 0.4 * stats.norm.pdf(x[1], 3, 0.5)
    weights = proposal.weights(u)
    np.testing.assert_allclose(weights, 3 * own / (narrow + first * second * stats.norm.pdf(x[2]) + own), rtol=1e-10)
    assert weights.mean() == pytest.approx(1, abs=4 * weights.std() / math.sqrt(len(weights)))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "subset", "interval": "wilson"},
        {"method": "form", "samples": 10},
        {"method": "sorm", "target_cov": 0.1},
    ],
)
def test_ignored_options_are_refused(options):
    with pytest.raises(ModelError, match="would ignore"):
        mcsim.simulate(LimitState("3 - u", ONE), **options)


def test_validate(capsys, monkeypatch, tmp_path):
    assert main(["validate", "r_minus_s", "portal_modes", "rare/rp1*"]) == 0
    assert capsys.readouterr().out.endswith("4 passed, 0 failed\n")
    (tmp_path / "expected.json").write_text('{"wrong": {"pf": 0.2, "std_error": 0, "how": "a mistake"}}')
    (tmp_path / "wrong.toml").write_bytes((CASES / "limit_states/r_minus_s.toml").read_bytes())
    monkeypatch.setattr("mcsim.cli.validate._CASES", tmp_path)
    assert main(["validate"]) == 1 and "MISS" in capsys.readouterr().out
