"""Fragility curves, and the numbers of a model that can vary."""

import dataclasses

import numpy as np
import pytest
from scipy import special

import mcsim
from support import CASES, ROOT, reference

RUN = {"seed": 1, "n_jobs": 1}
R_MINUS_S = mcsim.load(CASES / "limit_states/r_minus_s.toml")


def exact(mean):
    return special.ndtr((2 - np.asarray(mean)) / 2**0.5)


def test_curve_is_right_from_near_certain_to_very_rare():
    means = np.arange(-3, 13, 1.5)
    curve = mcsim.sweep(R_MINUS_S, "R.mean", means, target_cov=0.02, **RUN)
    assert (curve.common_numbers, curve.status, curve.warnings) == ("samples", "converged", ())
    assert curve.pf[-1] < 1e-12
    assert np.all(np.abs(curve.pf - exact(means)) < 4 * np.array(curve.std_error))
    assert np.all(np.array(curve.std_error) <= 0.02 * np.array(curve.pf))


@pytest.mark.parametrize("start", [4, 10], ids=["common", "rare"])
def test_curve_is_smooth_far_below_its_error(start):
    means = start + 0.002 * np.arange(12)
    curve = mcsim.sweep(R_MINUS_S, "R.mean", means, target_cov=0.03, **RUN)
    assert np.all(np.diff(curve.pf) <= 0) and curve.pf[-1] < curve.pf[0]
    errors = curve.pf / exact(means) - 1
    assert np.std(np.diff(errors)) < 0.25 * curve.std_error[0] / curve.pf[0]


def test_each_point_finds_its_own_failure_region():
    model = mcsim.LimitState(
        {"a": "6 + c - X", "b": "6 - c - Y"}, {"c": 0, "X": mcsim.Normal(0, 1), "Y": mcsim.Normal(0, 1)}
    )
    curve = mcsim.sweep(model, "c", [-2, 2, 0], target_cov=0.03, **RUN)
    c = np.array(curve.values)
    assert np.all(np.abs(curve.pf - special.ndtr(-6 - c) - special.ndtr(c - 6)) < 4 * np.array(curve.std_error))


def test_ends_of_a_bounded_curve():
    model = mcsim.LimitState("a - X", {"a": 1, "X": mcsim.Uniform(low=0, high=1)})
    curve = mcsim.sweep(model, "a", [-1, 0.9999, 2], target_cov=0.05, **RUN)
    assert curve.pf[0] == 1 and curve.pf[2] == 0 < curve.high[2]
    assert curve.to_dict()["beta"][::2] == [None, None]
    assert curve.warnings[0].startswith("with a = 2: no failure was seen")


def test_workers_do_not_change_the_curve():
    one, two = (mcsim.sweep(R_MINUS_S, "R.mean", [3, 9], seed=5, n_jobs=jobs) for jobs in (1, 2))
    assert one == two


def test_methods_that_cannot_share_samples_say_so():
    curve = mcsim.sweep(R_MINUS_S, "R.mean", [6, 8], method="subset", target_cov=0.1, **RUN)
    assert curve.common_numbers == "seed"
    assert np.all(np.abs(curve.pf - exact([6, 8])) < 4 * np.array(curve.std_error))
    assert mcsim.sweep(R_MINUS_S, "R.mean", [6, 8], method="form").pf == pytest.approx(exact([6, 8]), rel=1e-4)


@pytest.mark.parametrize(
    ("case", "name", "values"),
    [("fatigue/constant_range", "ranges", [100, 80]), ("fatigue/crack_growth", "paris.m", [2.88, 2.8])],
)
def test_settings_of_a_model_can_vary(case, name, values):
    curve = mcsim.sweep(mcsim.load(CASES / f"{case}.toml"), name, values, target_cov=0.03, **RUN)
    pf, error = reference(case)
    assert abs(curve.pf[0] - pf) < 4 * np.hypot(error, curve.std_error[0])
    assert curve.pf[1] < curve.pf[0] / 2


def test_constants_carry_through_to_what_depends_on_them():
    variables = {"area": 1, "half": "area / 2", "R": mcsim.Normal("2 * half", 1), "S": mcsim.Normal(2, 1)}
    curve = mcsim.sweep(mcsim.LimitState("R - S", variables), "area", [5, 7], method="form")
    assert curve.pf == pytest.approx(exact([5, 7]), rel=1e-4)


def test_a_fitted_parameter_can_vary():
    model = dataclasses.replace(R_MINUS_S, variables={**R_MINUS_S.variables, "R": mcsim.Fitted("normal", [3, 5] * 9)})
    assert mcsim.sweep(model, "R.mean", [7], method="form").pf[0] == pytest.approx(exact(7), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "values", "options", "message"),
    [
        ("spam", [1], {}, "did you mean 'span'"),
        ("fy", [1], {}, "vary one of fy.mean, fy.cov"),
        ("fy.std", [1], {}, "only a parameter that the model gives"),
        ("q", [1], {}, "must not be random"),
        ("span.mean", [1], {}, "there is no 'mean'"),
        ("fy.cov", [0.1, -1], {}, "with fy.cov = -1: cov must be positive"),
        ("span", [], {}, "1 to 1,000 values"),
        ("span", 3, {}, "list of numbers"),
        ("span", [np.nan], {}, "finite"),
        ("span", [6], {"sensitivities": True}, "would ignore"),
        ("span", [6], {"sample": 5}, "did you mean 'samples'"),
    ],
)
def test_bad_input(name, values, options, message):
    with pytest.raises(mcsim.ModelError, match=message):
        mcsim.sweep(mcsim.load(ROOT / "examples/beam.toml"), name, values, **options)
