"""The head of a report: the main figures of each sort of result."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from mcsim.report.subject import Subject
from mcsim.results import tables
from mcsim.results.markup import Html, aside, facts, joined, listing, table, tag, warning_box
from mcsim.results.summary import headline
from mcsim.results.tables import level, shown, span

_STATUSES = {
    "max_samples": "stopped by the limit on samples",
    "max_evaluations": "stopped by the limit on evaluations",
    "max_seconds": "stopped by the time limit",
    "outside_bounds": "outside its own rigorous bounds",
}


def summary_part(subject: Subject) -> Html:
    return joined(_SUMMARIES[subject.sort](subject))


def _cards(*cards: tuple[str, str, str]) -> Html:
    """Each is a label, a figure and a remark."""
    boxes = [tag("div", tag("p", label), tag("p", figure, css="large"), aside(note)) for label, figure, note in cards]
    return tag("div", *boxes, css="cards")


def _run(subject: Subject) -> list[str]:
    result, interval = subject.result, level(subject.result.confidence)
    data = result.details.get("data_uncertainty")
    interval = f"Simulation error only: {interval}" if data else interval
    if result.status == "no_design_point":
        pf = beta = ("not found", "there is no design point")
    elif math.isnan(result.pf):
        pf = beta = ("unknown", "the run was stopped before it had an estimate")
    elif math.isnan(result.std_error):
        pf = (f"{result.pf:.3e}", "an approximation, whose error is unknown")
        beta = (f"{result.beta:.3f}", f"by {result.method.upper()}")
    elif result.pf == 0:
        pf = (f"below {result.ci[1]:.2e}", f"{interval}; no failure was seen")
        beta = (f"above {result.beta_ci[0]:.3f}", interval)
    elif result.pf >= 1:
        pf = ("1", f"{interval} {span(result.ci, '.9g')}")
        beta = (f"below {result.beta_ci[1]:.3f}", interval)
    else:
        pf = (f"{result.pf:.3e}", f"{interval} {span(result.ci, '.3e')}")
        beta = (f"{result.beta:.3f}", f"{interval} {span(result.beta_ci, '.3f')}")
    rows = [(label, text) for label, text, _ in headline(result, "±") if label in ("Precision", "Run")]
    rows.append(("Status", _STATUSES.get(result.status, result.status.replace("_", " "))))
    return [
        _cards(("Failure probability", *pf), ("Reliability index", *beta), *_data_card(data)),
        warning_box(result.warnings),
        facts(rows),
        tables.notes(result),
        tables.data_uncertainty(result),
    ]


def _data_card(data: Any) -> list[tuple[str, str, str]]:
    if not data:
        return []
    return [("What the data leave unknown of pf", span(data["ci"], ".1e"), level(data["confidence"]))]


def _parameters(fit: Any) -> Html:
    errors = fit.std_errors
    rows = [
        (name if name in errors else f"{name} (held)", f"{value:.6g}", shown(errors.get(name), ".3g"))
        for name, value in fit.parameters.items()
    ]
    return table(("Parameter", "Estimate", "Standard error"), rows)


def _goodness(fit: Any) -> list[tuple[str, str]]:
    good = fit.goodness
    return [
        ("Anderson-Darling", f"{good.anderson_darling:.3g} (p = {good.anderson_darling_p_value:.2g})"),
        ("Kolmogorov-Smirnov", f"{good.ks:.3g} (p = {good.ks_p_value:.2g})"),
        ("Log-likelihood", f"{fit.log_likelihood:.6g} (AIC {fit.aic:.6g})"),
    ]


def variable_facts(variable: Any) -> Html:
    """One variable from data, in a line."""
    errors = {} if variable.fit is None else variable.fit.std_errors
    parts = [
        f"{name} = {value:.5g}" + (f" ± {errors[name]:.2g}" if name in errors else "")
        for name, value in variable.parameters.items()
    ]
    tests = [] if variable.fit is None else [" ".join(row) for row in _goodness(variable.fit)[:1]]
    return aside("; ".join([", ".join(parts), *tests]) + ".")


def _fit(subject: Subject) -> list[str]:
    fit = subject.result
    levels = [(f"{each.period:g}", shown(each.level), span(each.ci)) for each in fit.return_levels]
    return [
        tag("p", f"{fit._heading()}."),
        warning_box(fit.warnings),
        _parameters(fit),
        table(("Return period", f"Level in the {fit.tail} tail", level(fit.confidence)), levels),
        facts(_goodness(fit)),
        *_model_line(subject, "X"),
    ]


def _sn(subject: Subject) -> list[str]:
    fit = subject.result
    return [
        tag("p", f"{fit._heading()}."),
        warning_box(fit.warnings),
        _parameters(fit),
        facts([(f"{level(fit.confidence)} of m", span(fit.m_ci, ".4g"))]),
        *_model_line(subject, "K"),
    ]


def _model_line(subject: Subject, usual: str) -> list[str]:
    return [tag("p", "For a model file:"), listing(subject.result.model_line(subject.name or usual))]


def _variable(subject: Subject) -> list[str]:
    return [warning_box(subject.result.warnings), variable_facts(subject.result)]


def _cycles(subject: Subject) -> list[str]:
    cycles = subject.result
    count = ("Cycles", f"{cycles.counts.sum():,.12g}", f"largest range {cycles.ranges.max(initial=0):.6g}")
    rows = ([("Column", subject.column)] if subject.column else []) + [("Counted by", cycles.conventions)]
    rows += [(f"Equivalent range, m = {m}", f"{cycles.equivalent_range(m):.6g}, as many times") for m in (3, 5)]
    if subject.curve is None:
        return [_cards(count), warning_box(subject.warnings), facts(rows)]
    rules = {"goodman": subject.goodman, "gerber": subject.gerber}
    rows.append(("Curve", repr(subject.curve)))
    rows += [("Mean stress", f"{name.title()}, ultimate strength {x:g}") for name, x in rules.items() if x is not None]
    damage = cycles.damage(subject.curve, **rules)
    remark = f"reaches 1 after {1 / damage:.4g} such records" if damage else "no cycle does damage"
    return [_cards(count, ("Miner's damage", f"{damage:.4g}", remark)), warning_box(subject.warnings), facts(rows)]


def _design(subject: Subject) -> list[str]:
    return [warning_box(subject.result.warnings), listing(subject.result._body())]


def _sweep(subject: Subject) -> list[str]:
    def index(beta: float) -> str:
        return f"{beta:.4f}" if math.isfinite(beta) else ""

    sweep = subject.result
    rows = [
        (f"{x:.6g}", f"{pf:.4e}" if pf else "not seen", span((low, high), ".3e"), index(beta))
        for x, pf, low, high, beta in zip(sweep.values, sweep.pf, sweep.low, sweep.high, sweep.beta, strict=True)
    ]
    return [
        warning_box(sweep.warnings),
        table((sweep.parameter, "pf", level(sweep.confidence), "Index"), rows),
        aside(f"{sweep._how()} {sweep._work()}."),
    ]


_SUMMARIES: dict[str, Callable[[Subject], list[str]]] = {
    "run": _run,
    "fit": _fit,
    "sn": _sn,
    "variable": _variable,
    "cycles": _cycles,
    "sweep": _sweep,
    "design": _design,
}
