"""The notes that print a result's details. A page that tabulates those details leaves these notes out."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from mcsim.terminal import aligned

_MOST_VARIABLES, _MOST_POINTS, _MOST_MECHANISMS = 8, 6, 3
_WIDTH = 110


def of_details(details: Mapping[str, Any]) -> set[str]:
    points = details.get("design_points", [])
    lines = {*sensitivity_notes(details.get("sensitivities", [])), *design_point_notes(points, len(points))}
    lines.update(mechanism_notes(details.get("mechanisms", [])))
    if "data_uncertainty" in details:
        lines.update(data_uncertainty_notes(details["data_uncertainty"]))
    return lines


def _number(value: float | None, otherwise: float = math.nan) -> float:
    """Saved details have None for what is not finite."""
    return otherwise if value is None else value


def sensitivity_notes(rows: Sequence[Mapping[str, Any]]) -> tuple[str, ...]:
    def cell(row: Mapping[str, Any], key: str) -> str:
        return "" if row[key] is None else f"{row[key]:+.3g} +- {_number(row[key + '_error']):.2g}"

    lines = [
        (row["name"], f"{100 * row['importance']:5.1f} %", cell(row, "d_mean"), cell(row, "d_std"))
        for row in rows[:_MOST_VARIABLES]
    ]
    return ("", *aligned([("Variable", "Importance", "d pf / d mean", "d pf / d std"), *lines]))


def design_point_notes(points: Sequence[Mapping[str, Any]], count: int) -> tuple[str, ...]:
    """`points` are the first of `count`."""
    rows = [("Index", "pf", "Design point (importance)")]
    for point in points[:_MOST_POINTS]:
        shares, values = {name: _number(share) for name, share in point["importance"].items()}, point["values"]
        leading = sorted(shares, key=shares.__getitem__, reverse=True)[:4]
        parts = [f"{name} = {_number(values[name]):.5g} ({100 * shares[name]:.0f} %)" for name in leading]
        rows.append((f"{_number(point['beta']):.4f}", f"{_number(point['pf']):.4e}", ", ".join(parts)))
    more = [f"and {count - _MOST_POINTS} more"] if count > _MOST_POINTS else []
    return (*aligned(rows), *more) if points else ()


def mechanism_notes(mechanisms: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    for number, mechanism in enumerate(mechanisms[:_MOST_MECHANISMS], 1):
        hinges = ", ".join(map(place_and_sense, mechanism["hinges"]))
        yield from textwrap.wrap(f"Mechanism {number}: margin {mechanism['margin']}", _WIDTH, subsequent_indent="    ")
        yield from textwrap.wrap(hinges, _WIDTH, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False)


def place(hinge: dict[str, Any], *, brief: bool = False) -> str:
    """Where a described hinge is."""
    member = "-".join(hinge["nodes"])
    if hinge["sense"] in ("tension", "compression"):
        return member
    if hinge["node"] is None:
        return f"{hinge['position']:.4g} of {member}"
    return hinge["node"] if brief else f"{hinge['node']} in {member}"


def place_and_sense(hinge: dict[str, Any]) -> str:
    """Nobody says that a column sags."""
    sense = f"opens {hinge['face']}" if hinge["face"] in ("left", "right") else hinge["sense"]
    return f"{place(hinge)} ({sense})"


def data_uncertainty_notes(found: Mapping[str, Any]) -> list[str]:
    (low, high), (beta_low, beta_high) = found["ci"], found["beta_ci"]
    indices = f"{_number(beta_low, -math.inf):.2f} to {_number(beta_high, math.inf):.2f}"
    rows = [
        (f"  {100 * found['confidence']:.6g} % interval", f"pf {low:.2e} to {high:.2e}, index {indices}"),
        ("  pf, fitted parameters", f"{found['fitted_pf']:.2e}" if found["fitted_pf"] else "no failure seen"),
        ("  pf, predictive", f"{found['predictive_pf']:.2e}" if found["predictive_pf"] else "no failure seen"),
        ("  Shares", ", ".join(f"{name} {100 * share:.0f} %" for name, share in found["shares"].items())),
    ]
    return ["What the data leave unknown (more samples do not narrow this)", *aligned(rows)]
