"""What a frame adds to the result of a run."""

from __future__ import annotations

from typing import Any

import numpy as np

from mcsim.arrays import Floats
from mcsim.models.frames.catalogue import Catalogue
from mcsim.models.frames.counting import read_counts
from mcsim.models.frames.describe import Describer, distinct_names
from mcsim.results.findings import Findings, Mode
from mcsim.results.notes import mechanism_notes
from mcsim.statistics.tally import Rate, Tally, rate_of_modes

#: The tally's weighted sums of the samples that had a strength below zero.
NEGATIVE = "negative strength"

_MOST_MODES = 30
_LEAST_SHARE = 0.001
_MOST_UNSEEN = 6
_MATTERS = 0.01  # of pf
_PROBABILITIES = (0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99)
_LIMIT_NAMES = {"collapse": "Collapse", "shakedown": "Shakedown", "first_yield": "First-yield"}


def mechanism_findings(catalogue: Catalogue, describer: Describer, tally: Tally, rate: Rate) -> Findings:
    """The governing mechanisms or, if the run counted none, those that are likeliest to first order."""
    counts, total = read_counts(catalogue, tally)
    counts = [count for count in counts[:_MOST_MODES] if count.governs[0] >= _LEAST_SHARE * total[0]] or counts[:1]
    mechanisms = [count.mechanism for count in counts] or catalogue.listed[:_MOST_UNSEEN]
    betas = {entry.mechanism.identity: entry.beta for entry in catalogue.entries}
    described: list[dict[str, Any]] = [
        describer.mechanism(each) | {"beta": betas.get(each.identity), "pf": None, "share": None} for each in mechanisms
    ]
    for number, (each, name) in enumerate(zip(described, distinct_names(described), strict=True), 1):
        each["name"] = f"{number}: {name}"
    modes = []
    for count, each in zip(counts, described, strict=False):
        if not count.listed:
            each["name"] += " (pf only where it governs)"
        modes.append(_mode(each["name"], count.fails, count.governs[0] / total[0], tally, rate))
        each |= {"pf": modes[-1].pf, "share": modes[-1].share, "pf_only_where_governing": not count.listed}
    rest = total - sum(count.governs for count in counts)
    if rest[0] > 1e-9 * total[0]:
        modes.append(_mode("other mechanisms", np.maximum(rest, 0), rest[0] / total[0], tally, rate))
    return Findings(
        modes=tuple(modes),
        details={"mechanisms": described},
        notes=tuple(mechanism_notes(described)),
        warnings=_negative_strengths(tally, rate),
    )


def _mode(name: str, sums: Floats, share: float, tally: Tally, rate: Rate) -> Mode:
    own = rate_of_modes(rate, sums, tally["pf"])
    return Mode(name, float(own.value), (float(own.low), float(own.high)), float(share))


def _negative_strengths(tally: Tally, rate: Rate) -> tuple[str, ...]:
    if NEGATIVE not in tally or tally[NEGATIVE][0] <= _MATTERS * tally["pf"][0]:
        return ()
    return (
        f"a strength is below zero with probability {rate(tally[NEGATIVE]).value:.2g}, and counts as zero; "
        "beside pf that matters, so give strengths a law that stays positive, such as the lognormal",
    )


def load_factor_findings(limit: str, factors: Floats) -> Findings:
    """The distribution of the load factor, from a sample of it."""
    quantiles = np.quantile(factors, _PROBABILITIES, method="inverted_cdf")
    low, median, high = np.quantile(factors, (0.05, 0.5, 0.95), method="inverted_cdf")
    finite = np.isfinite(factors).all()
    distribution = {
        "samples": len(factors),
        "mean": factors.mean() if finite else None,
        "std": factors.std() if finite else None,
        "probabilities": _PROBABILITIES,
        "quantiles": quantiles,
    }
    note = (
        f"{_LIMIT_NAMES[limit]} load factor: median {median:.3g}, 90 % between {low:.3g} and {high:.3g} "
        f"(from {len(factors):,} samples)"
    )
    return Findings(details={"load_factor": distribution}, notes=(note,))
