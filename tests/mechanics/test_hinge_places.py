"""Hinges within members lie on a grid: its error, against closed forms."""

import numpy as np
import pytest
from scipy.special import ndtr

import mcsim
from mcsim import Load, Normal
from models.frames.builders import beam
from support import assert_near

PROPPED = ("fixed", "roller")
RATIOS = np.append(0, np.geomspace(1e-9, 10, 400))  # of the sagging strength to the hogging one
LOADS = {"line": (Load(member=(0, 1), qy=-1), 2), "moving": (Load(along=(0, 1), fy=-1), 1)}


def collapse_load(sagging):
    """Of a moving load on a propped cantilever of unit length and hogging strength; twice that if it is spread."""
    return (np.sqrt(1 + sagging) + np.sqrt(sagging)) ** 2


@pytest.mark.parametrize("kind", LOADS)
def test_the_error_is_small_wherever_the_hinge_lies_and_falls_to_a_quarter(kind):
    load, multiple = LOADS[kind]
    frame = beam([1], PROPPED, [load], variables={"M": 1}, mp="M", mp_hogging=1)
    for most in (3e-4, 3e-4 / 4, 3e-4 / 16):
        errors = frame.load_factor({"M": RATIOS}) / (multiple * collapse_load(RATIOS)) - 1
        assert -1e-9 < errors.min() <= errors.max() < most
        frame = frame.refined()


def test_screening_passes_no_sample_that_fails():
    variables = {"X": Normal(mean=0, std=1), "E": Normal(mean=0, std=1), "M": "exp(3 * X - 7)"}
    load = Load(member=(0, 1), qy="-2 * (sqrt(1 + M) + sqrt(M))**2 * (1 + 0.002 * E)")
    frame = beam([1], PROPPED, [load], variables=variables, mp="M", mp_hogging=1)
    u = np.random.default_rng(1).normal(size=(2, 5000))
    failed, _ = frame.assess(u)
    assert np.array_equal(failed, frame.margins(u) <= 0)
    assert failed[0.002 * u[1] > 3e-4].all() and not failed[u[1] < 0].any()


@pytest.mark.parametrize("kind", LOADS)
@pytest.mark.parametrize(("cov", "checked"), [(0.3, False), (0.02, True)])
def test_a_run_refines_the_grid_where_it_matters(kind, cov, checked):
    mean = LOADS[kind][1] * collapse_load(0) / (1 + 2 * cov)
    load = Load(member=(0, 1), qy="-w") if kind == "line" else Load(along=(0, 1), fy="-w")
    frame = beam([1], PROPPED, [load], variables={"w": Normal(mean=mean, cov=cov)}, mp=0, mp_hogging=1)
    assert frame.shortcut is not None or not checked
    assert_near(mcsim.simulate(frame, method="crude", target_cov=0.02, seed=1, n_jobs=1), ndtr(-2))


def test_an_ordinary_beam_is_not_built_twice():
    variables = {"M": mcsim.LogNormal(mean=150, cov=0.1), "w": mcsim.Gumbel(mean=20, cov=0.25)}
    assert beam([6], PROPPED, [Load(member=(0, 1), qy="-w")], variables=variables, mp="M").shortcut is None
