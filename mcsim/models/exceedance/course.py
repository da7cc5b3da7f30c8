"""The course of failure over time, and the distribution of the lifetime extreme."""

from __future__ import annotations

from typing import Any

import numpy as np

from mcsim.arrays import Floats
from mcsim.expressions.graph import Expr, as_expr, linear
from mcsim.models.exceedance.lives import Lives
from mcsim.models.processes import History
from mcsim.models.processes.base import TIME
from mcsim.models.processes.structure import dependents
from mcsim.statistics.estimate import Findings
from mcsim.statistics.tally import Proportion, Rate, Tally, binned_sums
from mcsim.stream import PREPARATION, Stream
from mcsim_kernels.histories import layout
from mcsim_kernels.histories.search import LEAST

_TIME_BINS, _HAZARD_BINS, _LEVELS = 100, 25, 256
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
# Nominal nanoseconds for the lives that show where the extremes lie, and how many those may be.
_TRIAL_WORK, _FEWEST_TRIALS, _MOST_TRIALS = 2e7, 16, 256


class Course:
    """Bins for times of failure and for extremes. They depend on the model alone, so that all shards share them."""

    def __init__(self, history: History, lives: Lives) -> None:
        self._end = float(history.spread(history.duration).max())
        resistance = _resistance(history)
        self._resistance = None if resistance is None else history.joint.program([resistance])
        self._scales = {name: _scale(values) for name, values in self._extremes(*_trial(history, lives)).items()}

    def _extremes(self, u: Floats, least: Floats) -> dict[str, Floats]:
        """Each signed so that large values are the dangerous ones."""
        loads = {} if self._resistance is None else {"peak_load": self._resistance(u)[0] - least}
        return {"least_margin": -least} | loads

    def tally(self, u: Floats, least: Floats, first: Floats, weights: Floats | None = None) -> Tally:
        failed = np.flatnonzero(least <= 0)
        times, own = first[failed], None if weights is None else weights[failed]
        # A load that arrives at a bin's edge belongs to the next bin, as it would to a longer life.
        bins = np.where(times > 0, np.minimum(times / self._end * _TIME_BINS + 1 + 1e-9, _TIME_BINS), 0)
        tally: Tally = {"failure_times": binned_sums(bins, _TIME_BINS + 1, own)}
        tally["failure_time_sum"] = float(times.sum() if own is None else (times * own).sum())
        for name, values in self._extremes(u, least).items():
            low, width = self._scales[name]
            tally[name] = binned_sums(np.fmin(np.fmax((values - low) / width + 1, 0), _LEVELS), _LEVELS + 1, weights)
        return tally

    def findings(self, tally: Tally, rate: Rate) -> Findings:
        if "failure_times" not in tally:
            return Findings()
        sums, times = tally["failure_times"], np.linspace(0, self._end, _TIME_BINS + 1)
        curve = rate(np.cumsum(sums, axis=1))
        details: dict[str, Any] = {
            "pf_over_time": {"t": times, "pf": curve.value, "low": curve.low, "high": curve.high},
            "hazard": _hazard(sums, curve, times, rate),
            "time_to_failure": _time_to_failure(sums[0], tally["failure_time_sum"], curve.value[-1], times),
        }
        for name, (low, width) in self._scales.items():
            details[name] = _tail(tally[name], low + width * np.arange(_LEVELS), rate, name == "least_margin")
        return Findings(details=details, notes=_notes(details))


def _resistance(history: History) -> Expr | None:
    """In g = resistance - load, the sum of the terms without a process, unless one of them varies in time."""
    timed = {id(node) for node in dependents([history.graph], [TIME])}
    loaded = {id(node) for node in dependents([history.graph], history.sources)}
    fixed, open_terms = [], [(1.0, history.graph)]
    while open_terms:
        factor, node = open_terms.pop()
        if id(node) not in loaded:
            if id(node) in timed:
                return None
            fixed.append((factor, node))
        elif node.op == "linear":
            fixed.append((factor, as_expr(node.value[0])))
            open_terms += [(factor * each, arg) for each, arg in zip(node.value[1:], node.args, strict=True)]
    resistance = linear(0.0, fixed)
    return None if not loaded or (resistance.is_constant and resistance.value == 0) else resistance


def _trial(history: History, lives: Lives) -> tuple[Floats, Floats]:
    """u and the least margin of a few lives, cut short if they are long."""
    stream = Stream(0, PREPARATION, 2)
    count = int(np.clip(_TRIAL_WORK / history.cost, _FEWEST_TRIALS, _MOST_TRIALS))
    u = stream.normal(history.joint.dimension, count)
    rows = history.lives(u)
    part, steps = min(4 * _TRIAL_WORK / (count * history.cost), 1.0), rows[:, layout.STEPS].copy()
    rows[:, layout.STEPS] = np.ceil(part * steps)
    rows[:, layout.DURATION] *= np.where(steps > 1, rows[:, layout.STEPS] / steps, part)
    return u, lives.search(history.walker(stream), u, rows)[:, LEAST]


def _scale(values: Floats) -> tuple[float, float]:
    """The first edge and the width of bins that reach far into the upper tail."""
    low, high = np.quantile(values[np.isfinite(values)], [0.01, 0.99]) if np.isfinite(values).any() else (0.0, 0.0)
    spread = max(high - low, 1e-9 * abs(high)) if high > low else abs(high) or 1.0
    return float(low - 0.5 * spread), float(5 * spread / _LEVELS)


def _hazard(sums: Floats, curve: Proportion, times: Floats, rate: Rate) -> dict[str, Floats]:
    """-log(1 - the chance that a survivor fails in a span) over its length. Failures at t = 0 count in the first."""
    merged = sums[:, 1:].reshape(2, _HAZARD_BINS, -1).sum(axis=2)
    merged[:, 0] += sums[:, 0]
    span, edges = rate(merged), times[:: _TIME_BINS // _HAZARD_BINS]
    surviving = 1 - np.append(0.0, curve.value[:: _TIME_BINS // _HAZARD_BINS][1:-1])
    with np.errstate(all="ignore"):
        value, low, high = (-np.log1p(-each / surviving) / edges[1] for each in (span.value, span.low, span.high))
    return {"t": (edges[:-1] + edges[1:]) / 2, "rate": value, "low": low, "high": high}


def _time_to_failure(counts: Floats, total: float, pf: float, times: Floats) -> dict[str, Any]:
    """Among the lives that fail; and the mean time survived, in which a survivor counts for the whole life."""
    if not counts.sum():
        return {"mean": None, "quantiles": {}, "mean_time_survived": times[-1]}
    shares, mean = np.cumsum(counts) / counts.sum(), total / counts.sum()
    reached = np.searchsorted(shares, _QUANTILES)
    back = (shares[reached] - _QUANTILES) / (counts[reached] / counts.sum())
    quantiles = np.maximum(times[reached] - back * times[1], 0.0)
    return {
        "mean": mean,
        "quantiles": {f"{level:g}": time for level, time in zip(_QUANTILES, quantiles, strict=True)},
        "mean_time_survived": pf * mean + (1 - pf) * times[-1],
    }


def _tail(sums: Floats, levels: Floats, rate: Rate, negated: bool) -> dict[str, Floats]:
    """The probability of reaching each level, over the range of levels that some life ended in."""
    reached = rate(np.cumsum(sums[:, :0:-1], axis=1)[:, ::-1])
    seen = np.flatnonzero(sums[0])
    kept = np.arange(max(seen[0] - 1, 0), min(seen[-1] + 1, len(levels)))[:: -1 if negated else 1]
    value = -levels[kept] if negated else levels[kept]
    return {"value": value, "probability": reached.value[kept], "low": reached.low[kept], "high": reached.high[kept]}


def _notes(details: dict[str, Any]) -> tuple[str, ...]:
    curve, time = details["pf_over_time"], details["time_to_failure"]
    if time["mean"] is None:
        return ()
    steps = ", ".join(f"{curve['pf'][k]:.3g} by t = {curve['t'][k]:.4g}" for k in (10, 25, 50, 75))
    return (f"pf is {steps}.", f"Lives that fail do so at t = {time['mean']:.4g} on average.")
