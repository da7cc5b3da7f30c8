"""Parts of a frame that touch without being joined, which a drawing does not show."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mcsim.arrays import Floats
from mcsim.mechanics.parts import Member

_TOUCHING = 2e-3  # of a member's length, which allows for rounded coordinates
_MOST_WARNINGS = 5


def loose_joints(names: Sequence[str], points: Floats, members: Sequence[Member], ends: np.ndarray) -> tuple[str, ...]:
    """Warnings of nodes at one place, nodes on members, and members that overlap. Members may cross."""
    positions = points[:, 0] + 1j * points[:, 1]
    starts, chords = positions[ends[:, 0]], positions[ends[:, 1]] - positions[ends[:, 0]]
    local = (positions[:, None] - starts) / chords  # along and across each member, over its length
    on_line = np.abs(local.imag) <= _TOUCHING
    joined = {frozenset(pair) for pair in ends.tolist()}
    warnings = []
    for node, i in np.argwhere(on_line & (np.abs(local.real - 0.5) <= 0.5 + _TOUCHING)).tolist():
        t = local[node, i].real
        if min(t, 1 - t) > _TOUCHING:
            warnings.append(
                f"node {names[node]} lies on {members[i]} without being joined to it, so no member, support or load "
                f"at {names[node]} acts on it there: to join them, split the member at {names[node]}"
            )
            continue
        near = int(ends[i, round(t)])
        if near != node and {near, node} not in joined:  # a very short member is a joint
            warnings.append(
                f"nodes {names[min(near, node)]} and {names[max(near, node)]} are at one place without being joined: "
                "to join them, use one node, with pinned ends if it is a hinge"
            )
    along = local.real[ends]
    shared = np.minimum(along.max(axis=1), 1) - np.maximum(along.min(axis=1), 0)
    overlaps = on_line[ends].all(axis=1) & (shared > _TOUCHING)
    for i, j in np.argwhere(np.triu(overlaps | overlaps.T, 1)).tolist():
        warnings.append(
            f"{members[i]} and {members[j]} overlap, and each carries load: remove one unless that is meant"
        )
    warnings = list(dict.fromkeys(warnings))
    if len(warnings) > _MOST_WARNINGS:
        more = len(warnings) - _MOST_WARNINGS
        return (*warnings[:_MOST_WARNINGS], f"the frame has {more} more of such loose joints and overlaps")
    return tuple(warnings)
