"""One law and one sample: standardised, so that no estimate depends on the unit."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mcsim.data.counted import Counted
from mcsim.data.families import FAMILIES, FittingRule, scipy_law
from mcsim.data.likelihood import Peak, minimise
from mcsim.data.lmoments import FROM_LMOMENTS, sample_lmoments
from mcsim.errors import ModelError, choice, number

Parameters = dict[str, Any]  # Floats, or arrays with an entry for each of a batch.

_WHY_NO_PEAK = {
    "gev": "Few, tied or sharply bounded values do this: try the method lmoments, or gumbel",
    "gpd": "Few, tied or sharply bounded values do this: try the method lmoments, or exponential",
    "student": "Data with tails no heavier than a normal law's do this: try normal",
}


class Problem:
    """The data, the law to be fitted to them, and the parameters that are held."""

    def __init__(self, dist: str, sample: Counted, held: Mapping[str, Any]) -> None:
        self.dist = choice("distribution to fit", dist.lower() if isinstance(dist, str) else dist, FAMILIES)
        family = self.family
        for name in held.keys() - family.held.keys():
            allowed = f"holds only {' and '.join(family.held)}" if family.held else "holds no parameter"
            raise ModelError(f"{name} cannot be given: a fit of {self.dist} {allowed}")
        self.held = {name: number(name, held.get(name, default)) for name, default in family.held.items()}
        self.sample, self.data, self.size = sample, sample.values, sample.size
        if self.size < family.least:
            raise ModelError(f"too few values: a fit of {self.dist} needs at least {family.least}, not {self.size}")
        self._check_support()
        self.centre, self.spread = 0.0, 1.0
        shifted = self.standardised(sample.thinned)
        if not 1e-12 * np.abs(shifted).max() < np.ptp(shifted) < 1e150:
            raise ModelError(f"the values have no usable scatter: they run from {self.data.min()} to {self.data.max()}")
        if family.scaling == "ratio":
            self.spread = float(shifted.mean())
        elif family.scaling != "unit" and len(family.parameters) < 3:
            self.centre, self.spread = float(shifted.mean()), float(shifted.std())
        elif family.scaling != "unit":  # A law with a shape may have no moments.
            lower, self.centre, upper = np.quantile(shifted, [0.2, 0.5, 0.8]).tolist()
            self.spread = (upper - lower) / 2 or float(shifted.std())

    @property
    def family(self) -> FittingRule:
        return FAMILIES[self.dist]

    def _check_support(self) -> None:
        if self.family.scaling == "linear":
            return
        low, high = self.held.get("loc", self.held.get("low", 0.0)), self.held.get("high", np.inf)
        least, most = self.data.min(), self.data.max()
        if least < low or most >= high or (least == low and self.dist not in ("gpd", "exponential")):
            span = f"between {low:g} and {high:g}" if "high" in self.held else f"above {low:g}"
            remedy = f"; give {' and '.join(self.held)} to suit them" if self.held else ""
            raise ModelError(f"{self.dist} needs values {span}, but they run from {least:g} to {most:g}{remedy}")

    def standardised(self, values: np.ndarray) -> np.ndarray:
        """`values` on the scale that the family's likelihood is written for."""
        if self.family.scaling == "unit":
            return (values - self.held["low"]) / (self.held["high"] - self.held["low"])
        values = values - self.held.get("loc", 0.0)
        return ((np.log(values) if self.family.scaling == "log" else values) - self.centre) / self.spread

    def cost(self, points: np.ndarray, standardised: np.ndarray | None = None) -> np.ndarray:
        """Minus the log-likelihood, but for a constant, of the data or of a batch of other samples."""
        coordinates = [points[..., [axis]] for axis in range(points.shape[-1])]
        y, weights = self._quadrature if standardised is None else (standardised, 1.0)
        return (weights * self.family.cost(y, *coordinates)).sum(axis=-1)

    @cached_property
    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        return self.sample.quadrature(self.standardised)

    def parameters(self, points: np.ndarray) -> Parameters:
        """The law's parameters at coordinates of shape (..., dimension)."""
        return self._named(self.family.native(self.centre, self.spread, *np.moveaxis(points, -1, 0)))

    def _named(self, values: tuple[np.ndarray, ...]) -> Parameters:
        return dict(zip(self.family.parameters, values, strict=True)) | self.held

    def law(self, parameters: Parameters) -> Any:
        """SciPy's frozen law."""
        return scipy_law(self.dist, parameters)

    @cached_property
    def peak(self) -> Peak:
        """The likelihood's maximum."""
        starts = self.family.starts(self.standardised(self.sample.thinned))
        peak = Peak.find(self.cost, np.array(starts), self.size)
        if peak is None:
            why = _WHY_NO_PEAK.get(self.dist, "Check the data for outliers, or try another law")
            raise ModelError(f"the fit of {self.dist} does not converge: its likelihood has no maximum. {why}")
        return peak

    def estimate(self, method: str, samples: np.ndarray | None = None) -> Parameters:
        """The parameters from the data or, as arrays, from a batch of other samples (NaN where a fit fails)."""
        values, counts = self.sample.ordered if samples is None else (np.sort(samples), np.ones(samples.shape[-1]))
        with np.errstate(all="ignore"):
            if method == "lmoments":
                moments = sample_lmoments(values - self.held.get("loc", 0.0), counts)
                return self._named(FROM_LMOMENTS[self.dist](*moments))
            if self.dist == "uniform":
                return self._named((values.min(axis=-1), values.max(axis=-1)))
            if samples is None:
                return self.parameters(self.peak.best)
            y = self.standardised(samples)
            starts = np.tile(self.peak.best, (len(y), 1))
            for row in np.flatnonzero(~np.isfinite(self.cost(starts, y))):
                starts[row] = self.family.starts(y[row])[0]
            points, _, converged = minimise(lambda points: self.cost(points, y), starts, y.shape[1])
            return self.parameters(np.where(converged[:, None], points, np.nan))
