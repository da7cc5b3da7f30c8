"""Gaussian loads: stationary ones, and the response of an oscillator."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mcsim.errors import ModelError, brief, choice, located
from mcsim.expressions.graph import Expr, apply, as_expr, maximum, minimum, where
from mcsim.expressions.quantity import Quantity, Scope, to_graph
from mcsim.files.keys import Section
from mcsim.processes.base import Process, Source, SourceLayout, positive_parameter, unsigned_parameter
from mcsim.processes.spectrum import Shape, Spectrum, shape_of_correlation
from mcsim.processes.synthesis import longest_step, spectral_layout
from mcsim_kernels.histories import layout

_CORRELATIONS = {
    "exponential": ("time",),
    "damped_cosine": ("time", "hz"),
    "gaussian": ("time",),
    "matern32": ("time",),
}
# Radians a step for a rough process. A bridge ignores the pull to the mean, which lowers pf by (level * angle)^2 / 12.
_ROUGH_ANGLE = 0.025
# Radians a step for an oscillator; and the most variance, over the process's own, that the noise within a step may
# add to its mean path.
_OSCILLATOR_ANGLE, _UNRESOLVED = 0.5, 5e-5
# The most zeta times that angle. The mean path lacks some velocity, and so 2 zeta angle / 15 of the crossings.
_DAMPED_ANGLE = 0.025


@dataclass(frozen=True, kw_only=True, eq=False)
class GaussianProcess(Process):
    """A stationary Gaussian process, from a `spectrum` or a `correlation`. `std` rescales a spectrum.

    `correlation` is an expression of `lag` that is smooth at 0, or a dict with a `name` and a `time`. With
    s = lag / time, the names are "exponential", exp(-s); "damped_cosine", exp(-s) cos(2 pi `hz` lag);
    "gaussian", exp(-s^2); and "matern32", (1 + s) exp(-s).
    """

    type = "gaussian"
    mean: Quantity = 0.0
    std: Quantity | None = None
    spectrum: Spectrum | Mapping[str, Any] | None = None
    correlation: Mapping[str, Any] | str | Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if (self.spectrum is None) == (self.correlation is None):
            raise ModelError("give either spectrum or correlation")
        if isinstance(self.spectrum, Mapping):
            object.__setattr__(self, "spectrum", Section(dict(self.spectrum), "spectrum", Path()).build(Spectrum))
        if not isinstance(self.spectrum, Spectrum | None):
            raise ModelError(f"spectrum must be a table of hz and density, or of a name, not {brief(self.spectrum)}")

    def source(self, scope: Scope) -> Source:
        mean, shape = to_graph("mean", self.mean, scope), self._shape(scope)
        std = self._std(shape, scope)
        if shape is not None:
            first, second = shape.moment(1), shape.moment(2)
            return Source(
                kind=layout.SPECTRAL,
                lay_out=lambda setting: spectral_layout(setting, shape, mean, std),
                step=longest_step(shape) / shape.pace,
                mean=mean,
                std=std,
                frequency=2 * math.pi * math.sqrt(second) * shape.pace,
                bandwidth=as_expr(math.sqrt(max(1 - first**2 / second, 0.0))),
            )
        name, time, hz = self._named_correlation(scope)
        if name == "matern32":
            return _oscillator(mean, std, 1 / time, as_expr(1.0), stationary=True)
        return Source(
            kind=layout.MARKOV,
            lay_out=lambda _: SourceLayout((mean, std, time, 2 * math.pi * hz)),
            step=_ROUGH_ANGLE / apply("sqrt", time**-2 + (2 * math.pi * hz) ** 2),
            mean=mean,
            std=std,
            volatility=std * (2 / time) ** 0.5,
        )

    def moments(self, scope: Scope, orders: Sequence[int] = (0, 1, 2, 4)) -> list[Expr] | None:
        """The integrals of f^order times the density, f in Hz, as graphs; None if the fourth is infinite."""
        shape = self._shape(scope)
        if shape is None:
            return None
        variance = self._std(shape, scope) ** 2
        return [variance * shape.moment(order) * (shape.pace**order if order else 1.0) for order in orders]

    def _std(self, shape: Shape | None, scope: Scope) -> Expr:
        if self.std is not None:
            return unsigned_parameter("std", self.std, scope)
        if shape is None or shape.std is None:
            raise ModelError("std is missing")
        return shape.std

    def _shape(self, scope: Scope) -> Shape | None:
        if isinstance(self.spectrum, Spectrum):
            with located("spectrum"):
                return self.spectrum.shape(scope)
        if not isinstance(self.correlation, Mapping):
            return shape_of_correlation(self.correlation, scope)  # type: ignore[arg-type]
        name, time, _ = self._named_correlation(scope)
        hz = np.linspace(0, 1.5, 3001)
        return Shape(hz, np.exp(-((math.pi * hz) ** 2)), 1 / time) if name == "gaussian" else None

    def _named_correlation(self, scope: Scope) -> tuple[str, Expr, Expr]:
        table = Section(dict(self.correlation), "", Path())  # type: ignore[arg-type]
        with located("correlation"):
            name = choice("correlation", table.need("name"), _CORRELATIONS)
            table.allow("name", *_CORRELATIONS[name])
            hz = unsigned_parameter("hz", table.need("hz") if name == "damped_cosine" else 0.0, scope)
            return name, positive_parameter("time", table.need("time"), scope), hz


@dataclass(frozen=True, kw_only=True, eq=False)
class Oscillator(Process):
    """x in x'' + 2 zeta omega x' + omega^2 x = white noise of two-sided density `s0` per rad/s.

    It is "stationary" from the `start`, with the variance pi s0 / (2 zeta omega^3), or begins at "rest".
    """

    type = "oscillator"
    omega: Quantity
    zeta: Quantity
    s0: Quantity
    start: str = "stationary"

    def source(self, scope: Scope) -> Source:
        omega, zeta = positive_parameter("omega", self.omega, scope), positive_parameter("zeta", self.zeta, scope)
        std = (math.pi * unsigned_parameter("s0", self.s0, scope) / (2 * zeta * omega**3)) ** 0.5
        stationary = choice("start", self.start, ("stationary", "rest")) == "stationary"
        return _oscillator(as_expr(0.0), std, omega, zeta, stationary=stationary)


def _oscillator(mean: Expr, std: Expr, omega: Expr, zeta: Expr, *, stationary: bool) -> Source:
    # From rest the variance is still small, so the noise within a step counts as it would under more damping.
    damping = zeta if stationary else maximum(zeta, 0.02)
    angle = minimum(_OSCILLATOR_ANGLE, (48 * _UNRESOLVED / damping) ** (1 / 3), _DAMPED_ANGLE / zeta)
    root = apply("sqrt", abs(1 - zeta**2) + 1e-12)
    first_moment = 2 / math.pi * where(zeta < 1, apply("arctan2", root, zeta), apply("log", zeta + root)) / root
    return Source(
        kind=layout.OSCILLATOR,
        lay_out=lambda _: SourceLayout((mean, std, omega, zeta, as_expr(float(stationary)))),
        step=angle / omega,
        mean=mean,
        std=std,
        frequency=omega,
        damping=zeta,
        bandwidth=apply("sqrt", maximum(1 - first_moment**2, 0.0)),
    )
