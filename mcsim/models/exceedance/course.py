"""The course of failure over time, and the distribution of the lifetime extreme."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from mcsim.arrays import Floats
from mcsim.expressions.graph import Expr, as_expr, evaluate, inputs_of, linear
from mcsim.models.exceedance.lives import TIME_BINS, Realisations
from mcsim.processes import History
from mcsim.processes.base import TIME
from mcsim.processes.structure import dependents
from mcsim.results.findings import Findings
from mcsim.statistics.tally import Proportion, Rate, Tally, binned_sums, weighted_sums
from mcsim.stream import PREPARATION, Stream
from mcsim_kernels.histories import layout
from mcsim_kernels.histories.search import LEAST

_HAZARD_BINS, _LEVELS = 25, 256
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
# Nominal nanoseconds for the lives that show where the extremes lie, and how many those may be.
_TRIAL_WORK, _FEWEST_TRIALS, _MOST_TRIALS = 2e7, 16, 256
_DURATION_POINTS = 1 << 16


class Course:
    """Bins for times of failure and for extremes. They depend on the model alone, so that all shards share them."""

    def __init__(self, history: History, lives: Realisations) -> None:
        self._end = float(history.spread(history.duration).max())
        self._duration = history.duration
        self._durations = None if history.duration.is_constant else history.joint.program([history.duration])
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
        bins = np.where(times > 0, np.minimum(times / self._end * TIME_BINS + 1 + 1e-9, TIME_BINS), 0)
        tally: Tally = {"failure_times": binned_sums(bins, TIME_BINS + 1, own)}
        tally["failure_time_sums"] = binned_sums(bins, TIME_BINS + 1, times if own is None else times * own)
        if self._durations is not None:
            ends = np.nan_to_num(self._durations(u)[0])
            if weights is None:
                tally["time_at_risk"] = weighted_sums(self._spans_lived(np.minimum(first, ends)))
            else:  # weighted lives say little about the survivors, so count what the failures take from them
                tally["time_lost"] = weighted_sums(self._spans_lived(ends[failed]) - self._spans_lived(times), own)
        for name, values in self._extremes(u, least).items():
            low, width = self._scales[name]
            tally[name] = binned_sums(np.fmin(np.fmax((values - low) / width + 1, 0), _LEVELS), _LEVELS + 1, weights)
        return tally

    def _spans_lived(self, ends: Floats) -> Floats:
        """A row for each span of the hazard: the part of it that lies before each end. The last span is open."""
        parts = np.maximum(ends * (_HAZARD_BINS / self._end) - np.arange(_HAZARD_BINS)[:, None], 0.0)
        parts[:-1] = np.minimum(parts[:-1], 1.0)
        return parts

    @functools.cached_property
    def _spans_without_failure(self) -> Floats:
        """The mean of `_spans_lived` over the random duration, by quasi-random points that reach into its tails."""
        from scipy import special, stats

        names = sorted(inputs_of(self._duration))
        z = special.ndtri(stats.qmc.Sobol(len(names), seed=0).random(_DURATION_POINTS).T + 2.0**-32)
        wider = 1 + len(names) ** -0.5
        ends = np.nan_to_num(evaluate(self._duration, dict(zip(names, wider * z, strict=True))), posinf=0.0)
        weights = special.softmax(0.5 * (1 - wider**2) * (z * z).sum(axis=0))
        return self._spans_lived(ends) @ weights

    def _time_at_risk(self, tally: Tally, rate: Rate) -> Floats | None:
        """The mean time that a life of random duration spends in each span, before it fails or ends."""
        span = self._end / _HAZARD_BINS
        if "time_at_risk" in tally:
            return span * rate(tally["time_at_risk"]).value
        if "time_lost" in tally:
            return span * np.maximum(self._spans_without_failure - rate(tally["time_lost"]).value, 0.0)
        return None

    def findings(self, tally: Tally, rate: Rate) -> Findings:
        if "failure_times" not in tally:
            return Findings()
        sums, times = tally["failure_times"], np.linspace(0, self._end, TIME_BINS + 1)
        curve = rate(np.cumsum(sums, axis=1))
        at_risk = self._time_at_risk(tally, rate)
        details: dict[str, Any] = {
            "pf_over_time": {"t": times, "pf": curve.value, "low": curve.low, "high": curve.high},
            "hazard": _hazard(sums, curve, times, rate, at_risk),
            "time_to_failure": _time_to_failure(sums[0], tally["failure_time_sums"][0], curve.value[-1], times),
        }
        if at_risk is not None:
            details["time_to_failure"]["mean_time_survived"] = at_risk.sum()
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


def _trial(history: History, lives: Realisations) -> tuple[Floats, Floats]:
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


def _hazard(sums: Floats, curve: Proportion, times: Floats, rate: Rate, at_risk: Floats | None) -> dict[str, Floats]:
    """-log(1 - the chance that a survivor fails in a span) over its length. Failures at t = 0 count in the first.

    Where lives end at random, it is the chance of failure in a span over the mean time `at_risk` there.
    """
    merged = sums[:, 1:].reshape(2, _HAZARD_BINS, -1).sum(axis=2)
    merged[:, 0] += sums[:, 0]
    span, edges = rate(merged), times[:: TIME_BINS // _HAZARD_BINS]
    surviving = 1 - np.append(0.0, curve.value[:: TIME_BINS // _HAZARD_BINS][1:-1])
    with np.errstate(all="ignore"):
        chances = np.array([span.value, span.low, span.high])
        if at_risk is None:
            value, low, high = -np.log1p(-chances / surviving) / edges[1]
        else:
            # Given the time at risk, the count of failures is Poisson and not binomial.
            chances[1:] = np.maximum(span.value + (chances[1:] - span.value) / np.sqrt(1 - span.value), 0.0)
            value, low, high = np.where(chances == 0, 0.0, chances / at_risk)
    return {"t": (edges[:-1] + edges[1:]) / 2, "rate": value, "low": low, "high": high}


def _time_to_failure(counts: Floats, totals: Floats, pf: float, times: Floats) -> dict[str, Any]:
    """Among the lives that fail; and the mean time survived, in which a survivor counts for the whole life."""
    if not counts.sum():
        return {"mean": None, "quantiles": {}, "mean_time_survived": times[-1]}
    shares, mean = np.cumsum(counts) / counts.sum(), totals.sum() / counts.sum()
    reached = np.searchsorted(shares, _QUANTILES)
    back = (shares[reached] - _QUANTILES) / (counts[reached] / counts.sum())
    # A bin's failures are taken to lie evenly about their own mean, since they may gather at one end.
    middles, edges = totals[reached] / counts[reached], np.append(0.0, times)
    halves = np.maximum(np.minimum(middles - edges[reached], edges[reached + 1] - middles), 0.0)
    quantiles = middles + (1 - 2 * back) * halves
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
