"""A frame and its mechanisms, in words and as plain data from which they can be drawn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcsim.heartbeat import heartbeat
from mcsim.mechanics.mechanisms import Mechanism
from mcsim.mechanics.parts import Load
from mcsim.mechanics.structure import MOVEMENTS
from mcsim.models.frames.catalogue import Catalogue
from mcsim.models.frames.quantities import Form
from mcsim.results.notes import place, place_and_sense
from mcsim.terminal import plural

_SENSES = (("sagging", "hogging"), ("tension", "compression"))
_FACES = (("lower", "upper"), ("right", "left"))
_MOST_PLACES_NAMED = 6


def _text(form: Form) -> str:
    """A sum of terms, as an expression: those that add come first."""
    terms = sorted(
        ((name, value) for name, value in form.items() if value), key=lambda term: (term[1] < 0, not term[0])
    )
    text = ""
    for name, value in terms:
        size = f"{abs(value):.6g}"
        text += (" - " if value < 0 else " + ") + (size if not name else name if size == "1" else f"{size}*{name}")
    return (("-" if text.startswith(" -") else "") + text[3:]) or "0"


def _product(first: Form, second: Form) -> Form:
    product: Form = {}
    for name, value in first.items():
        for other, factor in second.items():
            key = "*".join(filter(None, (name, other)))
            product[key] = product.get(key, 0.0) + value * factor
    return product


def _tidy(values: np.ndarray, scale: float) -> list[Any]:
    return np.where(np.abs(values) > 1e-9 * scale, values, 0.0).tolist()


class Describer:
    def __init__(self, catalogue: Catalogue) -> None:
        self.analysis, equations = catalogue.analysis, catalogue.equations
        self.structure, self.sections = self.analysis.structure, self.analysis.sections
        self._forms = [catalogue.quantities.form(row) for row in range(len(catalogue.quantities.graphs))]
        self._terms = [self._forms[row] for row in equations.rows]
        for term, row in enumerate(equations.multiplier_rows, equations.steady):
            self._terms[term] = _product(self._forms[row], self._terms[term])

    def frame(self, loads: Sequence[Load], load_rows: Sequence[dict[str, int]]) -> dict[str, Any]:
        """`load_rows` holds the row of each load's components, and of its multipliers "low" and "high"."""
        structure = self.structure
        return {
            "limit": self.analysis.limit,
            "nodes": dict(zip(structure.nodes, structure.points.tolist(), strict=True)),
            "supports": {
                name: [movement for movement, holds in zip(MOVEMENTS, held, strict=True) if holds]
                for name, held in zip(structure.nodes, structure.held, strict=True)
                if held.any()
            },
            "members": [
                {"nodes": list(each.nodes), "kind": "bar" if each.mp is None else "beam", "pinned": list(each.pinned)}
                for each in structure.members
            ],
            "loads": [self._load(load, rows) for load, rows in zip(loads, load_rows, strict=True)],
        }

    def _load(self, load: Load, rows: dict[str, int]) -> dict[str, Any]:
        places = {key: value for key in ("node", "member", "along") if (value := getattr(load, key)) is not None}
        typical = self.analysis.typical
        return {
            **places,
            "components": {key: _text(self._forms[rows[key]]) for key in load.components},
            "typical": {key: float(typical[rows[key]]) for key in load.components},
            "varies": [float(typical[rows[key]]) for key in ("low", "high")] if "low" in rows else None,
            "group": load.group,
        }

    def mechanism(self, mechanism: Mechanism) -> dict[str, Any]:
        heartbeat()
        sections = np.array(mechanism.hinges) // 2
        alternating = len(sections) == 2 and sections[0] == sections[1]
        kind = "alternating" if alternating else "yield" if self.analysis.limit == "first_yield" else "mechanism"
        hinges = [self._hinge(*each) for each in zip(mechanism.hinges, mechanism.rotations, strict=True)]
        displacements = None
        if kind == "mechanism":
            movements = self._movements(mechanism)
            scale = float(np.abs(mechanism.rotations).max()) * self.structure.lengths.min()
            displacements = dict(zip(self.structure.nodes, _tidy(movements, scale), strict=True))
            signed = self._signed(mechanism)
            for hinge, section in zip(hinges, sections, strict=True):
                hinge["displacement"] = _tidy(self._movement_at(section, *signed, movements), scale)
        hinges.sort(key=lambda hinge: (hinge["member"], hinge["position"]))
        name = self._name(kind, hinges)
        return {
            "name": name,
            "kind": kind,
            "margin": self.margin(mechanism),
            "hinges": hinges,
            "displacements": displacements,
        }

    def margin(self, mechanism: Mechanism) -> str:
        total: Form = {}
        sizes: Form = {}
        for term in np.flatnonzero(mechanism.coefficients):
            for name, value in self._terms[term].items():
                total[name] = total.get(name, 0.0) + mechanism.coefficients[term] * value
                sizes[name] = sizes.get(name, 0.0) + abs(mechanism.coefficients[term] * value)
        return _text({name: value for name, value in total.items() if abs(value) > 1e-9 * sizes[name]})

    def _hinge(self, hinge: int, size: float) -> dict[str, Any]:
        section, negative = divmod(hinge, 2)
        i, t, axial = (
            each[section].item() for each in (self.sections.member, self.sections.position, self.sections.axial)
        )
        nodes = self.structure.members[i].nodes
        return {
            "member": i,
            "nodes": list(nodes),
            "position": t,
            "node": nodes[int(t)] if t in (0, 1) and not axial else None,
            "point": (np.array([1 - t, t]) @ self.structure.points[self.structure.ends[i]]).tolist(),
            "sense": _SENSES[axial][negative],
            "face": None if axial else _FACES[bool(abs(self.structure.axes[i, 0]) <= 1e-9)][negative],
            "size": float(size),
        }

    def _signed(self, mechanism: Mechanism) -> tuple[np.ndarray, np.ndarray]:
        """The hinges' sections, and their extensions or their sagging rotations times the unit length."""
        sections, senses = np.divmod(mechanism.hinges, 2)
        lengths = np.where(self.sections.axial[sections], 1, self.structure.unit_length)
        return sections, (1 - 2 * senses) * mechanism.rotations * lengths

    def _movements(self, mechanism: Mechanism) -> np.ndarray:
        """Each node's x and y movement, by virtual work."""
        sections, sizes = self._signed(mechanism)
        strains = np.zeros((len(self.structure.members), 3))
        np.add.at(strains, self.sections.member[sections], sizes[:, None] * self.sections.weights()[sections])
        return (strains.ravel() @ self.structure.inverse).reshape(-1, 3)[:, :2]

    def _movement_at(self, section: int, sections: np.ndarray, sizes: np.ndarray, movements: np.ndarray) -> np.ndarray:
        """That of the member's chord, and the sag that its hinges cause, given as by `_signed`."""
        i, t = self.sections.member[section], self.sections.position[section]
        own = (self.sections.member[sections] == i) & ~self.sections.axial[sections]
        p = self.sections.position[sections[own]]
        sag = self.structure.lengths[i] * sizes[own] @ (np.minimum(t, p) * (1 - np.maximum(t, p)))
        return np.array([1 - t, t]) @ movements[self.structure.ends[i]] + sag * self.structure.sagging[i]

    def _name(self, kind: str, hinges: Sequence[dict[str, Any]]) -> str:
        if kind != "mechanism":
            what = "alternating plasticity" if kind == "alternating" else f"{hinges[0]['sense']} yield"
            return f"{what} at {place(hinges[0], brief=True)}"
        places = list(dict.fromkeys(place(hinge, brief=True) for hinge in hinges))
        listed = ", ".join(places[:_MOST_PLACES_NAMED])
        if len(places) > _MOST_PLACES_NAMED:
            listed += f" and {len(places) - _MOST_PLACES_NAMED} more"
        bending = all(hinge["sense"] in _SENSES[0] for hinge in hinges)
        return f"{plural(len(hinges), 'hinge')} at {listed}" if bending else f"yield of {listed}"


def distinct_names(described: Sequence[dict[str, Any]]) -> list[str]:
    """The mechanisms' names. Those that would be the same add the hinges that tell them apart."""
    names = []
    for each in described:
        heartbeat()
        telling: list[dict[str, Any]] = []
        for twin in described:
            if twin is not each and twin["name"] == each["name"] and not _lacking(telling, twin):
                telling += _lacking(each["hinges"], twin)[:1]
        names.append(f"{each['name']}, with {', '.join(map(place_and_sense, telling))}" if telling else each["name"])
    # Only members between the same two nodes, and the two ends of a loaded member, can still read alike.
    return [
        f"{name}, variant {names[: i + 1].count(name)}" if names.count(name) > 1 else name
        for i, name in enumerate(names)
    ]


def _lacking(hinges: Sequence[dict[str, Any]], described: dict[str, Any]) -> list[dict[str, Any]]:
    """Those of `hinges` that a mechanism does not have."""
    own = set(map(place_and_sense, described["hinges"]))
    return [hinge for hinge in hinges if place_and_sense(hinge) not in own]
