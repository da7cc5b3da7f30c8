"""How a record is spaced in time: its usual step, which may change along it, and its gaps."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mcsim.arrays import Flags, Floats
from mcsim.heartbeat import heartbeat

_NEIGHBOURS = 101  # The usual step is the median of so many, so a logger must keep a new step for half as long.
_BLOCK = 1_000_000
_LONG_GAP, _MUCH_MISSING = 20, 0.01


@dataclass(frozen=True)
class Spacing:
    """The `steps` between a record's distinct times, the `usual` step about each, and which steps are `gaps`."""

    steps: Floats
    usual: Floats
    gaps: Flags
    #: The share of the steps that are within half of the usual one. Of Poisson events it is 0.35.
    evenness: float

    @classmethod
    def of(cls, times: Floats) -> Spacing:
        """Of times in order, two of which must differ."""
        steps = np.diff(times)
        steps = steps[steps > 0]
        usual = _running_median(steps)
        ratios = steps / usual
        # Stamps that wander make short steps as well as long ones, and gaps make only long ones.
        wander = 1 - np.quantile(ratios, 0.02)
        return cls(steps, usual, ratios > max(1.5, 1 + 1.5 * wander), float(np.mean(np.abs(ratios - 1) < 0.5)))

    @property
    def is_even(self) -> bool:
        """Whether the record was sampled by a clock, unlike a list of events or the corners of a curve."""
        return self.evenness >= min(0.8, 0.55 + 1 / math.sqrt(len(self.steps)))

    @property
    def jitter(self) -> float:
        """By how much the time between two stamps may be off, up to a tenth of a step."""
        errors = np.abs(self.steps - self.usual)[~self.gaps]
        return float(min(2 * np.quantile(errors, 0.95), 0.1 * self.usual.min()))

    def covered(self, reach: float | Floats = 0.0) -> Floats:
        """The time that each stamp stands for. Before a gap that is a usual step, or up to `reach` of the gap."""
        spans = np.where(self.gaps, np.clip(reach, self.usual, self.steps), self.steps)
        return np.append(spans, self.usual[-1])


def _running_median(steps: Floats) -> Floats:
    if steps.max() < 1.01 * steps.min():
        return np.full(len(steps), steps.mean())
    from scipy.ndimage import median_filter

    if len(steps) <= _NEIGHBOURS:
        return np.full(len(steps), np.quantile(steps, 0.5, method="lower"))
    parts = []
    for block in np.array_split(steps, 1 + len(steps) // _BLOCK):
        heartbeat()
        parts.append(median_filter(block, _NEIGHBOURS))
    return np.concatenate(parts)


def described_breaks(times: Floats | None) -> str:
    """The gaps of an evenly sampled history in words, or "" if they are too slight to matter."""
    if times is None or len(times) < 10 or times[0] == times[-1]:
        return ""
    spacing = Spacing.of(times)
    lost = (spacing.steps - spacing.usual) * spacing.gaps
    share, longest = lost.sum() / spacing.steps.sum(), int(lost.argmax())
    if not spacing.is_even or (share < _MUCH_MISSING and lost[longest] < _LONG_GAP * spacing.usual[longest]):
        return ""
    start = times[0] + spacing.steps[:longest].sum()
    return (
        f"the record has {spacing.gaps.sum():,} break(s), {100 * share:.3g} % of its length; "
        f"the longest is from t = {start:.10g} to {start + spacing.steps[longest]:.10g}"
    )
