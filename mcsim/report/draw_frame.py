"""A frame with its loads, its governing mechanisms, and the distribution of its load factor."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import FigureBase

from mcsim.arrays import Floats
from mcsim.report import canvas
from mcsim.report.canvas import BLUE, GREEN, GREY, PALE_GREY, RED, Picture
from mcsim.report.lettering import shortened
from mcsim.report.subject import Subject
from mcsim.results.findings import plain
from mcsim.results.tables import percent

_MOST_DRAWN, _MOST_LABELS, _FEW_NODES = 6, 40, 8
_LEAST_SHARE = 0.01
_AXIAL = {"tension": ("Bar yields in tension", "-"), "compression": ("Bar yields in compression", (0, (2, 1)))}
_MARKS = {"mechanism": ("Plastic hinge", "o"), "yield": ("First yield", "s"), "alternating": ("Yields both ways", "D")}
_DIRECTIONS = {"fx": (1, 0), "qx": (1, 0), "fy": (0, 1), "qy": (0, 1)}
_X, _Y = np.eye(2)
#: Places for a node's name, best first: beside loads, which come along the axes, and beside a deflected shape.
_CORNERS = ((1, -1), (-1, -1), (0, -1.41), (-1, 1), (1, 1))
_SIDES = ((0, -1.41), (0, 1.41), (-1.41, 0), (1.41, 0), *_CORNERS)


def pictures(subject: Subject) -> Iterator[Picture]:
    details = subject.result.details
    if "frame" not in details and hasattr(subject.model, "load_factor"):
        # FORM, SORM and a checkpoint's estimate so far have no findings of the model's; an empty tally needs no rate.
        details = plain(subject.model.findings({}, None).details)
    if "frame" not in details:
        return
    frame = _Frame(details["frame"])
    caption = "Arrows point the way that each load typically acts, and are not to scale."
    yield Picture("frame", "Frame and loads", caption, frame.draw_loaded, np.clip(5 * frame.aspect, 1.5, 4.2))
    if found := details.get("mechanisms"):
        counted = found[0]["share"] is not None
        drawn = [each for each in found[:_MOST_DRAWN] if not counted or each["share"] >= _LEAST_SHARE] or found[:1]
        fitting = 2 if frame.aspect < 0.4 else 4 if len(frame.nodes) <= _FEW_NODES else 3
        across = math.ceil(len(drawn) / math.ceil(len(drawn) / fitting))
        row = 0.4 + min(frame.aspect * canvas.WIDTH / across, 2.2)
        title = "Governing mechanisms" if counted else "Likeliest mechanisms, to first order"
        caption = "Percentages are shares of all failures." if counted else "The run counted no mechanisms."
        if any(each["displacements"] for each in drawn):
            caption += " Movements are exaggerated."
        draw = partial(_mechanisms, frame, drawn, across)
        yield Picture("mechanisms", title, caption, draw, 0.3 + row * math.ceil(len(drawn) / across))
    if (factor := details.get("load_factor")) and any(factor["quantiles"]):
        caption = f"The multiple of the loads that the frame carries, from {factor['samples']:,} separate samples."
        yield Picture("load_factor", "Load factor", caption, partial(_load_factor, factor), 2.1)


class _Frame:
    """In coordinates that start at 0, with 1 for the longer side."""

    def __init__(self, described: Mapping[str, Any]) -> None:
        self.members, self.supports, self.loads = (described[key] for key in ("members", "supports", "loads"))
        points = np.array(list(described["nodes"].values()), dtype=float)
        points = (points - points.min(axis=0)) / np.ptp(points, axis=0).max()
        self.nodes: dict[str, Floats] = dict(zip(described["nodes"], points, strict=True))
        self.corner = points.max(axis=0)
        self.ends = np.array([[self.nodes[name] for name in member["nodes"]] for member in self.members])
        #: The size of a support or an arrow's tail.
        self.unit = min(0.04, 0.25 * float(np.median(np.linalg.norm(self.ends[:, 1] - self.ends[:, 0], axis=1))))
        self.aspect = float((self.corner[1] + 0.26) / (self.corner[0] + 0.26))

    def outline(self, axes: Axes, colour: str, margin: float) -> None:
        widths = [1.0 if member["kind"] == "bar" else 2.0 for member in self.members]
        axes.add_collection(LineCollection(list(self.ends), colors=colour, linewidths=widths, capstyle="round"))
        strokes = [stroke for name, held in self.supports.items() for stroke in self._support(name, held)]
        axes.add_collection(LineCollection(strokes, colors=GREY, linewidths=0.9))
        axes.set(xlim=(-margin, self.corner[0] + margin), ylim=(-margin, self.corner[1] + margin), aspect="equal")
        axes.set_axis_off()

    def _spokes(self, name: str) -> Floats:
        """Unit vectors from a node along its members."""
        ends = [self.ends[k][::-1] if m["nodes"][1] == name else self.ends[k] for k, m in self._members_at(name)]
        spokes = np.array([far - near for near, far in ends]).reshape(-1, 2)
        return spokes / np.linalg.norm(spokes, axis=1, keepdims=True)

    def _members_at(self, name: str) -> list[tuple[int, Mapping[str, Any]]]:
        return [(k, member) for k, member in enumerate(self.members) if name in member["nodes"]]

    def _support(self, name: str, held: list[str]) -> list[Floats]:
        """A hatched wall; before it a triangle if the node may turn, and a gap if it may slide."""
        away = -self._spokes(name).sum(axis=0)
        sideways = ("x" in held) if ("x" in held) != ("y" in held) else "rz" in held and abs(away[0]) > 2 * abs(away[1])
        out = (_X if away[0] > 0 else -_X) if sideways else (_Y if away[1] > 0.5 else -_Y)
        wall = 0.0 if "rz" in held else 0.9
        strokes = [[(0, 0), (-0.6, wall), (0.6, wall), (0, 0)]] if "rz" not in held else []
        if not {"x", "y"} <= set(held):
            strokes.append([(-0.8, wall), (0.8, wall)])
            wall += 0.3
        strokes += [[(-1, wall), (1, wall)], *([(k, wall), (k - 0.35, wall + 0.4)] for k in np.linspace(-0.65, 1, 5))]
        return [self.nodes[name] + self.unit * np.array(each) @ np.array([out[::-1], out]) for each in strokes]

    def inside(self, member: int, position: float, ends: Floats | None = None) -> Floats:
        """A point of a member, moved in from its end so that it shows which member it belongs to."""
        start, end = self.ends[member] if ends is None else ends
        inset = min(0.6 * self.unit / np.linalg.norm(self.ends[member, 1] - self.ends[member, 0]), 0.2)
        return start + np.clip(position, inset, 1 - inset) * (end - start)

    def draw_loaded(self, panel: FigureBase) -> None:
        axes = panel.subplots()
        self.outline(axes, BLUE, 0.2)
        axes.set_ylim(-0.1, self.corner[1] + 0.2)
        pins = [self.inside(k, m["nodes"].index(node)) for k, m in enumerate(self.members) for node in m["pinned"]]
        pins += [at for name, at in self.nodes.items() if all(m["kind"] == "bar" for _, m in self._members_at(name))]
        axes.plot(*np.reshape(pins, (-1, 2)).T, "o", color=BLUE, markerfacecolor="white", markersize=4)
        for name, point in self.nodes.items() if len(self.nodes) <= _MOST_LABELS else ():
            _label(axes, shortened(name, 14), point, self._free_side(name, _CORNERS), fontweight="bold")
        for (place, nodes, key, sign), texts in self._grouped_loads().items():
            text = shortened(", ".join(texts), 30, lines=2) if len(self.loads) <= _MOST_LABELS else ""
            points = np.array([self.nodes[name] for name in nodes])
            if key == "mz":
                turn = "\N{ANTICLOCKWISE OPEN CIRCLE ARROW}" if sign > 0 else "\N{CLOCKWISE OPEN CIRCLE ARROW}"
                _label(axes, f"{turn} {text}", points[0] + self.unit * _Y, _X + _Y, color=RED)
            else:
                self._arrows(axes, place, points, sign * np.array(_DIRECTIONS[key]), text)

    def _free_side(self, name: str, sides: tuple[tuple[float, float], ...]) -> Floats:
        """The first of `sides` that is clear of the node's members, or the clearest. A support stands below."""
        sides = _CORNERS[-2:] if name in self.supports else sides
        nearness = (np.array(sides) @ self._spokes(name).T).max(axis=1, initial=0)
        return np.array(sides[np.argmin(nearness.round(1).clip(1))])

    def _grouped_loads(self) -> dict[tuple[str, tuple[str, ...], str, int], list[str]]:
        """The labels of the loads that share an arrow."""
        groups: dict[tuple[str, tuple[str, ...], str, int], list[str]] = {}
        for load in self.loads:
            place = next(key for key in ("node", "member", "along") if key in load)
            nodes = (load[place],) if place == "node" else tuple(load[place])
            for key, text in load["components"].items():
                sign = -1 if (load["typical"][key] or 0) < 0 else 1
                text = _negated(text) if sign < 0 else text
                if load["varies"]:
                    text += " (\N{MULTIPLICATION SIGN} {:g} to {:g})".format(*load["varies"])
                groups.setdefault((place, nodes, key, sign), []).append(text)
        return groups

    def _arrows(self, axes: Axes, place: str, points: Floats, direction: Floats, text: str) -> None:
        if place == "member":
            count = int(np.clip(np.linalg.norm(points[1] - points[0]) / self.unit / 1.3, 3, 16))
            tips, length, colour = np.linspace(points[0], points[1], count), 1.1 * self.unit, RED
            axes.plot(*(tips - length * direction).T, color=RED, linewidth=0.7)
        elif place == "along":
            tips, length, colour = np.array([0.3 * points[0] + 0.7 * points[1]]), 2.8 * self.unit, GREEN
            axes.plot(*(points - length * direction).T, color=GREEN, linewidth=0.8, linestyle=":")
            text = text and f"{text}, moving"
        else:
            tips, length, colour = points, 2.6 * self.unit, RED
        thin = place == "member"
        style = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 1.5, "linewidth": 0.6 if thin else 1.3}
        for tip in tips:
            arrow = style | {"mutation_scale": 6 if thin else 10}
            axes.annotate("", tuple(tip), tuple(tip - length * direction), arrowprops=arrow, annotation_clip=False)
        _label(axes, text, tips.mean(axis=0) - length * direction, -direction, color=colour)

    def draw_mechanism(self, axes: Axes, mechanism: Mapping[str, Any]) -> None:
        moves, hinges = mechanism["displacements"], mechanism["hinges"]
        self.outline(axes, PALE_GREY if moves else GREY, 0.13)
        shapes = self._deflected(moves, hinges) if moves else [{0.0: a, 1.0: b} for a, b in self.ends]
        lines = [np.array(list(shape.values())) for shape in shapes]
        if moves:
            widths = [1.0 if member["kind"] == "bar" else 1.8 for member in self.members]
            axes.add_collection(LineCollection(lines, colors=BLUE, linewidths=widths, capstyle="round", zorder=3))
        if len(self.nodes) <= _FEW_NODES:
            moved = {m["nodes"][end]: line[-end] for m, line in zip(self.members, lines, strict=True) for end in (0, 1)}
            for name, point in moved.items():
                side = self._free_side(name, _SIDES)
                _label(axes, shortened(name, 8), point, side, color=GREY, fontsize="small", zorder=6)
        for hinge in hinges:
            k, position = hinge["member"], hinge["position"]
            if hinge["sense"] in _AXIAL:
                label, dashes = _AXIAL[hinge["sense"]]
                axes.plot(*lines[k].T, color=RED, linewidth=2.4, linestyle=dashes, zorder=4, label=label)
                continue
            at_end = position in (0, 1)
            ends = lines[k][-2:] if position == 1 else lines[k][:2]
            point = shapes[k][position] if moves and not at_end else self.inside(k, position, ends)
            label, marker = _MARKS[mechanism["kind"]]
            axes.plot(*point, marker, color=RED, markersize=5.5, markeredgecolor="white", zorder=5, label=label)

    def _deflected(self, moves: Mapping[str, Any], hinges: list[Any]) -> list[dict[float, Floats]]:
        """For each member, its ends and hinges after moving, by their position along it."""
        shifts = [{0.0: moves[m["nodes"][0]], 1.0: moves[m["nodes"][1]]} for m in self.members]
        for hinge in hinges:
            if hinge["sense"] not in _AXIAL:
                shifts[hinge["member"]].setdefault(hinge["position"], hinge["displacement"])
        largest = max(math.hypot(*shift) for each in shifts for shift in each.values())
        scale = min(0.11, 3.5 * self.unit) / (largest or 1)
        return [
            {t: (1 - t) * start + t * end + scale * np.array(each[t]) for t in sorted(each)}
            for (start, end), each in zip(self.ends, shifts, strict=True)
        ]


def _negated(text: str) -> str:
    """The size of a load that acts against its axis."""
    if not text.startswith("-") or " + " in text or re.search(r"\(.* - ", text):
        return f"|{text}|"
    return text[1:].replace(" - ", " + ")


def _label(axes: Axes, text: str, point: Floats, side: Floats, **style: Any) -> None:
    across, up = np.sign(side).astype(int)
    place: dict[str, Any] = {"ha": ("center", "left", "right")[across], "va": ("center", "bottom", "top")[up]}
    offset = (4 * across, 4 * up)
    axes.annotate(text, tuple(point), offset, textcoords="offset points", annotation_clip=False, **place, **style)


def _mechanisms(frame: _Frame, mechanisms: list[Any], across: int, panel: FigureBase) -> None:
    grid = panel.add_gridspec(math.ceil(len(mechanisms) / across), across)
    for k, mechanism in enumerate(mechanisms):
        axes = panel.add_subplot(grid[k])
        frame.draw_mechanism(axes, mechanism)
        figures = [percent(mechanism["share"]), "" if mechanism["beta"] is None else f"index {mechanism['beta']:.2f}"]
        name = shortened(mechanism["name"], 102 // across)
        name = name if name == mechanism["name"] else f"Mechanism {k + 1}"
        axes.set_title(f"{name}\n{', '.join(filter(None, figures))}", fontsize="medium", pad=5)
    canvas.legend_below(panel)


def _load_factor(found: Mapping[str, Any], panel: FigureBase) -> None:
    axes = canvas.dress(panel.subplots(), "Load factor", "Probability of a lower one")
    axes.plot(*canvas.columns(found, "quantiles", "probabilities"), ".-", color=BLUE, linewidth=1.5)
    axes.axvline(1, color=RED, linewidth=1)
    axes.annotate("fails below 1", (1, 0.95), (4, 0), textcoords="offset points", color=RED, va="top")
    axes.set_ylim(0, 1)
