"""Tallies of lives, and what the result says about them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mcsim.arrays import Floats
from mcsim.expressions.formulas import at_medians, exp
from mcsim.models.fatigue.detail import Detail
from mcsim.models.fatigue.lives import LONG_HISTORY, LONGEST_LOG, Lives, Outcomes, marginal_width
from mcsim.results.findings import Findings, Mode
from mcsim.statistics.intervals import binomial_limits
from mcsim.statistics.tally import Proportion, Rate, Tally, binned_sums, counted, weighted_sums
from mcsim.stream import AFTERWARDS, Stream
from mcsim_kernels.fatigue.lives import count_in_bins

_STEPS, _SPANS = 50, 10
#: The fractions of the design life at which pf is given.
TIMES = np.linspace(0, 1, _STEPS + 1)
# Edges of the histogram of ln(life / design life), which has one more bin at each end.
_REACH, _BINS_PER_UNIT = 20, 128
_LIFE_EDGES = np.linspace(-_REACH, _REACH, 2 * _REACH * _BINS_PER_UNIT + 1)
_QUANTILES = (0.001, 0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)
_SIDE_SAMPLES, _SIDE_WORK, _SIDE_CONFIDENCE = 100_000, 2e7, 0.95
_CURVE_POINTS, _HISTOGRAM_BINS = 100, 40
_CAUSES = ("first loading", "overload", "fatigue")


def tally_failures(outcomes: Outcomes, weights: Floats | None, error: float) -> Tally:
    """Entries that concern failed lives only, and so suit every estimator."""
    failed = np.flatnonzero(outcomes.margin <= 0)
    log_life = np.minimum(outcomes.log_life[failed], 0)
    w = np.ones(len(failed)) if weights is None else weights[failed]
    first = log_life == -np.inf
    # A peak may fall exactly on one of the TIMES.
    step = np.where(first, 0, np.maximum(np.ceil(np.exp(log_life) * _STEPS - 1e-9), 1)).astype(np.intp)
    overloaded = ~first & (False if outcomes.overloaded is None else outcomes.overloaded[failed] > 0)
    tally = {
        "by_time": binned_sums(step, _STEPS + 1, w).cumsum(axis=1),
        "causes": binned_sums(np.where(first, 0, np.where(overloaded, 1, 2)), len(_CAUSES), w),
    }
    if outcomes.intact_share is not None:
        span, share = (step[~first] - 1) * _SPANS // _STEPS, outcomes.intact_share[failed][~first]
        tally["intact"], tally["damaged"] = (binned_sums(span, _SPANS, w[~first] * part) for part in (share, 1 - share))
    if error:
        tally["marginal"] = weighted_sums(log_life > -marginal_width(error), w)
    return tally


def tally_lives(outcomes: Outcomes) -> Tally:
    """Entries that only crude sampling can make."""
    counts = np.zeros(len(_LIFE_EDGES) + 1, dtype=np.int64)
    failures = count_in_bins(outcomes.log_life, outcomes.margin, float(_REACH), float(_BINS_PER_UNIT), counts)
    return {"lives": counts, "failures": failures}


def life_findings(model: Detail, lives: Lives, tally: Tally, rate: Rate) -> Findings:
    found = Findings(details={"time_unit": model.unit}) + lives.findings(TIMES) + _cycle_findings(model, lives)
    if "by_time" in tally:
        found += _failure_findings(model, lives, tally, rate)
    return found + _life_distribution(model, lives, tally, rate)


def _failure_findings(model: Detail, lives: Lives, tally: Tally, rate: Rate) -> Findings:
    course, causes = rate(tally["by_time"]), rate(tally["causes"])
    details: dict[str, Any] = {
        "pf_over_time": {"t": TIMES * model.end, "pf": course.value, "low": course.low, "high": course.high},
        "first_loading": {"pf": causes.value[0], "low": causes.low[0], "high": causes.high[0]},
    }
    modes = tuple(
        Mode(name, float(pf), (float(low), float(high)), float(pf / (causes.value.sum() or 1)))
        for name, pf, low, high in zip(_CAUSES, causes.value, causes.low, causes.high, strict=True)
        if model.has_strength or (causes.value[0] > 0 and name != "overload")
    )
    found = Findings(modes, (), details)
    if "intact" in tally:
        found += _sensitivity(model, tally)
    if "marginal" in tally and course.value[-1] > 0:
        effect = model.fixed_errors(tally, rate).get(LONG_HISTORY, 0.0)
        found += Findings(details={"damage_rate_error": {"damage": lives.error, "pf": effect}})
    return found


def _sensitivity(model: Detail, tally: Tally) -> Findings:
    """Freudenthal's ratio: the hazard that fatigue adds, over that of overload on the undamaged detail."""
    with np.errstate(all="ignore"):
        ratios = tally["damaged"][0] / tally["intact"][0]
    names = ("insensitive", "moderately sensitive", "sensitive", "highly sensitive")
    classes = [None if np.isnan(ratio) else names[np.searchsorted([0.1, 1, 10], ratio)] for ratio in ratios]
    times = (np.arange(_SPANS) + 0.5) / _SPANS * model.end
    notes = (
        [f"Fatigue sensitivity in the last tenth of the life: {ratios[-1]:.2g} ({classes[-1]})."] if classes[-1] else []
    )
    return Findings(
        details={"fatigue_sensitivity": {"t": times, "ratio": ratios, "class": classes}}, notes=tuple(notes)
    )


def _life_distribution(model: Detail, lives: Lives, tally: Tally, rate: Rate) -> Findings:
    """From the run itself if it was crude. Other estimators look at failures only, so a short crude run is made."""
    if "lives" not in tally:
        if model.dimension is None:
            return Findings()
        tally = model.sample(Stream(0, AFTERWARDS), int(np.clip(_SIDE_WORK / model.cost, 200, _SIDE_SAMPLES)))

        def rate(sums: Floats) -> Proportion:
            n = tally["lives"].sum()
            return Proportion(sums[0] / n, None, *binomial_limits(sums[0], n, _SIDE_CONFIDENCE, "clopper-pearson"))

    samples = int(tally["lives"].sum())
    below = np.cumsum(tally["lives"])[:-1]
    levels = rate(counted(np.array(_QUANTILES) * samples))
    life, low, high = (
        model.end * _quantiles(below / samples, each) for each in (levels.value, levels.low, levels.high)
    )
    rising = np.flatnonzero(np.diff(below) > 0)
    shown = np.unique(np.linspace(rising[0], rising[-1] + 1, _CURVE_POINTS).astype(int)) if rising.size else rising
    curve = rate(counted(below[shown]))
    details = {
        "samples": samples,
        "quantiles": {"probability": _QUANTILES, "life": life, "low": low, "high": high},
        "cdf": {"t": model.end * np.exp(_LIFE_EDGES[shown]), "pf": curve.value, "low": curve.low, "high": curve.high},
    }
    if model.dimension is not None:
        log_life = lives.outcomes(np.zeros((model.dimension, 1)), strict=False).log_life[0]
        details["at_medians"] = model.end * math.exp(log_life) if log_life < LONGEST_LOG / 2 else None
    said = [
        f"{100 * p:g} % fail by {value:.3g}"
        for p, value in zip(_QUANTILES, life, strict=True)
        if p in (0.01, 0.05, 0.5) and np.isfinite(value)
    ]
    unit = "the unit of duration" if model.unit == "time" else model.unit
    return Findings(details={"life": details}, notes=(f"Life, in {unit}: {', '.join(said)}.",) if said else ())


def _quantiles(cdf: Floats, levels: Floats) -> Floats:
    """Lives over the design life: 0 below the histogram, and inf above it."""
    upper = np.clip(np.searchsorted(cdf, levels), 1, len(cdf) - 1)
    with np.errstate(all="ignore"):
        short = (cdf[upper] - levels) / (cdf[upper] - cdf[upper - 1])
        lives = np.exp(_LIFE_EDGES[upper] - short / _BINS_PER_UNIT)
    return np.where(levels <= cdf[0], 0.0, np.where(levels > cdf[-1], np.inf, lives))


def _cycle_findings(model: Detail, lives: Lives) -> Findings:
    """The histogram of a design life's ranges, after any mean-stress correction, at the variables' medians."""
    ranges, counts = lives.typical()
    rates = counts * model.law.median_rates(ranges * at_medians(exp(model.log_initial_scale)))
    # A law of ranges has no largest: stop where less than a hundredth of a cycle is left.
    order = np.argsort(-ranges)
    top = ranges[order][np.argmax(np.cumsum(counts[order]) >= 0.01)] if ranges.size else 0.0
    edges = np.linspace(0, top if 1e-200 < top < math.inf else 1.0, _HISTOGRAM_BINS + 1)
    cycles, damage = (np.histogram(np.minimum(ranges, top), edges, weights=each)[0] for each in (counts, rates))
    histogram = {"edges": edges, "time" if model.by_level else "cycles": cycles, "share": damage / (damage.sum() or 1)}
    name = "level_histogram" if model.by_level else "cycle_histogram"
    return Findings(details={name: histogram}) + model.own_findings(edges[-1], float(rates.sum()))
