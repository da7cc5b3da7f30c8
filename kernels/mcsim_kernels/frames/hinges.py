"""Find a self-stress that keeps every section within its limits, or a mechanism that proves there is none.

This is Goldfarb and Idnani's dual active-set method for the smallest such self-stress. Each step adds the most
overstressed section to the hinges. The self-stress grows strictly, so no set of hinges recurs, however
degenerate the frame is. A step costs (hinges x sections), whatever the number of redundant forces.
"""

import math

import numpy as np

from mcsim_kernels.frames.layout import Statics, Work
from mcsim_kernels.frames.vectors import add, add_rows, assign, dot, fill
from mcsim_kernels.jit import inline

ADMISSIBLE, MECHANISM, STALLED = range(3)

_NEGLIGIBLE = 1e-10  # of the largest rotation: rounding error, not a hinge
_SECTION_BITS = (1 << 24) - 1


@inline
def _ranked(excess: float, section: int) -> np.int64:
    """An integer that orders as `excess` does and carries `section`, since only a maximum of integers vectorises."""
    return (np.float64(excess).view(np.int64) & ~_SECTION_BITS) | section


@inline
def _interpolation(statics: Statics, section: int) -> tuple[int, float, int, float]:
    """The two end sections, and their weights, that give the self-stress at `section`."""
    inner = section - len(statics.projector)
    if inner < 0:
        return section, 1.0, section, 0.0
    s = inner // len(statics.inner)
    t = statics.inner[inner - s * len(statics.inner)]
    ends, weights = statics.span_ends, statics.span_weights
    return ends[s, 0], (1 - t) * weights[s, 0], ends[s, 1], t * weights[s, 1]


@inline
def _most_overstressed(statics: Statics, work: Work, tolerance: float) -> int:
    """The section furthest beyond its limits, or -1. Spans are searched only once all ends are within theirs."""
    residual, upper, lower, m = work.residual, work.upper, work.lower, len(work.residual)
    worst = least = _ranked(tolerance, _SECTION_BITS)
    for i in range(m):
        worst = max(worst, _ranked(max(residual[i] - upper[i], lower[i] - residual[i]), i))
    if worst == least:
        inner = statics.inner
        for s in range(len(statics.span_ends)):
            first = m + s * len(inner)
            start = statics.span_weights[s, 0] * residual[statics.span_ends[s, 0]]
            slope = statics.span_weights[s, 1] * residual[statics.span_ends[s, 1]] - start
            above, below = upper[first:], lower[first:]
            for i in range(len(inner)):
                moment = start + inner[i] * slope
                worst = max(worst, _ranked(max(moment - above[i], below[i] - moment), first + i))
    return -1 if worst == least else worst & _SECTION_BITS


@inline
def _back_substitute(triangle: np.ndarray, vector: np.ndarray, count: int) -> None:
    for k in range(count - 1, -1, -1):
        vector[k] /= triangle[k, k]
        add(vector[:k], -vector[k], triangle[k])


@inline
def _orthogonalise(statics: Statics, work: Work, hinge: int, count: int) -> float:
    """Put in row `count` of the factors the part of a hinge's constraint that is new; return its squared length."""
    basis, new, along, again = work.basis, work.basis[count], work.triangle[count], work.rotations
    a, weight_a, b, weight_b = _interpolation(statics, hinge // 2)
    if hinge % 2:
        weight_a, weight_b = -weight_a, -weight_b
    assign(new, weight_a, statics.projector[a])
    if weight_b != 0:
        add(new, weight_b, statics.projector[b])
    whole = weight_a * new[a] + weight_b * new[b]
    for k in range(count):  # the basis consists of self-stresses, so its entries are the dot products
        along[k] = weight_a * basis[k, a] + weight_b * basis[k, b]
    add_rows(new, -1.0, along, basis, count)
    square = dot(new, new)
    if 1e-26 < square < 1e-2 * whole:  # cancellation: a second pass restores orthogonality
        for k in range(count):
            again[k] = dot(basis[k], new)
            along[k] += again[k]
        add_rows(new, -1.0, again, basis, count)
        square = dot(new, new)
    return square


@inline
def _unload(work: Work, leaving: int, count: int) -> None:
    """Remove one of `count` hinges, and restore the triangle by Givens rotations."""
    triangle = work.triangle
    for k in range(leaving, count - 1):
        work.active[k], work.multipliers[k] = work.active[k + 1], work.multipliers[k + 1]
        assign(triangle[k, : k + 2], 1.0, triangle[k + 1])
    for k in range(leaving, count - 1):
        length = math.sqrt(triangle[k, k] * triangle[k, k] + triangle[k, k + 1] * triangle[k, k + 1])
        cos, sin = triangle[k, k] / length, triangle[k, k + 1] / length
        for j in range(k, count - 1):
            x, y = triangle[j, k], triangle[j, k + 1]
            triangle[j, k], triangle[j, k + 1] = cos * x + sin * y, cos * y - sin * x
        this, following = work.basis[k], work.basis[k + 1]
        for i in range(len(this)):
            x, y = this[i], following[i]
            this[i], following[i] = cos * x + sin * y, cos * y - sin * x


@inline
def _resume(work: Work, count: int) -> int:
    """Fit the self-stress to the hinges of the last search, less those that unload under the new limits."""
    along, multipliers = work.rotations, work.multipliers
    while True:
        for k in range(count):
            hinge = work.active[k]
            room = -work.lower[hinge // 2] if hinge % 2 else work.upper[hinge // 2]
            along[k] = (room - dot(work.triangle[k, :k], along)) / work.triangle[k, k]
            multipliers[k] = -along[k]
        _back_substitute(work.triangle, multipliers, count)
        before = count
        for k in range(count - 1, -1, -1):
            if multipliers[k] < 0:
                _unload(work, k, count)
                count -= 1
        if count == before:
            fill(work.residual, 0.0)
            add_rows(work.residual, 1.0, along, work.basis, count)
            return count


@inline
def find_field(statics: Statics, work: Work, count: int, tolerance: float) -> tuple[int, int]:
    """Search between `work.lower` and `work.upper`, starting from `count` hinges; return the status and new count.

    A mechanism has one hinge more than that count: `work.active`, turning by `work.rotations` (some of them zero).
    """
    rates, multipliers, residual = work.rotations, work.multipliers, work.residual
    count = _resume(work, count)
    hinge, excess, entering = -1, 0.0, 0.0
    for _ in range(200 + 50 * len(work.active)):
        if hinge < 0:
            section = _most_overstressed(statics, work, tolerance)
            if section < 0:
                return ADMISSIBLE, count
            a, weight_a, b, weight_b = _interpolation(statics, section)
            force = weight_a * residual[a] + weight_b * residual[b]
            above, below = force - work.upper[section], work.lower[section] - force
            hinge, excess, entering = 2 * section + (below > above), max(above, below), 0.0
        work.effort[0] += (count + 8) * len(residual) // 2
        square = _orthogonalise(statics, work, hinge, count)
        assign(rates[:count], -1.0, work.triangle[count])
        _back_substitute(work.triangle, rates, count)
        noise = _NEGLIGIBLE
        for k in range(count):
            noise = max(noise, _NEGLIGIBLE * abs(rates[k]))
        dependent = square <= noise * noise or count == len(work.active) - 1
        step, leaving = np.inf if dependent else excess / square, -1
        for k in range(count):
            if rates[k] < -noise and multipliers[k] < -step * rates[k]:
                step, leaving = max(-multipliers[k] / rates[k], 0.0), k
        work.active[count] = hinge
        if dependent and leaving < 0:
            for k in range(count):
                rates[k] = rates[k] if rates[k] > noise else 0.0
            rates[count] = 1.0
            return MECHANISM, count
        add(multipliers[:count], step, rates)
        entering += step
        if not dependent:
            add(residual, -step, work.basis[count])
            excess -= step * square
        if leaving >= 0:
            _unload(work, leaving, count)
            count -= 1
        else:
            length = math.sqrt(square)
            new = work.basis[count]
            for i in range(len(new)):
                new[i] *= 1 / length
            work.triangle[count, count], multipliers[count] = length, entering
            hinge, count = -1, count + 1
    return STALLED, count
