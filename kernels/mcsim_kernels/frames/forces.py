"""Strengths and load effects at every section, for one sample."""

import numpy as np

from mcsim_kernels.frames.layout import (
    COMPONENTS,
    EXTREMES,
    FIRST_EXTREME,
    FIRST_PATTERN,
    FIRST_ROW,
    HIGH_ROW,
    LOW_ROW,
    POSITIONS,
    Statics,
    Work,
)
from mcsim_kernels.frames.vectors import add, assign, fill
from mcsim_kernels.jit import inline


@inline
def _fill_span(target: np.ndarray, inner: np.ndarray, start: float, end: float, sag: float) -> None:
    """A straight line between the ends, plus a parabola of height `sag`."""
    for i in range(len(inner)):
        t = inner[i]
        target[i] = start + t * (end - start + 4 * sag * (1 - t))


@inline
def set_sample(statics: Statics, work: Work, sample: np.ndarray) -> None:
    """Fill in the strengths, counting those below zero as zero, and the forces of the steady loads."""
    m, spans, ends = len(statics.projector), len(statics.span_ends), work.ends
    inner = statics.inner
    for sense in range(2):
        strengths, rows = work.negative if sense else work.positive, statics.limit_rows[sense]
        for i in range(len(ends)):
            ends[i] = max(sample[np.uint64(rows[i])], 0.0) * statics.limit_scales[i]
        assign(strengths[:m], 1.0, ends)
        for s in range(spans):
            _fill_span(strengths[m + s * len(inner) :], inner, ends[m + 2 * s], ends[m + 2 * s + 1], 0.0)
    forces = ends[: m + spans]
    fill(forces, 0.0)
    for load in range(len(statics.steady_rows)):
        add(forces, sample[statics.steady_rows[load]], statics.steady[load])
    assign(work.steady[:m], 1.0, forces)
    for s in range(spans):
        start = statics.span_weights[s, 0] * forces[statics.span_ends[s, 0]]
        end = statics.span_weights[s, 1] * forces[statics.span_ends[s, 1]]
        _fill_span(work.steady[m + s * len(inner) :], inner, start, end, forces[m + s])


@inline
def _set_pattern(statics: Statics, forces: np.ndarray, sample: np.ndarray, group: np.ndarray, first: int) -> None:
    fill(forces, 0.0)
    for k in range(group[COMPONENTS]):
        add(forces, sample[statics.group_rows[group[FIRST_ROW] + k]], statics.patterns[first + k])


@inline
def set_envelope(statics: Statics, work: Work, sample: np.ndarray) -> float:
    """Fill in the extreme forces over all states of the free groups, and return the largest in size."""
    highest, lowest = work.highest, work.lowest
    forces, top, bottom = work.pattern[0], work.pattern[1], work.pattern[2]
    assign(highest, 1.0, work.steady)
    assign(lowest, 1.0, work.steady)
    for g in range(len(statics.groups)):
        group, state = statics.groups[g], work.states[g]
        low, high = sample[group[LOW_ROW]], sample[group[HIGH_ROW]]
        first, count = group[FIRST_EXTREME], group[EXTREMES]
        if state >= 0:
            first, count = group[FIRST_PATTERN] + state // 2 * group[COMPONENTS], 1
            low = high = high if state % 2 else low
        fill(top, -np.inf)
        fill(bottom, np.inf)
        for position in range(count):
            _set_pattern(statics, forces, sample, group, first + position * group[COMPONENTS])
            for i in range(len(forces)):
                top[i] = max(top[i], max(low * forces[i], high * forces[i]))
                bottom[i] = min(bottom[i], min(low * forces[i], high * forces[i]))
        add(highest, 1.0, top)
        add(lowest, 1.0, bottom)
    largest = np.int64(0)  # floats of one sign order as their bits do, and a maximum of integers vectorises
    for i in range(len(highest)):
        largest = max(largest, np.float64(max(abs(highest[i]), abs(lowest[i]))).view(np.int64))
    return np.int64(largest).view(np.float64)


@inline
def _effect(statics: Statics, sample: np.ndarray, group: np.ndarray, first: int, hinge: int) -> float:
    """Work of one pattern of a group on a unit rotation of a hinge."""
    total = 0.0
    for k in range(group[COMPONENTS]):
        total += sample[statics.group_rows[group[FIRST_ROW] + k]] * statics.patterns[first + k, hinge // 2]
    return -total if hinge % 2 else total


@inline
def group_work(statics: Statics, work: Work, sample: np.ndarray, g: int, hinges: int) -> tuple[float, float]:
    """The most work that group `g` does on the mechanism in one state, and the work of its envelope."""
    group = statics.groups[g]
    low, high = sample[group[LOW_ROW]], sample[group[HIGH_ROW]]
    single = -np.inf
    for position in range(group[POSITIONS]):
        first, total = group[FIRST_PATTERN] + position * group[COMPONENTS], 0.0
        for h in range(hinges):
            total += work.rotations[h] * _effect(statics, sample, group, first, work.active[h])
        single = max(single, max(low * total, high * total))
    envelope = 0.0
    for h in range(hinges):
        most = -np.inf
        for position in range(group[EXTREMES]):
            first = group[FIRST_EXTREME] + position * group[COMPONENTS]
            effect = _effect(statics, sample, group, first, work.active[h])
            most = max(most, max(low * effect, high * effect))
        envelope += work.rotations[h] * most
    return single, envelope
