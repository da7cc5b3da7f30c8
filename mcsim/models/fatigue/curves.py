"""S-N curves and mean-stress corrections."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcsim.arrays import Flags, Floats
from mcsim.errors import ModelError, at_most, brief, choice, unknown
from mcsim.expressions.formulas import ZERO, at_medians, listed, log_of, positive_quantity, size_quantity
from mcsim.expressions.graph import Expr, as_expr, evaluate, maximum, symbol, where
from mcsim.expressions.quantity import Quantity, Scope, positive_graph, required, to_graph
from mcsim.files.keys import Section
from mcsim.models.fatigue.power_law import FEWER_POINTS, MAX_PIECES, NO_THRESHOLD, PowerLaw
from mcsim.variables.empirical import finite_vector
from mcsim_kernels.fatigue.lives import LEAST_RESERVE

#: The input for the normal number of a curve's own scatter.
SCATTER_INPUT = "u[curve scatter]"

MAX_TABLE_POINTS = 1_000_000
# A table of more points than this keeps only those that it takes to give each N to within this part.
_LONG_TABLE, _THINNING_ERROR = 500, 1e-5

_EUROCODE, _DNV = "EN 1993-1-9", "DNV-RP-C203"
_EUROCODE_CATEGORIES = ("160", "140", "125", "112", "100", "90", "80", "71", "63", "56", "50", "45", "40", "36")
# In air, 2016 edition: the first slope, and log10 k before and after 1e7 cycles.
_DNV_CLASSES = {
    "B1": (4, 15.117, 17.146),
    "B2": (4, 14.885, 16.856),
    "C": (3, 12.592, 16.320),
    "C1": (3, 12.449, 16.081),
    "C2": (3, 12.301, 15.835),
    "D": (3, 12.164, 15.606),
    "E": (3, 12.010, 15.350),
    "F": (3, 11.855, 15.091),
    "F1": (3, 11.699, 14.832),
    "F3": (3, 11.546, 14.576),
    "G": (3, 11.398, 14.330),
    "W1": (3, 11.261, 14.101),
    "W2": (3, 11.107, 13.845),
    "W3": (3, 10.970, 13.617),
}
_FORMS = (("m", "k", "knees"), ("ranges", "cycles"), ("standard", "category"))
_LN10 = math.log(10)


@dataclass(frozen=True, repr=False, eq=False)
class SNCurve:
    """The cycles N that a detail endures at a stress range S (not an amplitude), in one of three forms.

    - N = k S^-m. For several slopes list `m` from the highest range down, with the cycles at the `knees`.
    - A table of `ranges` and `cycles`: straight between the points in log-log axes, and straight on past the ends.
    - A `standard`, "EN 1993-1-9" or "DNV-RP-C203", and its `category` or class. These are in MPa.

    Ranges below `cutoff`, or below the range that lasts `cutoff_cycles`, do no damage. Last, log10 N is raised by
    `shift` and by a normal number of standard deviation `scatter`, drawn once a detail; knees keep their ranges.
    """

    m: Quantity | Sequence[Quantity] | None = None
    k: Quantity | None = None
    _: KW_ONLY
    knees: Quantity | Sequence[Quantity] | None = None
    ranges: ArrayLike | None = None
    cycles: ArrayLike | None = None
    standard: str | None = None
    category: str | float | None = None
    cutoff: Quantity | None = None
    cutoff_cycles: Quantity | None = None
    shift: Quantity | None = None
    scatter: Quantity | None = None

    def __post_init__(self) -> None:
        given = self._given()
        forms = [form for form in _FORMS if given.keys() & set(form)]
        if len(forms) != 1:
            raise ModelError("a curve takes m and k, or ranges and cycles, or a standard and its category: one of them")
        for name in forms[0][:2]:
            if name not in given:
                raise ModelError(f"{name} is missing: this curve takes {' and '.join(forms[0][:2])}")
        if self.cutoff is not None and self.cutoff_cycles is not None:
            raise ModelError("give cutoff or cutoff_cycles, not both")
        at_most(MAX_TABLE_POINTS, len(listed("ranges", given.get("ranges", 0))), "points in a table", FEWER_POINTS)
        at_most(MAX_PIECES, len(listed("m", given.get("m", 0))), "slopes in a curve", "give it as a table")
        quantities = [each for name in given.keys() - set(_FORMS[2]) for each in listed(name, given[name])]
        if not any(isinstance(each, str | Expr) or callable(each) for each in quantities):
            self.law({})

    def endurance(self, ranges: ArrayLike) -> Any:
        """N at each range: infinite below the cut-off, and the median if the curve has scatter."""
        ranges = np.asarray(ranges, dtype=float)
        if not np.all(ranges >= 0):
            raise ModelError("ranges must be numbers of zero or more")
        with np.errstate(divide="ignore"):
            return 1 / self.law({}).median_rates(ranges)

    def law(self, scope: Scope) -> PowerLaw:
        """The damage of one cycle, 1 / N."""
        if self.standard is not None:
            law = _standard_law(self.standard, self.category)
        else:
            law = self._sloped_law(scope) if self.m is not None else _table_law(self.ranges, self.cycles)
        if self.cutoff is not None:
            law = law.above(log_of(size_quantity("cutoff", self.cutoff, scope)))
        elif self.cutoff_cycles is not None:
            law = law.above(_range_lasting(law, log_of(positive_quantity("cutoff_cycles", self.cutoff_cycles, scope))))
        shift = ZERO if self.shift is None else to_graph("shift", self.shift, scope)
        if self.scatter is not None:
            scatter = to_graph("scatter", self.scatter, scope)
            shift += required(scatter, scatter >= 0, "scatter must be zero or more") * symbol(SCATTER_INPUT)
        return dataclasses.replace(law, log_factor=law.log_factor - _LN10 * shift)

    def _sloped_law(self, scope: Scope) -> PowerLaw:
        assert self.k is not None
        slopes = read_slopes(self.m, scope)
        knees = [] if self.knees is None else listed("knees", self.knees)
        if len(knees) != len(slopes) - 1:
            raise ModelError(
                f"{len(slopes)} slope(s) need {len(slopes) - 1} knees, the cycles where they meet, not {len(knees)}"
            )
        log_knees = [log_of(positive_quantity("knees", knee, scope)) for knee in knees]
        if np.any(np.diff([at_medians(knee) for knee in log_knees]) <= 0):
            raise ModelError(f"knees must be in order of rising cycles, not {brief(knees)}")
        return _joined(slopes, log_of(positive_quantity("k", self.k, scope)), log_knees)

    def _given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def __repr__(self) -> str:
        return f"SNCurve({', '.join(f'{name}={brief(value)}' for name, value in self._given().items())})"


def read_slopes(slopes: Any, scope: Scope) -> list[Expr]:
    return [positive_graph("the slope m", positive_quantity("the slope m", m, scope)) for m in listed("m", slopes)]


def _joined(slopes: Sequence[Expr], log_k: Expr, log_knees: Sequence[Expr]) -> PowerLaw:
    """The unbroken curve that starts as N = k S^-m and changes slope at the knees' cycles."""
    intercepts, starts = [ZERO], []
    for before, after, log_cycles in zip(slopes, slopes[1:], log_knees, strict=False):
        starts.append((log_k - log_cycles - intercepts[-1]) / before)
        intercepts.append(intercepts[-1] + (before - after) * starts[-1])
    return PowerLaw(tuple(slopes[::-1]), tuple(intercepts[::-1]), (NO_THRESHOLD, *starts[::-1]), -log_k)


def _range_lasting(law: PowerLaw, log_cycles: Expr) -> Expr:
    """ln S at which the curve gives these cycles."""
    found = [(-log_cycles - law.log_factor - c) / m for c, m in zip(law.intercepts, law.slopes, strict=True)]
    log_range = found[0]
    for start, candidate in zip(law.starts[1:], found[1:], strict=True):
        log_range = where(start <= candidate, candidate, log_range)
    return log_range


def _table_law(ranges: Any, cycles: Any) -> PowerLaw:
    s, n = finite_vector("ranges", ranges), finite_vector("cycles", cycles)
    if len(s) != len(n) or len(s) < 2:
        raise ModelError(f"a table needs two points or more, and has {len(s)} ranges for {len(n)} cycles")
    if min(s.min(), n.min()) <= 0:
        raise ModelError("a table's ranges and cycles must be positive")
    order = np.argsort(-s, kind="stable")
    s, n = s[order], n[order]
    for i in np.flatnonzero((np.diff(s) == 0) | (np.diff(n) <= 0)):
        if s[i] == s[i + 1]:
            raise ModelError(f"the range {s[i]:g} is listed twice; for a fatigue limit give cutoff = {s[i]:g}")
        raise ModelError(
            f"the curve rises: {n[i]:g} cycles at a range of {s[i]:g}, but no more than {n[i + 1]:g} at {s[i + 1]:g}"
        )
    if len(s) > _LONG_TABLE:
        kept = _bends(-np.log(s), np.log(n))
        s, n = s[kept], n[kept]
        at_most(MAX_PIECES, len(s), "points at which a table bends", FEWER_POINTS)
    slopes = -np.diff(np.log(n)) / np.diff(np.log(s))
    log_k = math.log(n[0]) + slopes[0] * math.log(s[0])
    return _joined([as_expr(m) for m in slopes], as_expr(log_k), [log_of(each) for each in n[1:-1]])


def _bends(x: Floats, y: Floats) -> Flags:
    """The points whose chords pass close to all others, found by halving. The end pieces stay, as they run on."""
    kept = np.zeros(len(x), bool)
    kept[[0, 1, -2, -1]] = True
    while (missed := np.abs(np.interp(x, x[kept], y[kept]) - y) > _THINNING_ERROR).any():
        ends = np.flatnonzero(kept)
        chords = np.unique(np.searchsorted(ends, np.flatnonzero(missed)))
        kept[(ends[chords - 1] + ends[chords]) // 2] = True
    return kept


def _standard_law(standard: Any, category: Any) -> PowerLaw:
    def letters(name: Any) -> str:
        return "".join(filter(str.isalnum, str(name))).upper()

    standard = {letters(name): name for name in (_EUROCODE, _DNV)}.get(letters(standard), standard)
    name = f"{category:g}" if isinstance(category, float) else str(category).strip().upper()
    if choice("standard", standard, (_EUROCODE, _DNV)) == _EUROCODE:
        if name not in _EUROCODE_CATEGORIES:
            raise unknown(f"{_EUROCODE} category", category, _EUROCODE_CATEGORIES)
        law = _joined([as_expr(3), as_expr(5)], log_of(2e6 * int(name) ** 3), [log_of(5e6)])
        return law.above(_range_lasting(law, log_of(1e8)))
    if name not in _DNV_CLASSES:
        raise unknown(f"{_DNV} class", category, _DNV_CLASSES)
    m, first, second = _DNV_CLASSES[name]
    knee, intercepts = as_expr(_LN10 * (first - 7) / m), (as_expr(_LN10 * (first - second)), ZERO)
    return PowerLaw((as_expr(5), as_expr(m)), intercepts, (NO_THRESHOLD, knee), as_expr(-_LN10 * first))


def as_curve(curve: Any) -> SNCurve:
    """A curve, or the table of its arguments, in which `class` may stand for `category`."""
    if isinstance(curve, SNCurve):
        return curve
    if not isinstance(curve, Mapping):
        raise ModelError(f"curve must be an S-N curve, such as {{ m = 3, k = 1e12 }}, not {brief(curve)}")
    if "class" in curve and "category" in curve:
        raise ModelError("curve: give class or category, not both")
    entries = {"category" if key == "class" else key: value for key, value in curve.items()}
    return Section(entries, "curve", Path()).build(SNCurve)


@dataclass(frozen=True, eq=False)
class MeanStressRule:
    """A cycle does the damage of range / (1 - (mean / ultimate)^power) about a mean of zero.

    Goodman's power is 1 and Gerber's 2; 0 means no correction. A compressive mean earns nothing.
    """

    power: int = 0
    ultimate: Expr = ZERO

    def factor(self, mean: Expr) -> Expr:
        if not self.power:
            return as_expr(1.0)
        return 1 / maximum(1 - (maximum(mean, 0) / maximum(self.ultimate, 1e-100)) ** self.power, LEAST_RESERVE)

    def corrected_values(self, ranges: Floats, means: Floats) -> Floats:
        """The corrected ranges, at the median ultimate strength."""
        rule = MeanStressRule(self.power, as_expr(at_medians(self.ultimate)))
        return ranges * evaluate(rule.factor(symbol("mean")), {"mean": means})


def mean_stress_rule(goodman: Quantity | None, gerber: Quantity | None, scope: Scope) -> MeanStressRule:
    if goodman is not None and gerber is not None:
        raise ModelError("give goodman or gerber, not both")
    for power, name, ultimate in ((1, "goodman", goodman), (2, "gerber", gerber)):
        if ultimate is not None:
            return MeanStressRule(power, positive_quantity(f"{name}, the ultimate strength,", ultimate, scope))
    return MeanStressRule()
