"""The printed summary of a result."""

from __future__ import annotations

import math

from mcsim.results.figures import Figures
from mcsim.results.findings import Bound
from mcsim.statistics.intervals import normal_quantile, samples_needed
from mcsim.terminal import aligned, printable

_MOST_MODES = 12


def summary(result: Figures) -> str:
    rows = [(label, f"{figure:<10}   {remark}") for label, figure, remark in headline(result)]
    sections = [[result.title] if result.title else [], aligned(rows)]
    if result.modes:
        sections.append(aligned([("Mode", "pf", "Interval", "Share"), *mode_rows(result, _MOST_MODES)]))
        if len(result.modes) > _MOST_MODES:
            sections[-1].append(f"and {len(result.modes) - _MOST_MODES} more")
    if result.bounds:
        sections.append(aligned([("Analytic check", "pf", "Kind"), *map(bound_row, result.bounds)]))
    sections.append(list(result.notes))
    return "\n\n".join("\n".join(map(printable, section)) for section in sections if section)


def headline(result: Figures, plus_minus: str = "+-") -> list[tuple[str, str, str]]:
    """The main figures, as (label, figure, remark)."""
    (low, high), (beta_low, beta_high) = result.ci, result.beta_ci
    level = f"{100 * result.confidence:.6g} %"
    run = f"{result.method}, {result.samples:,} samples, {result.failures:,} failures, seed {result.seed}"
    if math.isnan(result.pf):
        rows = [("Failure probability", "unknown: the run was stopped before it had an estimate", "")]
    elif math.isnan(result.std_error):
        run = f"{result.method}, {result.evaluations:,} evaluations"
        rows = [
            ("Failure probability", f"{result.pf:.4e}", "an approximation, whose error is unknown"),
            ("Reliability index", f"{result.beta:.4f}", ""),
        ]
    elif result.pf == 0:
        rows = [
            ("Failure probability", f"below {high:.3e} ({level} interval; no failure was seen)", ""),
            ("Reliability index", f"above {beta_low:.3f}", ""),
        ]
    else:
        rows = [
            ("Failure probability", f"{result.pf:.4e}", f"{level} interval {low:.4e} to {high:.4e}"),
            ("Reliability index", f"{result.beta:.4f}", f"{level} interval {beta_low:.4f} to {beta_high:.4f}"),
        ]
        if result.std_error:
            rows.append(("Precision", _precision(result, plus_minus), ""))
    return [*rows, ("Run", f"{run}, {result.seconds:.2f} s", ""), ("Status", result.status, "")]


def _precision(result: Figures, plus_minus: str) -> str:
    z = normal_quantile(result.confidence)
    crude = result.method == "crude"
    half_width = z / math.sqrt(result.failures) if crude else z * result.cov
    tighter = min(10.0 ** math.floor(math.log10(half_width / 1.5)), 0.1)
    if crude:
        needed: float = samples_needed(result.pf, rel_width=2 * tighter, confidence=result.confidence)
    else:
        needed = result.samples * (half_width / tighter) ** 2
    rule = " (Lind)" if crude else ""
    return (
        f"{plus_minus}{100 * half_width:.3g} %{rule}; {plus_minus}{100 * tighter:g} % would need {needed:.2g} samples"
    )


def mode_rows(result: Figures, most: int) -> list[tuple[str, str, str, str]]:
    """The modes with the largest shares."""
    return [
        (
            mode.name,
            f"{mode.pf:.3e}" if mode.pf else "not seen",
            f"{mode.interval[0]:.3e} to {mode.interval[1]:.3e}",
            f"{100 * mode.share:5.1f} %",
        )
        for mode in sorted(result.modes, key=lambda mode: -mode.share)[:most]
    ]


def bound_row(bound: Bound) -> tuple[str, str, str]:
    if bound.lower is None or bound.upper is None:
        value = f"at most {bound.upper:.4e}" if bound.lower is None else f"at least {bound.lower:.4e}"
    else:
        value = f"{bound.lower:.4e}" + (f" to {bound.upper:.4e}" if bound.lower != bound.upper else "")
    kind = "rigorous" if bound.rigorous else "approximate"
    return bound.name, value, f"{kind}; {bound.note}" if bound.note else kind
