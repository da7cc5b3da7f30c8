"""The utilisation (one over the load factor) of each sample, and the mechanism that sets it.

A mechanism's work over its dissipation is a lower bound on the utilisation. The strengths are scaled by the best
such bound, and the search for an admissible field either succeeds, which proves the bound exact, or returns a
worse mechanism (Dinkelbach's method). For collapse under varying loads the envelope is only a relaxation, which
is tightened by branching on the states of the loads.
"""

import numpy as np

from mcsim_kernels.frames.forces import group_work, set_envelope, set_sample
from mcsim_kernels.frames.hinges import ADMISSIBLE, MECHANISM, find_field
from mcsim_kernels.frames.layout import HIGH_ROW, LOW_ROW, POSITIONS, Statics, Work
from mcsim_kernels.jit import inline, lean_kernel, spliced
from mcsim_kernels.turns import DONE, LEFT, Turn, begins

# In place of a utilisation.
NOT_FINITE, UNSOLVED, TOO_MANY_STATES = -1.0, -2.0, -3.0

_GAP = 1e-10  # between the utilisation returned and the one proved admissible
_ROUNDING = 1e-12  # of the largest force
_LOOSEST = 1e4  # times both of those, for mechanisms whose rotations differ by many orders of magnitude
_MOST_MECHANISMS = 1000
_MOST_STATES = 2_000_000
_SETTLED, _FAILED = -1, -2
# Entries of `search`: the envelopes tried for all samples and for this one, the groups branched on, and the floor.
_ALL_TRIED, _TRIED, _DEPTH, _FLOOR = range(4)
SEARCH_ENTRIES = 4


@inline
def _weigh(statics: Statics, work: Work, sample: np.ndarray, hinges: int) -> tuple[float, float, float, int]:
    """A mechanism's work, dissipation and total rotation, and the free group whose envelope overstates most."""
    done = dissipated = turned = 0.0
    for h in range(hinges):
        section, negative = work.active[h] // 2, work.active[h] % 2
        turned += work.rotations[h]
        dissipated += work.rotations[h] * (work.negative[section] if negative else work.positive[section])
        if statics.one_state:
            done += work.rotations[h] * (-work.steady[section] if negative else work.steady[section])
        else:
            done += work.rotations[h] * (-work.lowest[section] if negative else work.highest[section])
    loosest, widest = _SETTLED, 0.0
    if statics.one_state:
        for g in range(len(statics.groups)):
            single, envelope = group_work(statics, work, sample, g, hinges)
            done += single
            if work.states[g] < 0 and envelope - single > widest:
                loosest, widest = g, envelope - single
    return done, dissipated, turned, loosest


@spliced
def _tighten(statics: Statics, work: Work, sample: np.ndarray, best: float, found: np.ndarray) -> tuple[float, int]:
    """Raise `best` until the present envelope is admissible, or a group must be branched on."""
    largest = set_envelope(statics, work, sample)
    work.effort[0] += len(work.upper) * (2 + len(statics.groups))
    slack, count = 1.0, np.int64(0)
    upper, lower = work.upper, work.lower
    for _ in range(_MOST_MECHANISMS):
        scale, tolerance = best * (1 + slack * _GAP), slack * _ROUNDING * largest
        for i in range(len(upper)):
            upper[i] = scale * work.positive[i] - work.highest[i]
        for i in range(len(lower)):
            lower[i] = -scale * work.negative[i] - work.lowest[i]
        work.effort[0] += 2 * len(upper)
        status, count = find_field(statics, work, count, tolerance)
        if status == ADMISSIBLE:
            return best, _SETTLED
        if status == MECHANISM:
            done, dissipated, turned, loosest = _weigh(statics, work, sample, count + 1)
            if done > (best + scale) / 2 * dissipated + 0.01 * tolerance * turned:
                found[0] = 0
                for h in range(count + 1):
                    if work.rotations[h] > 0:
                        found[0] += 1
                        found[found[0]] = work.active[h]
                best = done / dissipated
                if best == np.inf:
                    return best, _SETTLED
                continue
            if loosest >= 0:
                return best, loosest
        slack, count = 10 * slack, np.int64(0)  # only rounding error can lead here
        if slack > _LOOSEST:
            break
    return best, _FAILED


@inline
def _next_state(statics: Statics, work: Work, sample: np.ndarray, g: int) -> bool:
    """Move group `g` to its next state, or free it after its last. Absent, a load has just one position."""
    group = statics.groups[g]
    for state in range(work.states[g] + 1, 2 * group[POSITIONS]):
        if state < 2 or sample[group[HIGH_ROW if state % 2 else LOW_ROW]] != 0:
            work.states[g] = state
            return True
    work.states[g] = -1
    return False


@spliced
def _utilisation(
    statics: Statics, work: Work, sample: np.ndarray, best: float, found: np.ndarray, search: np.ndarray, turn: Turn
) -> tuple[float, bool]:
    """The utilisation or an error code, and True; or the best bound so far and False, if the turn is over."""
    while turn[LEFT] > 0:
        before = work.effort[0]
        best, group = _tighten(statics, work, sample, best, found)
        turn[LEFT] -= work.effort[0] - before
        search[_TRIED] += 1
        if group == _FAILED:
            return UNSOLVED, True
        if group >= 0:
            work.branched[search[_DEPTH]] = group
            search[_DEPTH] += 1
        while search[_DEPTH] and not _next_state(statics, work, sample, work.branched[search[_DEPTH] - 1]):
            search[_DEPTH] -= 1
        if search[_DEPTH] == 0 or best == np.inf:
            return best, True
        if search[_TRIED] >= _MOST_STATES:
            return TOO_MANY_STATES, True
    return best, False


@inline
def _fingerprint(found: np.ndarray, ends: int, inner: int) -> np.uint64:
    """A hash of a set of hinges that ignores where they lie within their spans."""
    total = np.uint64(0)
    for h in range(found[0]):
        section, negative = found[h + 1] // 2, found[h + 1] % 2
        place = section if section < ends else ends + (section - ends) // inner
        mixed = np.uint64(2 * place + negative + 1) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        total += mixed ^ (mixed >> np.uint64(27))
    return total


@lean_kernel
def solve(
    statics: Statics,
    work: Work,
    samples: np.ndarray,
    floors: np.ndarray,
    budget: tuple[float, float],
    utilisations: np.ndarray,
    mechanisms: np.ndarray,
    fingerprints: np.ndarray,
    search: np.ndarray,
    turn: Turn,
) -> bool:
    """For each row of `samples`, the larger of the last of the falling `floors` and its utilisation.

    A floor close to the answer is much quicker than a low one, so each is tried until a mechanism lies above one.
    A row of `mechanisms` gets the number of hinges (none at the floor) and then the hinges. Returns whether it has
    given up on the rest: after a sample that gets an error code, or once its `budget` of envelopes or effort is spent.
    """
    for j in range(turn[DONE], len(samples)):
        sample, found, finite = samples[j], mechanisms[j], True
        if begins(turn, j):
            for i in range(len(sample)):
                finite &= abs(sample[i]) < 1e150
            utilisations[j] = floors[0] if finite else NOT_FINITE
            found[0] = search[_TRIED] = search[_DEPTH] = search[_FLOOR] = 0
            set_sample(statics, work, sample)
            for g in range(len(work.states)):
                work.states[g] = -1
        while finite:
            utilisations[j], solved = _utilisation(statics, work, sample, utilisations[j], found, search, turn)
            if not solved:
                return False
            if found[0] or utilisations[j] < 0 or search[_FLOOR] == len(floors) - 1:
                break
            search[_FLOOR] += 1
            utilisations[j], search[_TRIED] = floors[search[_FLOOR]], 0
        fingerprints[j] = _fingerprint(found, len(statics.projector), len(statics.inner))
        search[_ALL_TRIED] += search[_TRIED]
        turn[DONE] += 1
        if utilisations[j] < 0 or search[_ALL_TRIED] >= budget[0] or work.effort[0] >= budget[1]:
            return True
    return False
