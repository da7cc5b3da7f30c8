"""The members and loads of a frame, as the user states them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from mcsim.errors import ModelError, brief, located, unknown
from mcsim.expressions.quantity import Quantity


def _is_list(value: object) -> bool:
    return not isinstance(value, str | bytes | dict) and hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0


def node_name(value: object) -> str:
    """Nodes may be numbered, but the keys of a model file are always text."""
    if isinstance(value, bool) or not (isinstance(value, str) or hasattr(value, "__index__")):
        raise ModelError(f"a node is named by text or a whole number, not {brief(value)}")
    return str(value)


def pair(name: str, value: Any, meaning: str) -> tuple[Any, Any]:
    """`value` as a tuple of two."""
    if not _is_list(value) or len(value) != 2:
        raise ModelError(f"{name} must be {meaning}, not {brief(value)}")
    first, second = value
    return first, second


def _node_names(value: Any) -> tuple[str, ...]:
    return tuple(map(node_name, value if _is_list(value) else [value]))


@dataclass(frozen=True)
class Member:
    """A straight member between two nodes: a beam if it has `mp`, and otherwise a pin-ended bar.

    `mp` is the plastic moment, one value or one for each end (linear in between). It holds in both senses unless
    `mp_hogging` is given. Sagging stretches the lower face, or the right face of a vertical member.
    `tension` and `compression` limit the axial force; both are positive, and may be zero. A beam without them
    carries any axial force. `pinned` names the nodes at which a beam carries no moment.
    The stiffnesses `ei` and `ea` matter only for shakedown and first yield.
    """

    nodes: Sequence[str | int]
    _: KW_ONLY
    mp: Quantity | Sequence[Quantity] | None = None
    mp_hogging: Quantity | Sequence[Quantity] | None = None
    tension: Quantity | None = None
    compression: Quantity | None = None
    pinned: Sequence[str | int] = ()
    ei: Quantity | None = None
    ea: Quantity | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "nodes", _node_names(pair("a member's nodes", self.nodes, "two node names")))
        with located(str(self)):
            object.__setattr__(self, "pinned", _node_names(self.pinned))
            for key in ("mp", "mp_hogging"):
                if _is_list(value := getattr(self, key)):
                    object.__setattr__(self, key, pair(key, value, "one value, or one for each end"))
            self._check()

    def _check(self) -> None:
        if (self.tension is None) != (self.compression is None):
            raise ModelError("give both tension and compression; either may be 0")
        if self.mp is None:
            if self.tension is None:
                raise ModelError("it has no strength: give mp for a beam, or tension and compression for a bar")
            for key in ("mp_hogging", "ei", "pinned"):
                if getattr(self, key) not in (None, ()):
                    raise ModelError(f"{key} needs mp; a member without mp is a pin-ended bar")
        for node in self.pinned:
            if node not in self.nodes:
                raise unknown("pinned end", node, self.nodes)

    def __str__(self) -> str:
        return f"member {self.name}"

    @property
    def name(self) -> str:
        return "-".join(map(str, self.nodes))

    def moment_limits(self, end: int) -> tuple[Any, Any]:
        """The sagging and hogging plastic moments at end 0 or 1."""
        hogging = self.mp if self.mp_hogging is None else self.mp_hogging
        first, second = (each[end] if isinstance(each, tuple) else each for each in (self.mp, hogging))
        return first, second


@dataclass(frozen=True, kw_only=True)
class Load:
    """A load on a `node` (`fx`, `fy`, `mz`), all along a `member` (`qx`, `qy`), or moving `along` nodes (`fx`, `fy`).

    x points right, y up and `mz` anticlockwise. Line loads are per unit length of the member.
    With `varies=(low, high)` the load takes any multiple of its value in that range, again and again, and
    independently of other loads, except those of the same `group`. A moving load stands anywhere on the members
    that join its nodes (on bars, at the nodes), and may be absent unless `varies` says otherwise.
    """

    node: str | int | None = None
    member: Sequence[str | int] | None = None
    along: Sequence[str | int] | None = None
    fx: Quantity | None = None
    fy: Quantity | None = None
    mz: Quantity | None = None
    qx: Quantity | None = None
    qy: Quantity | None = None
    varies: Sequence[Quantity] | None = None
    group: str | None = None

    def __post_init__(self) -> None:
        if sum(place is not None for place in (self.node, self.member, self.along)) != 1:
            raise ModelError("a load needs exactly one of node, member and along")
        if self.node is not None:
            object.__setattr__(self, "node", node_name(self.node))
        elif self.member is not None:
            object.__setattr__(self, "member", _node_names(pair("a load's member", self.member, "two node names")))
        else:
            object.__setattr__(self, "along", _node_names(self.along))
        with located(str(self)):
            if self.varies is not None:
                object.__setattr__(self, "varies", pair("varies", self.varies, "two multipliers, [low, high]"))
            self._check()

    def _check(self) -> None:
        allowed = ("fx", "fy", "mz") if self.node is not None else ("qx", "qy") if self.member else ("fx", "fy")
        for key in self.components:
            if key not in allowed:
                raise ModelError(f"it takes {', '.join(allowed)}, not {key}")
        if not self.components:
            raise ModelError(f"it has no value: give {' or '.join(allowed)}")
        if self.along is not None and len(self.along) < 2:
            raise ModelError("along must list at least two nodes")
        if self.group is not None:
            if not isinstance(self.group, str):
                raise ModelError(f"group must be a name, not {brief(self.group)}")
            if self.along is not None:
                raise ModelError("a moving load cannot be in a group")
            if self.varies is None:
                raise ModelError("group needs varies: it names the loads that vary together")

    def __str__(self) -> str:
        if self.node is not None:
            return f"load on node {self.node}"
        return f"load {'on member' if self.member else 'along'} {'-'.join(map(str, self.member or self.along or ()))}"

    @property
    def components(self) -> dict[str, Quantity]:
        return {key: value for key in ("fx", "fy", "mz", "qx", "qy") if (value := getattr(self, key)) is not None}

    @property
    def multipliers(self) -> Sequence[Quantity] | None:
        """The range of the load, or None if it is steady."""
        return (0.0, 1.0) if self.varies is None and self.along else self.varies
