"""One-sided spectral densities in Hz."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import ModelError, choice, positive
from mcsim.expressions.graph import Expr, as_expr, evaluate, inputs_of, symbol
from mcsim.expressions.quantity import Quantity, Scope, to_constant, to_graph
from mcsim.heartbeat import heartbeat
from mcsim.processes.base import curve, positive_parameter

#: The parameters of each named spectrum.
_NAMED = {
    "jonswap": ("hs", "tp", "gamma", "cutoff"),
    "pierson_moskowitz": ("hs", "tp", "cutoff"),
    "davenport": ("speed", "length", "drag", "cutoff"),
    "kaimal": ("speed", "length", "cutoff"),
}
_PARAMETERS = ("hz", "density", "hs", "tp", "gamma", "speed", "length", "drag", "cutoff")
# Waves are cut off at this multiple of the peak frequency, which keeps 99 % of the second moment.
_WAVE_CUTOFF = 10.0
_POINTS = 4001
MAX_SPECTRUM_POINTS = 5_000_000


@dataclass(frozen=True, eq=False)
class Shape:
    """A density that is straight between points. Its frequencies are in units of `pace` Hz."""

    hz: Floats
    density: Floats
    pace: Expr
    #: The standard deviation that the spectrum implies, if it implies one.
    std: Expr | None = None

    def moment(self, order: int) -> float:
        """The mean of frequency^order, weighted by the density; exact up to order 8."""
        heartbeat()
        nodes, weights = np.polynomial.legendre.leggauss(5)
        part = (nodes[:, None] + 1) / 2
        mass = weights[:, None] * np.diff(self.hz) * (self.density[:-1] + part * np.diff(self.density))
        return float((mass * (self.hz[:-1] + part * np.diff(self.hz)) ** order).sum() / mass.sum())

    def share_below(self, frequencies: Floats) -> Floats:
        """The part of the variance below each frequency."""
        heartbeat()
        areas = np.append(0.0, np.cumsum(np.diff(self.hz) * (self.density[1:] + self.density[:-1]) / 2))
        inside = np.clip(frequencies, self.hz[0], self.hz[-1])
        k = np.minimum(np.searchsorted(self.hz, inside, side="right") - 1, len(self.hz) - 2)
        width, beyond = np.diff(self.hz)[k], inside - self.hz[k]
        slope = np.diff(self.density)[k] / np.where(width > 0, width, 1.0)
        return (areas[k] + beyond * (self.density[k] + slope * beyond / 2)) / areas[-1]


@dataclass(frozen=True, kw_only=True, eq=False)
class Spectrum:
    """A one-sided density against frequency f in Hz: the points `hz` and `density`, straight between, or a `name`.

    "jonswap" (`hs`, `tp`, `gamma` = 3.3) and "pierson_moskowitz" (`hs`, `tp`) have the standard deviation hs / 4.
    With x = f `length` / `speed`, "kaimal" goes as (1 + 6 x)^(-5/3) and "davenport" as x (1 + x^2)^(-4/3);
    the latter has the variance 6 `drag` speed^2, and a length of 1200 by default. The density is zero above `cutoff`,
    which is 10 / tp by default for waves. Wind needs one, since its peaks grow without limit as the cutoff rises.
    """

    name: str | None = None
    hz: Any = None
    density: Any = None
    hs: Quantity | None = None
    tp: Quantity | None = None
    gamma: Quantity | None = None
    speed: Quantity | None = None
    length: Quantity | None = None
    drag: Quantity | None = None
    cutoff: Quantity | None = None

    def __post_init__(self) -> None:
        allowed = ("hz", "density") if self.name is None else _NAMED[choice("spectrum", self.name, _NAMED)]
        for key in _PARAMETERS:
            if getattr(self, key) is not None and key not in allowed:
                raise ModelError(f"{key} has no use in {self._label}, which takes {', '.join(allowed)}")
        if self.name is None:
            self._points()

    @property
    def _label(self) -> str:
        return f"the {self.name} spectrum" if self.name else "a spectrum without a name"

    def _need(self, key: str) -> Any:
        if getattr(self, key) is None:
            raise ModelError(f"{self._label} needs {key}")
        return getattr(self, key)

    def shape(self, scope: Scope) -> Shape:
        if self.name is None:
            return self._points()
        return self._wind(scope) if self.name in ("davenport", "kaimal") else self._waves(scope)

    def _points(self) -> Shape:
        hz, density = curve("hz", self._need("hz"), "density", self._need("density"), MAX_SPECTRUM_POINTS)
        if hz[0] < 0:
            raise ModelError(f"hz must not be negative, as {hz[0]:g} is: the spectrum is one-sided")
        if (density < 0).any():
            at = np.argmax(density < 0)
            raise ModelError(f"density must not be negative, but it is {density[at]:g} at {hz[at]:g} Hz")
        variance = np.trapezoid(density, hz)
        if not 0 < variance < np.inf:
            raise ModelError(f"the area under density must be positive and finite, not {variance:g}")
        return Shape(hz / hz[-1], density / density.max(), as_expr(hz[-1]), as_expr(np.sqrt(variance)))

    def _top(self, pace: Expr, scope: Scope) -> float:
        """The cutoff in units of `pace`. One that is random is taken where the variables are at their medians."""
        ratio = positive_parameter("cutoff", self.cutoff, scope) / pace  # type: ignore[arg-type]
        return positive("cutoff", float(evaluate(ratio, dict.fromkeys(inputs_of(ratio), 0.0))))

    def _waves(self, scope: Scope) -> Shape:
        pace = 1 / positive_parameter("tp", self._need("tp"), scope)
        default = 3.3 if self.name == "jonswap" else 1.0
        gamma = positive("gamma", default if self.gamma is None else to_constant("gamma", self.gamma, scope))
        top = _WAVE_CUTOFF if self.cutoff is None else self._top(pace, scope)
        if top <= 1:
            raise ModelError("cutoff must lie above the peak frequency, 1 / tp")
        x = np.geomspace(0.4, top, _POINTS)
        peak = gamma ** np.exp(-0.5 * ((x - 1) / np.where(x < 1, 0.07, 0.09)) ** 2)
        std = None if self.hs is None else positive_parameter("hs", self.hs, scope) / 4
        return Shape(x, x**-5 * np.exp(-1.25 * x**-4) * peak, pace, std)

    def _wind(self, scope: Scope) -> Shape:
        speed = positive_parameter("speed", self._need("speed"), scope)
        length = 1200.0 if self.name == "davenport" and self.length is None else self._need("length")
        pace = speed / positive_parameter("length", length, scope)
        if self.cutoff is None:
            raise ModelError(f"{self._label} needs cutoff, the highest frequency in Hz that loads the structure")
        top = self._top(pace, scope)
        x = np.append(0.0, np.geomspace(min(top, 1.0) * 1e-3, top, _POINTS))
        if self.name == "kaimal":
            return Shape(x, (1 + 6 * x) ** (-5 / 3), pace)
        kept = 1 - (1 + top**2) ** (-1 / 3)
        std = None if self.drag is None else speed * (6 * kept * positive_parameter("drag", self.drag, scope)) ** 0.5
        return Shape(x, x * (1 + x * x) ** (-4 / 3), pace, std)


def shape_of_correlation(function: Callable[..., Any] | str, scope: Scope) -> Shape:
    """The spectrum of a smooth correlation, given as an expression of `lag`, by a cosine transform."""
    graph = to_graph("correlation", function, {**scope, "lag": symbol("lag")})
    if inputs_of(graph) != {"lag"}:
        raise ModelError("correlation must depend on lag, and on no random variable")
    lags = np.geomspace(1e-12, 1e12, 24 * 200)
    values = evaluate(graph, {"lag": lags})
    if not np.all(np.abs(values) <= 1 + 1e-9) or values[0] < 1 - 1e-4 or abs(values[-200:]).max() > 1e-5:
        raise ModelError("correlation must be 1 at a lag of 0, stay between -1 and 1, and die away")
    near = lags[np.argmax(values < 0.99)]
    if 1 - evaluate(graph, {"lag": near / 64}) > 0.01 / 64**1.9:
        raise ModelError(
            'correlation has a corner at a lag of 0: use name = "exponential" or "damped_cosine", or a sum of such'
        )
    step = near / 4
    count = int(min(8 * lags[np.flatnonzero(np.abs(values) > 1e-5)[-1]] / step, 1 << 20)) + 1024
    sampled = evaluate(graph, {"lag": np.maximum(step * np.arange(count + 1), 1e-9 * step)})
    density = np.fft.hfft(sampled * np.cos(np.linspace(0, np.pi / 2, count + 1) ** 4 / (np.pi / 2) ** 3))[:count]
    if -density[density < 0].sum() > 0.01 * density.sum():
        raise ModelError("correlation is not one that a process can have: its spectrum is negative in places")
    density[density < 1e-9 * density.max()] = 0.0
    last = int(np.searchsorted(np.cumsum(density), (1 - 1e-7) * density.sum())) + 2
    return Shape(np.arange(count)[:last] / (2 * count), density[:last], as_expr(1 / step))
