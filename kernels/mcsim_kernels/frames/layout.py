"""The arrays that describe a frame to the kernels.

A *section* is a place where a bending moment or an axial force is limited. The `m` end sections come first.
Each of the `s` spans (members with a load along them) then adds an inner section at each place of `inner`, `c` in all.
Forces are scaled so that a typical strength is one. A *row* is a row of the sampled values.
"""

from typing import NamedTuple

import numpy as np

# Columns of `Statics.groups`.
FIRST_ROW, COMPONENTS, FIRST_PATTERN, POSITIONS, FIRST_EXTREME, EXTREMES, LOW_ROW, HIGH_ROW = range(8)


class Statics(NamedTuple):
    """Equilibrium, strengths and loads. Kernels only read it."""

    projector: np.ndarray  # (m, m) orthogonal projector onto the self-stresses
    inner: np.ndarray  # the places of the inner sections of every span, as fractions of its length
    span_ends: np.ndarray  # (s, 2) the end sections of each span
    span_weights: np.ndarray  # (s, 2) a span's end moment over its end section's force; zero at a pin
    limit_rows: np.ndarray  # (2, m + 2 s) rows of the positive and negative strengths at sections and span ends
    limit_scales: np.ndarray  # (m + 2 s,)
    steady_rows: np.ndarray  # (loads,)
    steady: np.ndarray  # (loads, m + s) forces of each unit load, then its free midspan moments
    groups: np.ndarray  # (groups, 8) the loads that vary or move, independently of one another
    group_rows: np.ndarray  # rows of the components of each group
    patterns: np.ndarray  # (patterns, c) forces of a unit component, by group, position and component
    one_state: bool  # collapse: a mechanism forms under one state of the loads, not over their envelope


class Work(NamedTuple):
    """Scratch space for one thread. `r` is the number of redundant forces."""

    ends: np.ndarray  # (m + 2 s,)
    positive: np.ndarray  # (c,) strengths
    negative: np.ndarray
    steady: np.ndarray  # (c,) forces of the steady loads
    highest: np.ndarray  # (c,) envelope of the forces of all loads
    lowest: np.ndarray
    pattern: np.ndarray  # (3, c)
    upper: np.ndarray  # (c,) room for the self-stress
    lower: np.ndarray
    residual: np.ndarray  # (m,) the self-stress
    basis: np.ndarray  # (r + 1, m) Q of the active constraints
    triangle: np.ndarray  # (r + 1, r + 1) their R, a row for each constraint
    multipliers: np.ndarray  # (r + 1,)
    rotations: np.ndarray  # (r + 1,)
    active: np.ndarray  # (r + 1,) hinges: twice the section, plus one for the negative sense
    states: np.ndarray  # (groups,) twice the position, plus one for the high multiplier; -1 while free
    branched: np.ndarray  # (groups,) the groups whose states are being tried, outermost first
    effort: np.ndarray  # (1,) nominal nanoseconds spent so far


def allocate(statics: Statics, redundancy: int) -> Work:
    """Scratch space for `statics`."""
    ends, sections, hinges = len(statics.projector), statics.patterns.shape[1], redundancy + 1
    positive, negative, steady, highest, lowest, upper, lower = np.empty((7, sections))
    states, branched = np.empty((2, len(statics.groups)), np.int64)
    return Work(
        ends=np.empty(len(statics.limit_scales)),
        positive=positive,
        negative=negative,
        steady=steady,
        highest=highest,
        lowest=lowest,
        pattern=np.empty((3, sections)),
        upper=upper,
        lower=lower,
        residual=np.empty(ends),
        basis=np.empty((hinges, ends)),
        triangle=np.empty((hinges, hinges)),
        multipliers=np.empty(hinges),
        rotations=np.empty(hinges),
        active=np.empty(hinges, np.int64),
        states=states,
        branched=branched,
        effort=np.zeros(1, np.int64),
    )
