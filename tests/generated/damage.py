"""Cycles, Miner's sum and Paris' law of the plain simulator. Every array has one row a life, or one row for all."""

import numpy as np

from generated.laws import columns, count_below, pick, value


def rainflow(x):
    """(ranges, means, counts) of each row, padded with zeros. The residue counts as half cycles."""
    rows = len(x)
    keep = columns(True, np.diff(x) != 0)
    life, x = np.nonzero(keep)[0], x[keep]
    keep = np.ones(len(x), bool)
    keep[1:-1] = (life[:-2] != life[2:]) | ((x[1:-1] > x[:-2]) != (x[2:] > x[1:-1]))
    life, x = life[keep], x[keep]
    place = np.arange(len(x)) - np.searchsorted(life, life)
    ranges, means, counts = np.zeros((3, rows, place.max() + 1))

    def count(first, amount):
        where = life[first], place[first]
        ranges[where], means[where], counts[where] = abs(x[first + 1] - x[first]), (x[first + 1] + x[first]) / 2, amount

    while True:
        # A range within both of its neighbours is a whole cycle.
        r = abs(np.diff(x))
        inner = 1 + np.flatnonzero((life[:-3] == life[3:]) & (r[1:-1] < r[:-2]) & (r[1:-1] <= r[2:]))
        if not len(inner):
            break
        count(inner, 1)
        life, x, place = (np.delete(each, np.r_[inner, inner + 1]) for each in (life, x, place))
    count(np.flatnonzero(life[:-1] == life[1:]), 0.5)
    return ranges, means, counts


def _slopes(curve):
    """Any curve as slopes, k and knees."""
    if "standard" in curve:  # EN 1993-1-9
        return curve | {"m": [3, 5], "k": 2e6 * curve["category"] ** 3, "knees": [5e6], "cutoff_cycles": 1e8}
    if "ranges" in curve:
        m = list(-np.diff(np.log(curve["cycles"])) / np.diff(np.log(curve["ranges"])))
        return curve | {"m": m, "k": curve["cycles"][0] * curve["ranges"][0] ** m[0], "knees": curve["cycles"][1:-1]}
    return curve if "knees" in curve else curve | {"m": [curve["m"]], "knees": []}


def miner(table, env, ranges, means):
    """The damage of one cycle of each range. env["scatter"] is the detail's standard normal number."""
    if "eimer" in table:
        return 2 * value(table["eimer"]["b"], env) * ranges
    for rule, power in (("goodman", 1), ("gerber", 2)):
        if rule in table:
            ranges = ranges / np.maximum(1 - (np.maximum(means, 0) / value(table[rule], env)) ** power, 1e-12)
    curve = _slopes(table["curve"])
    m = [value(each, env) for each in curve["m"]]
    log_n = np.log(value(curve["k"], env)) - m[0] * np.log(ranges)
    for knee, before, after in zip(np.log(curve["knees"]), m, m[1:], strict=False):
        log_n = np.where(log_n > knee, knee + (log_n - knee) * after / before, log_n)
    harmful = (ranges >= value(curve.get("cutoff", 0), env)) & (log_n <= np.log(curve.get("cutoff_cycles", np.inf)))
    shift = value(curve.get("shift", 0), env) + curve.get("scatter", 0) * env.get("scatter", 0)
    return harmful * np.exp(-log_n) / 10.0**shift


def _growth(paris, env, per_range, ranges, counts):
    """The growth that all the cycles of a life would give at each depth, where dK = per_range x range."""
    c, m = ([value(each, env) for each in np.array(paris[key], object, ndmin=1)] for key in "cm")
    limits = [value(paris.get("threshold", 0), env), np.inf]
    if len(m) == 2:
        limits.insert(1, np.maximum(limits[0], paris.get("transition", (c[0] / c[1]) ** (1 / (m[1] - m[0])))))
    ranges, counts = np.broadcast_arrays(ranges, counts)
    order = np.argsort(-ranges, axis=1)
    ranges, counts = pick(ranges, order), pick(counts, order)
    above = [count_below(-ranges, -limit / per_range) for limit in limits]
    growth = 0
    for stage in range(len(m)):
        sums = columns(0, np.cumsum(counts * ranges ** m[stage], axis=1))
        growth = growth + c[stage] * per_range ** m[stage] * (pick(sums, above[stage]) - pick(sums, above[stage + 1]))
    return growth


def crack(table, env, ranges, counts, fractions, steps=80):
    """Whether the crack reaches its critical depth, and the peak that breaks it at those fractions of the life."""

    def per_range(a):
        return value(table.get("geometry", 1), env | {"a": a}) * np.sqrt(np.pi * a)

    initial = value(table["initial"], env)
    critical = np.maximum(value(table["critical"], env), initial)
    # The steps are shortest at the start, where a crack near the threshold spends its life.
    log_a = columns(np.log(initial) + np.log(critical / initial) * np.linspace(0, 1, steps + 1) ** 3)
    a = np.exp((log_a[:, 1:] + log_a[:, :-1]) / 2)
    growth = np.maximum(_growth(table["paris"], env, per_range(a), ranges, counts), 1e-100 * a)
    reached = columns(0, np.cumsum(a * np.diff(log_a) / growth, axis=1))
    if "toughness" not in table:
        return reached[:, -1:] <= 1, np.inf
    i = np.minimum(count_below(reached, fractions), steps) - 1
    part = (fractions - pick(reached, i)) / np.maximum(pick(np.diff(reached), i), 1e-100)
    depth = np.exp(pick(log_a, i) + np.minimum(part, 1) * pick(np.diff(log_a), i))
    return reached[:, -1:] <= 1, value(table["toughness"], env) / per_range(depth)
