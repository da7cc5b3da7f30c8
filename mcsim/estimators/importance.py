"""Importance sampling: draw where failures are, and weight each by how much likelier that made it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mcsim.estimators.cross_entropy import OWN_SHARE, FittedProposal, fit_proposal
from mcsim.estimators.crude import Crude
from mcsim.estimators.exploration import Exploration, explore
from mcsim.estimators.pilot import HANDLING_COST, Pilot
from mcsim.estimators.proposal import Proposal
from mcsim.estimators.weighted import WeightedSampler
from mcsim.models.base import Model, block_size
from mcsim.results.findings import Findings
from mcsim.runner.budget import Budget
from mcsim.runner.options import Options
from mcsim.runner.sampler import Sampler
from mcsim.statistics.tally import Tally, merge
from mcsim.stream import Stream
from mcsim.terminal import plural

#: From this pf up, no weighting beats plain sampling.
COMMON_PF = 0.2
#: Below this, squared weights underflow.
SMALLEST_PF = 1e-140
#: The share of plain samples after a search that was not thorough, since the upper limit then rests on them.
_PLAIN_SHARE = 0.25
_SAMPLES_A_REGION = 300
NOTHING_FOUND = "the pilot found no failure, and only crude sampling then gives an upper limit"
OUT_OF_RANGE = f"the failures that the pilot found have a probability below {SMALLEST_PF:g}, too small to weigh"


@dataclass
class Importance(WeightedSampler):
    proposal: Proposal

    method = "importance"

    @property
    def cost(self) -> float:
        return self.model.margin_cost + HANDLING_COST * (self.proposal.means.shape[1] + 2) / 2 + self.proposal.cost

    def run(self, stream: Stream, count: int) -> Tally:
        block = block_size(self.proposal.means.shape[1])
        tally: Tally = {"samples": count, "evaluations": count}
        for start in range(0, count, block):
            u = self.proposal.draw(stream, min(block, count - start))
            tally = merge(tally, self.tally_points(u, self.proposal.weights(u), u.shape[1]))
        return tally


def importance_sampler(pilot: Pilot, options: Options, found: Exploration, fit: FittedProposal) -> Importance:
    model = pilot.model
    # A run that has not yet met its large weights underrates its variance, so the pilot's figure sets a least size.
    target = options.goal_cov
    least = 0.7 * (fit.relative_variance - 1) / target**2 if target and math.isfinite(fit.relative_variance) else 0
    count = len(found.design_points)
    if not model.opaque:  # every mode needs failures of its own, where they come cheap
        least = max(least, min(_SAMPLES_A_REGION * (count + len(found.side_points)), 1e8 / model.margin_cost))
    warnings = list(pilot.warnings)
    if fit.thorough and not fit.reliable:
        warnings.append("the pilot found no proposal with steady weights; check this result with the method 'subset'")
    points = f"{count} {plural(count, 'design point')}"
    note = f"The pilot found {points}; the proposal mixes {len(fit.proposal.shares)} laws."
    if model.opaque:
        note += " With no graph to read, it can miss a narrow band or a coincidence of many thresholds."
    proposal, own_share = fit.proposal, OWN_SHARE
    if not fit.thorough:
        plain = Proposal.single(np.zeros(proposal.means.shape[1]))
        proposal = Proposal.joining((1 - _PLAIN_SHARE, proposal), (_PLAIN_SHARE, plain))
        own_share += _PLAIN_SHARE * (1 - OWN_SHARE)
    return Importance(
        model,
        options,
        proposal,
        least_samples=int(min(least, 1e9 / model.margin_cost)),
        weight_bound=1 / own_share,
        rough_pf=fit.pf,
        thorough=fit.thorough,
        planning=Findings(notes=(note,), warnings=tuple(warnings)),
    )


def cross_check(pilot: Pilot) -> tuple[bool, float]:
    """For a method that does not search: whether a search could be thorough, and the least pf that it proved."""
    if pilot.cut_short:
        return False, 0.0
    if not (found := explore(pilot)).found_failure:
        return not (pilot.cut_short or found.dropped), 0.0
    fit = fit_proposal(pilot, found)
    return fit.thorough, fit.least_pf if fit.pf > SMALLEST_PF else 0.0


def crude_instead(model: Model, options: Options, why: str) -> Crude:
    return Crude(model, options, planning=Findings(details={"reason": why}, notes=(f"Method: crude, because {why}.",)))


def plan(model: Model, options: Options, budget: Budget) -> Sampler:
    pilot = Pilot(model, options, budget)
    found = explore(pilot)
    if not found.found_failure:
        return crude_instead(model, options, NOTHING_FOUND)
    if found.descent is not None and found.descent.pf > COMMON_PF:
        return crude_instead(model, options, "failure is so common that weights would gain nothing")
    fit = fit_proposal(pilot, found)
    if fit.pf < SMALLEST_PF:
        return crude_instead(model, options, OUT_OF_RANGE)
    return importance_sampler(pilot, options, found, fit)
