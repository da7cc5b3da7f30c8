"""Stresses that the variables settle: functions of records and of t, against paths that NumPy samples densely."""

import dataclasses
import math

import numpy as np
import pytest
from scipy import integrate, special

import mcsim
from mcsim import CrackGrowth, Fatigue, GaussianProcess, LogNormal, Normal, Record, SNCurve
from mcsim.stream import Stream
from support import assert_near

M, N = np.array([0, 100, -90, 110, -100, 80, -105, 20.0]), np.array([30, -20, 60, 10, -50, 0, 40, -10.0])
B = {"B": LogNormal(mu=0, sigma=0.2)}
CUBIC, BENT = SNCurve(3, 1e7), SNCurve([3, 5], 1e7, knees=[20])


def outcome(model, *u):
    """With the variables at these normal numbers."""
    u = np.array([*u, *[0.0] * (model.lives.fleet.dimension - len(u))])[:, None]
    return model.lives.outcomes(u, strict=True, stream=Stream(1))


def life(model, *u):
    """Over the design life."""
    return math.exp(outcome(model, *u).log_life[0])


def settled(model, levels=1):
    for _ in range(levels):
        model = model.refined()
    return model


def sampled(values, between, end, points=8000):
    """A record with a step of 1, which repeats, up to just before `end`."""
    times = np.arange(math.ceil(end * points)) / points
    times = np.append(times, end - 1e-9)
    if between == "hold":
        return times, values[times.astype(int) % len(values)]
    return times, np.interp(times, np.arange(len(values)), values, period=len(values))


def first_time(times, holds):
    """Of a condition on the number of points, which stays true once it is."""
    low, high = 1, len(times)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return times[high - 1]


STRESSES = {
    "B * abs(M)": lambda b, m, n: b * np.abs(m),
    "max(M, B * N)": lambda b, m, n: np.maximum(m, b * n),
    "B * M * N / 40": lambda b, m, n: b * m * n / 40,
    "sqrt(M ** 2 + 3 * (B * N) ** 2)": lambda b, m, n: np.sqrt(m**2 + 3 * (b * n) ** 2),
}


@pytest.mark.parametrize(
    ("passes", "between", "curve"),
    [(0.3, "linear", CUBIC), (1.3, "hold", BENT), (2.5, "hold", CUBIC), (3.3, "linear", BENT), (7.7, "linear", CUBIC)],
)
@pytest.mark.parametrize("stress", STRESSES)
def test_functions_of_records_over_parts_of_passes(stress, passes, between, curve):
    records = {name: Record(values=values, step=1, between=between) for name, values in (("M", M), ("N", N))}
    (times, m), (_, n) = (sampled(values, between, 8 * passes) for values in (M, N))
    path = STRESSES[stress](math.exp(0.2), m, n)
    damage = mcsim.rainflow(path).damage(curve)
    model = Fatigue(stress=stress, processes=records, duration=8 * passes, curve=curve, variables=B)
    sides = [settled(dataclasses.replace(model, critical_damage=damage * share)) for share in (0.999, 1.001)]
    assert outcome(sides[0], 1).margin <= 0 < outcome(sides[1], 1).margin
    time = first_time(times, lambda count: mcsim.rainflow(path[:count]).damage(curve) >= 0.61 * damage)
    sooner = settled(dataclasses.replace(model, critical_damage=0.61 * damage))
    assert 8 * passes * life(sooner, 1) == pytest.approx(time, abs=0.07)


def test_a_random_number_of_passes():
    """Three cycles of 100 come in the first 6 of each 20 steps. Five of them break the detail, so by step 24."""
    values = [0, 100, 0, 100, 0, 100] + [0] * 14
    passes = {"P": LogNormal(mu=0, sigma=0.1)}
    model = Fatigue(
        stress="M", processes={"M": Record(values=values)}, repeats="P", curve=SNCurve(3, 4.999e6), variables=passes
    )
    result = mcsim.simulate(model, method="crude", samples=40_000, seed=1, n_jobs=1)
    assert_near(result, special.ndtr(-math.log(1.2) / 0.1))


@pytest.mark.parametrize("strength", ["300 - 280 * damage", "where(damage < 0.4, 300, 105)"])
@pytest.mark.parametrize("k", [3e7, 1e9])
def test_a_falling_strength_meets_the_peak_of_a_pass(strength, k):
    curve, processes = SNCurve(3, k), {"M": Record(values=M, step=1)}
    model = Fatigue(stress="M", processes=processes, duration=800, curve=curve, strength=strength)
    times, path = sampled(M, "linear", 800, points=50)

    def broken(count):
        damage = mcsim.rainflow(path[:count]).damage(curve)
        return path[count - 1] >= (300 - 280 * damage if "where" not in strength else 300 if damage < 0.4 else 105)

    weak = first_time(times, lambda count: mcsim.rainflow(path[:count]).damage(curve) >= 0.39)
    time = next(times[count - 1] for count in np.flatnonzero((times >= weak) & (path > 20)) + 1 if broken(count))
    for route in ("auto", "histories"):
        assert 800 * life(dataclasses.replace(model, route=route)) == pytest.approx(time, abs=0.03)


def cubes(stress, period):
    """The sum of S^3 in unit time."""
    cycles = mcsim.rainflow(stress(np.linspace(0, period, 100_001)), "repeat")
    return cycles.counts @ cycles.ranges**3 / period


@pytest.mark.parametrize(
    ("stress", "plain", "period"),
    [
        ("B * sin(2 * pi * t)", lambda b, t: b * np.sin(2 * np.pi * t), 1),
        ("5 * B + cos(t / B + B)", lambda b, t: np.cos(t / b), 2 * np.pi * math.exp(0.2)),
        ("sin(2 * t) + B * sin(3 * t + 1)", lambda b, t: np.sin(2 * t) + b * np.sin(3 * t + 1), 2 * np.pi),
        ("B * (t % 0.7)", lambda b, t: b * (t % 0.7), 0.7),
        ("B * (floor(t) % 2)", lambda b, t: b * (np.floor(t) % 2), 2),
        (
            "M + 50 * B * sin(pi * t / 3)",
            lambda b, t: np.interp(t, range(8), M, period=8) + 50 * b * np.sin(t * np.pi / 3),
            24,
        ),
    ],
)
def test_a_periodic_stress_is_counted_over_a_few_periods(stress, plain, period):
    damage = 1e9 * cubes(lambda t: plain(math.exp(0.2), t), period)
    processes = {"M": Record(values=M, step=1)} if "M" in stress else {}
    model = Fatigue(stress=stress, processes=processes, duration=1e9, curve=SNCurve(3, damage), variables=B)
    assert model.cost < 1e6
    assert life(settled(model), 1) == pytest.approx(1, abs=5e-4)


@pytest.mark.parametrize(
    ("stress", "amplitude"),
    [
        ("B * (1 + t / 1e8) * sin(2 * pi * t)", lambda b, x: b * (1 + x)),
        ("(1 + B * (t / 1e8) ** 2) * sin(2 * pi * t)", lambda b, x: 1 + b * x * x),
        (lambda B, t: B * np.sin(2 * np.pi * t) * np.where(t < 3e7, 2, 1), lambda b, x: b * (2 if x < 0.3 else 1)),
    ],
)
def test_an_amplitude_that_changes_slowly(stress, amplitude):
    """The damage is made critical at 80 % of the life."""
    damage = 1e8 * integrate.quad(lambda x: (2 * amplitude(math.exp(0.2), x)) ** 3, 0, 0.8, points=[0.3])[0]
    model = Fatigue(stress=stress, duration=1e8, curve=SNCurve(3, damage), variables=B)
    assert model.shortcut is not None
    assert life(model, 1) == pytest.approx(0.8, abs=5e-3)
    assert life(settled(model), 1) == pytest.approx(0.8, abs=1.5e-3)


def test_a_stress_that_never_repeats_is_refused_if_it_is_long():
    with pytest.raises(mcsim.ModelError, match="does not repeat"):
        Fatigue(stress="sin(t) + B * sin(sqrt(2) * t)", duration=1e7, curve=CUBIC, variables=B)


SLOW = {"X": GaussianProcess(std=1e-6, correlation={"name": "gaussian", "time": 100})}
ROUGH = {"X": GaussianProcess(std=1e-6, correlation={"name": "exponential", "time": 100})}
RAMP = {"R": Record(values=[0, 0, 1, 0, 0], times=[0, 4, 4.1, 4.2, 10])}


@pytest.mark.parametrize("n", [1, 4.5, 40])
@pytest.mark.parametrize(
    ("stress", "processes", "integral"),
    [
        ("B * sin(2 * pi * t)", {}, lambda n: 10 * special.beta((n + 1) / 2, 0.5) / (2 * math.pi)),
        ("B * t / 10", {}, lambda n: 10 / (n + 1)),
        ("B * t / 10 + X", SLOW, lambda n: 10 / (n + 1)),
        ("B * t / 10 + X", ROUGH, lambda n: 10 / (n + 1)),
        ("B * R + X", SLOW | RAMP, lambda n: 0.2 / (n + 1)),
        ("B * R * R", RAMP, lambda n: 0.2 / (2 * n + 1)),
        ("B * (2 * R - 1)", RAMP, lambda n: 0.1 / (n + 1)),
        ("B * where(t < 0.37, 1, 0) + X", SLOW, lambda n: 0.37),
    ],
)
def test_time_integrals(stress, processes, integral, n):
    rule = {"n": n, "k": integral(n)}
    model = Fatigue(stress=stress, processes=processes, duration=10, time_integral=rule, variables=B)
    sides = [dataclasses.replace(model, critical_damage=share) for share in (0.99, 1.01)]
    assert life(sides[0]) <= 1 < life(sides[1])
    if model.shortcut is not None:
        sides = [settled(dataclasses.replace(model, critical_damage=share)) for share in (0.999, 1.001)]
        assert life(sides[0]) <= 1 < life(sides[1])


@pytest.mark.parametrize("route", ["auto", "histories"])
def test_the_time_of_failure_on_a_ramp(route):
    model = Fatigue(stress="t", duration=10, time_integral={"n": 16, "k": 7.0**17 / 17}, route=route)
    assert life(model) == pytest.approx(0.7, abs=2e-3)


PARIS = {"c": [2e-15, 5e-12], "m": [6, 3], "threshold": 4}


def cycles_to_grow(ranges):
    """From 1 to 20 mm, for cycles of the given ranges in turn."""

    def growth(a):
        k = 1.1 * np.array(ranges) * math.sqrt(math.pi * a)
        return np.sum(np.minimum(2e-15 * k**6, 5e-12 * k**3) * (k >= 4))

    return integrate.quad(lambda a: 1 / growth(a), 0.001, 0.02, limit=400)[0]


@pytest.mark.parametrize("stress", ["B * M", "M + (B - 1) * abs(M - 1)"])
@pytest.mark.parametrize("faster", [1, 1e5])
def test_a_crack_in_two_stages_under_a_record(stress, faster):
    """The smaller cycle passes the threshold on the way."""
    paris = PARIS | {"c": [faster * c for c in PARIS["c"]]}
    passes = cycles_to_grow([100, 40]) / faster
    model = CrackGrowth(stress=stress, processes={"M": Record(values=[0, 100, 0, 40])}, repeats=round(1.5 * passes),
                        initial=0.001, critical=0.02, geometry=1.1, paris=paris, variables=B)  # fmt: skip
    assert life(settled(model)) * round(1.5 * passes) == pytest.approx(passes, rel=3e-3)


def test_a_crack_without_a_critical_depth_breaks_at_its_toughness():
    final = (30 / 100) ** 2 / math.pi
    cycles = 2 * (0.001**-0.5 - final**-0.5) / (1e-7 * (100 * math.sqrt(math.pi)) ** 3)
    model = CrackGrowth(stress="M", processes={"M": Record(values=[0, 100])}, repeats=120, initial=0.001, toughness=30,
                        paris={"c": 1e-7, "m": 3})  # fmt: skip
    assert 120 * life(model) == pytest.approx(cycles, abs=1)


def test_the_routes_of_a_record_agree():
    variables, processes = B | {"S": Normal(40, 20)}, {"M": Record(values=M, step=1)}
    given = {"processes": processes, "duration": 100, "curve": SNCurve(3, 8e8), "variables": variables}
    models = [
        Fatigue(stress="S + B * M", **given),
        Fatigue(stress="max(S + B * M, -1e9)", **given),
        Fatigue(stress="S + B * M", route="histories", **given),
    ]
    results = [mcsim.simulate(each, method="crude", samples=5000, seed=1, n_jobs=1) for each in models]
    assert [result.route for result in results] == ["record", "recounted", "histories"]
    for result in results:
        assert_near(result, results[0].bounds[0].lower)
    assert mcsim.simulate(models[1], method="form").pf == pytest.approx(results[0].bounds[0].lower, rel=0.1)
