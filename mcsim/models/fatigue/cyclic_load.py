"""A load as a spectrum of cycles, however it was given."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from mcsim.arrays import Floats
from mcsim.expressions.formulas import (
    ONE,
    ZERO,
    Point,
    at_medians,
    exp,
    value_at,
)
from mcsim.expressions.graph import Expr, as_expr, maximum, minimum, where
from mcsim.models.fatigue.power_law import PowerLaw
from mcsim.models.fatigue.spectra import (
    RangeSpectrum,
)
from mcsim.models.fatigue.sums import Moments, exact_excess, fitted_excess, shape_directions, tabulated_excess
from mcsim.variables.law import Law

# Beyond this cov or this skewness a sum is too far from its fitted law to start a run with that.
_WIDE, _LOPSIDED = 0.05, 0.5
NO_GAP = as_expr(-math.inf)


@dataclass(frozen=True, eq=False)
class CyclicLoad:
    spectrum: RangeSpectrum
    #: The route that the result names, and a line that explains it.
    route: str
    note: str
    #: The highest stress, or the law of each cycle's peak; None if the load does not tell.
    peak: Expr | Law | None = None
    #: The number of cycles, if they are independent draws.
    draws: Expr | None = None
    #: For a process: the damage sum's second and third cumulants, over the sums of damage^2 and damage^3.
    cumulants: tuple[float, float] | None = None
    #: Whether the cycles are independent, and their number follows Poisson's law.
    poisson: bool = False
    #: Where in u the law of a sum of independent cycles must be most exact.
    anchor: Point = field(default_factory=dict)
    #: The relative standard error of a mean damage that was itself simulated.
    error: float = 0.0
    warnings: tuple[str, ...] = ()
    #: What the load only approximates, such as "the classes of cycles". Its maker honours the model's `fineness`.
    shortcut: str | None = None

    @property
    def is_independent(self) -> bool:
        """Whether the damage is a sum of independent terms, whose law can be found exactly."""
        return self.draws is not None or self.poisson

    @property
    def scatters(self) -> bool:
        """Whether the damage sum is still random once the variables are drawn."""
        return self.is_independent or self.cumulants is not None

    def log_gap(self, law: PowerLaw, log_scale: Expr = ZERO) -> Expr:
        """By how much the largest range falls short of the law's threshold; -inf if it cannot."""
        gap = law.starts[0] - log_scale - self.spectrum.log_largest - 1e-12 if law.has_threshold else NO_GAP
        return NO_GAP if gap.is_constant and gap.value <= 0 else gap

    def lifted(self, law: PowerLaw, log_scale: Expr = ZERO) -> Expr:
        """The scale, raised a little past the threshold if it falls short: an endless life would not guide a search."""
        gap = self.log_gap(law, log_scale)
        return log_scale + where(gap > 0, gap + 0.02, 0.0)

    def moments(self, law: PowerLaw, log_scale: Expr = ZERO) -> Moments:
        """Of the damage sum over the life, given the variables."""
        first, second, third = (self.spectrum.log_sum(law.power(order), log_scale) for order in (1, 2, 3))
        # Over the mean's square and cube. The caps act only where next to no damage is to be expected.
        squares, cubes = exp(minimum(second - 2 * first, 100.0)), exp(minimum(third - 3 * first, 200.0))
        if self.draws is None:
            factors = self.cumulants or (1.0, 1.0)
            return Moments(factors[0] * squares, factors[1] * cubes)
        share = ONE / maximum(self.draws, 1.0)
        return Moments(squares - share, cubes - 3 * squares * share + 2 * share * share)

    def cov_and_skew(self, law: PowerLaw, log_scale: Expr = ZERO) -> tuple[Expr, Expr]:
        return self.moments(law, log_scale).cov_and_skew

    def shapes(self, law: PowerLaw, log_scale: Expr) -> int:
        """In how many ways the variables change the law of a sum of independent cycles."""
        return len(shape_directions(self.moments(law, log_scale), self.anchor)) if self.is_independent else 0

    def excess(self, law: PowerLaw, log_scale: Expr, fineness: int) -> Expr:
        """By what fraction the life's damage exceeds its mean."""
        if not self.scatters:
            return ZERO

        def exact(point: Point, normals: Floats) -> Floats:
            ranges, counts = self.spectrum.typical(point)
            terms = law.median_rates(ranges * value_at(exp(log_scale), point), point)
            if (
                self.draws is not None
                and (harmless := value_at(self.draws, point) - counts.sum()) > 1e-5 * counts.sum()
            ):
                terms, counts = np.append(terms, 0.0), np.append(counts, harmless)
            return exact_excess(terms, counts, normals, poisson=self.poisson)

        moments = self.moments(law, log_scale)
        cov, skew = map(at_medians, moments.cov_and_skew)
        level = fineness if cov > _WIDE or skew > _LOPSIDED else fineness - 1
        if self.is_independent and level >= 0:
            excess = tabulated_excess(moments, exact, self.anchor, level)
        else:
            excess = fitted_excess(moments)
        return where(self.log_gap(law, log_scale) > 0, 0.0, excess)
