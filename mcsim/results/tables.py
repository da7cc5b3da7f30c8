"""A result's figures as HTML tables, for reports and notebooks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from mcsim.results.figures import Figures
from mcsim.results.markup import Html, facts, table, tag
from mcsim.results.notes import of_details
from mcsim.results.summary import bound_row, mode_rows

_MOST_NAMED = 6


def percent(share: float | None) -> str:
    return "" if share is None else "< 0.1 %" if 0 < share < 0.0005 else f"{100 * share:.1f} %"


def level(confidence: float) -> str:
    return f"{100 * confidence:.6g} % interval"


def shown(value: float | None, style: str = ".5g") -> str:
    """A saved result has None for what is not finite."""
    return "" if value is None or value != value else format(value, style)


def span(ends: Sequence[float | None], style: str = ".5g") -> str:
    low, high = ends
    if not shown(low):
        return f"below {high:{style}}" if shown(high) else ""
    return f"{low:{style}} to {high:{style}}" if shown(high) else f"above {low:{style}}"


def modes(result: Figures, most: int) -> Html:
    shares = sorted((mode.share for mode in result.modes), reverse=True)
    rows = [(*row[:3], percent(share)) for row, share in zip(mode_rows(result, most), shares, strict=False)]
    return table(("Mode", "Own pf", level(result.confidence), "Share"), rows, len(result.modes))


def bounds(result: Figures) -> Html:
    return table(("Analytic check", "pf", "Kind"), [bound_row(bound) for bound in result.bounds], words=(0, 2))


def sensitivities(result: Figures, most: int) -> Html:
    def slope(row: dict[str, Any], key: str) -> str:
        return "" if row[key] is None else f"{row[key]:+.2e} ± {shown(row[key + '_error'], '.1e')}"

    found = result.details.get("sensitivities", [])
    rows = [(row["name"], percent(row["importance"]), slope(row, "d_mean"), slope(row, "d_std")) for row in found]
    return table(("Variable", "Importance", "d pf / d mean", "d pf / d std"), rows[:most], len(rows))


def design_points(result: Figures, most: int) -> Html:
    def place(point: dict[str, Any]) -> str:
        shares = point["importance"]
        leading = sorted(shares, key=lambda name: -(shares[name] or 0))[:_MOST_NAMED]
        parts = [f"{name} = {shown(point['values'][name])} ({percent(shares[name])})" for name in leading]
        if len(shares) > _MOST_NAMED:
            parts.append("...")
        return ", ".join(parts) + ("" if point["converged"] else "; not converged")

    points = result.details.get("design_points", [])
    rows = [(place(point), shown(point["beta"], ".4f"), shown(point["pf"], ".4e")) for point in points[:most]]
    return table(("Design point (importance)", "Index", "pf"), rows, len(points))


def mechanisms(result: Figures, most: int) -> Html:
    found = result.details.get("mechanisms", [])
    rows = [(each["name"], each["margin"], shown(each["beta"], ".3f")) for each in found[:most]]
    return table(("Mechanism", "Margin", "First-order index"), rows, len(found), words=(0, 1))


def lives(result: Figures) -> Html:
    if "life" not in result.details:
        return Html()
    columns = [result.life["quantiles"][key] for key in ("probability", "life", "low", "high")]
    rows = [
        (f"{100 * share:g} %", shown(life, ".4g"), span((low, high), ".4g"))
        for share, life, low, high in zip(*columns, strict=True)
        if life is not None
    ]
    return table(("Share failed", result.time_unit.capitalize(), "Interval"), rows)


def data_uncertainty(result: Figures) -> Html:
    if not (found := result.details.get("data_uncertainty")):
        return Html()
    interval = f"pf {span(found['ci'], '.2e')}, index {span(found['beta_ci'], '.2f')}"
    rows = [
        ("The data leave", f"{interval} ({level(found['confidence'])}); only more data narrow this"),
        ("pf, fitted parameters", f"{found['fitted_pf']:.2e}" if found["fitted_pf"] else "no failure seen"),
        ("pf, predictive", f"{found['predictive_pf']:.2e}" if found["predictive_pf"] else "no failure seen"),
        ("Shares of that interval", ", ".join(f"{name} {percent(part)}" for name, part in found["shares"].items())),
    ]
    return facts(rows)


def notes(result: Figures) -> Html:
    """Those that no table here shows in full."""
    tabulated = of_details(result.details)
    items = [tag("li", note) for note in result.notes if note and note not in tabulated]
    return tag("ul", *items) if items else Html()
