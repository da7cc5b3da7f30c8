"""Rare failures of simulated lives: importance sampling of the variables and of the whole history together.

The proposal is a mixture with a component for each region of failure. The first is found by the cross-entropy method,
from the model's own law. Then explorers look far out in every variable and every tilt, and each failure that the
mixture covers badly starts another component.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from mcsim.arrays import Floats
from mcsim.estimators.pilot import Spent
from mcsim.estimators.weighted import NEGLIGIBLE, WeightedSampler
from mcsim.models.fatigue.base import LifeModel
from mcsim.models.fatigue.lives import Outcomes
from mcsim.models.fatigue.results import tally_failures
from mcsim.models.fatigue.simulated import SimulatedLives
from mcsim.models.fatigue.tilts import Tilts, shrunk
from mcsim.results.findings import Findings
from mcsim.runner.budget import Budget
from mcsim.runner.options import DEFAULT_TARGET_COV, Options
from mcsim.statistics.tally import Tally, merge, weighted_sums
from mcsim.stream import PILOT, Stream

# Nominal nanoseconds of a round of the pilot, and its least and greatest number of lives.
_ROUND_WORK, _FEWEST_LIVES, _MOST_LIVES = 6e7, 200, 2000
_MOST_ROUNDS, _MOST_REGIONS, _MOST_IN_VAIN = 12, 32, 3
_ELITE_SHARE, _FEWEST_EFFECTIVE = 0.15, 15
# Explorers start this far along the way to the first region. Those on the axes of u go these distances.
_HALF_WAY, _AXIS_RADII, _SPREADS = 0.6, (-5.0, -3.5, 3.5, 5.0), (1.7, 2.6)
# A failure is badly covered if its weight is this many times pf. It is ignored if it stands for less than this of pf.
_BADLY_COVERED, _IRRELEVANT = 100.0, 1e-6
# Shares of the defensive parts: the model's own law, which bounds the weights; the explorers; every region alike.
_OWN_SHARE, _EXPLORING_SHARE, _EVEN_SHARE = 0.05, 0.12, 0.13
_BLOCK = 2048
# Nominal nanoseconds of a life from which the general estimators' searches are slow.
_COSTLY_LIFE = 5e4
# The mixture is refitted up to so many times, while the variance of a life over pf^2 is above this.
_MOST_BALANCES, _STEADY = 3, 15.0


class Component(NamedTuple):
    """A law of lives: one detail's normal numbers have this `mean` and `spread`, and the history has these `tilts`."""

    mean: Floats
    spread: float
    tilts: Sequence[Floats]


class Drawn(NamedTuple):
    """Lives from a mixture."""

    u: Floats
    #: The normal numbers of the detail that decides each life.
    weakest: Floats
    outcomes: Outcomes
    sums: list[Floats]
    #: The component that each came from.
    origins: NDArray[np.intp]


class LifeMixture(NamedTuple):
    shares: Floats
    components: Sequence[Component]
    tilts: Tilts

    @classmethod
    def even(cls, components: Sequence[Component], tilts: Tilts) -> LifeMixture:
        return cls(np.full(len(components), 1 / len(components)), components, tilts)

    def draw(self, lives: SimulatedLives, stream: Stream, count: int, *, strict: bool = False) -> Drawn:
        counts, height = stream.generator().multinomial(count, self.shares), len(lives.inputs)
        u, origins = stream.normal(lives.fleet.dimension, count), np.repeat(np.arange(len(counts)), counts)
        means, spreads = np.array([each.mean for each in self.components]), [each.spread for each in self.components]
        u[:height] = means[origins].T + np.take(spreads, origins) * u[:height]
        rows = lives.history.lives_and_validity(u[: lives.model.joint.dimension])[0]
        groups = [(size, each.tilts) for size, each in zip(counts, self.components, strict=True) if size]
        tilted = self.tilts.tilted(groups, rows, stream)
        outcomes, weakest = lives.simulate(u, stream, strict=strict, tilted=tilted)
        return Drawn(u, weakest if lives.fleet.copies > 1 else u, outcomes, self.tilts.sums(tilted, rows), origins)

    def log_parts(self, lives: SimulatedLives, drawn: Drawn) -> Floats:
        """ln(share * density / own density), by (component, life).

        Details are alike, so moving the first of them is as good as moving any one at random.
        """
        fleet, found = lives.fleet, []
        own = fleet.own if fleet.copies > 1 else []
        shared = np.delete(np.arange(fleet.height), own)
        u, details = drawn.u[shared], fleet.own_numbers(drawn.u) if own else None
        for share, (mean, spread, tilts) in zip(self.shares, self.components, strict=True):
            ratios = math.log(share) + _log_shifted(u, mean[shared, None], spread)
            if details is not None:
                of_each = _log_shifted(details, mean[own, None, None], spread)
                ratios += special.logsumexp(of_each, axis=0) - math.log(fleet.copies)
            for tilt, parameters, sums in zip(self.tilts.parts, tilts, drawn.sums, strict=True):
                ratios += tilt.log_ratios(parameters, sums)
            found.append(ratios)
        return np.array(found)

    def log_weights(self, lives: SimulatedLives, drawn: Drawn) -> Floats:
        return -special.logsumexp(self.log_parts(lives, drawn), axis=0)


def _log_shifted(u: Floats, mean: Floats, spread: float) -> Floats:
    """ln of a normal density over the standard one, for points along the first axis."""
    return (u * u - ((u - mean) / spread) ** 2).sum(axis=0) / 2 - len(u) * math.log(spread)


@dataclass
class SevereLives(WeightedSampler):
    """It holds no part of the model but its tilts, which a refined twin shares."""

    mixture: LifeMixture

    method = "conditional"

    @property
    def cost(self) -> float:
        parts = 10 + self.model.lives.fleet.dimension + 20 * len(self.mixture.tilts.parts)  # type: ignore[attr-defined]
        return self.model.cost + self.mixture.tilts.cost + 3 * parts * len(self.mixture.shares)

    def run(self, stream: Stream, count: int) -> Tally:
        lives: SimulatedLives = self.model.lives  # type: ignore[attr-defined]
        tally: Tally = {"samples": count, "evaluations": count}
        for start in range(0, count, _BLOCK):
            size, state = min(_BLOCK, count - start), stream.state.copy()
            drawn = self.mixture.draw(lives, stream, size)
            weights, margins = np.exp(self.mixture.log_weights(lives, drawn)), drawn.outcomes.margin
            if (undefined := np.isnan(margins)).any():
                # Explorers look far out. A life that is undefined only there counts as failed, and is reported.
                if weights[undefined].sum() / count > NEGLIGIBLE * self.rough_pf:
                    stream.state[:] = state
                    self.mixture.draw(lives, stream, size, strict=True)
                margins[undefined], drawn.outcomes.log_life[undefined] = 0.0, 0.0
                tally = merge(tally, {"undefined": weighted_sums(undefined, weights)})
            part = tally_failures(drawn.outcomes, weights, 0.0) | self.tally_failed(drawn.u, margins <= 0, weights)
            tally = merge(tally, part)
        return tally

    def findings(self, tally: Tally) -> Findings:
        what = "The variables and the loads of the whole life" if self.mixture.tilts.parts else "The variables"
        return Findings(notes=(f"{what} were importance-sampled, and each life was simulated.",)) + super().findings(
            tally
        )


def plan(model: LifeModel, options: Options, budget: Budget) -> SevereLives | None:
    lives = model.lives
    if not isinstance(lives, SimulatedLives):
        return None
    if not (lives.random or (lives.cost > _COSTLY_LIFE and lives.fleet.dimension)):
        return None
    tilts = Tilts(lives.history)
    if not tilts.parts and not lives.fleet.dimension:
        return None
    search, thorough = _Search(lives, tilts, options, budget), False
    with suppress(Spent):
        search.climb(search.own)
        thorough = search.explore()
        for _ in range(_MOST_BALANCES):
            search.balance()
            if search.relative_variance < _STEADY:
                break
    mixture, target = search.defended(), options.goal_cov
    least = 0.7 * search.relative_variance / target**2 if target else 0.0
    return SevereLives(
        lives.model,
        options,
        mixture,
        least_samples=int(min(max(least, search.size), 1e10 / lives.cost)),
        weight_bound=1 / mixture.shares[0],
        rough_pf=search.pf,
        thorough=thorough or not search.regions,
    )


class _Search:
    def __init__(self, lives: SimulatedLives, tilts: Tilts, options: Options, budget: Budget) -> None:
        self._lives, self._tilts, self._budget, self._stream = lives, tilts, budget, Stream(options.seed, PILOT, 2)
        self._cost = lives.cost + tilts.cost
        wanted = min(_ROUND_WORK / self._cost, _MOST_LIVES, max((options.goal_cov or DEFAULT_TARGET_COV) ** -2, 600))
        wanted = max(wanted, _FEWEST_LIVES, 10 * len(lives.inputs))
        #: The lives of a round.
        self.size = int(max(min(wanted, budget.max_evaluations / 32), 20))
        self.own = Component(np.zeros(len(lives.inputs)), 1.0, [np.zeros(tilt.size) for tilt in tilts.parts])
        #: A component for each region that was found, with its rough probability.
        self.regions: list[Component] = []
        self._masses: list[float] = []
        self._explorers: list[Component] = []
        self.relative_variance = 0.0

    @property
    def pf(self) -> float:
        return sum(self._masses)

    def _draw(self, mixture: LifeMixture, count: int) -> Drawn:
        """In lots of about a second at most, with a look at the limits before each."""
        budget, lots = self._budget, []
        while count > 0:
            size = int(min(count, _BLOCK, max(1e9 / self._cost, 1)))
            spent = budget.used_seconds > budget.max_seconds / 2 or budget.interrupted
            if spent or budget.pilot_evaluations + count > budget.max_evaluations / 2:
                raise Spent
            lots.append(mixture.draw(self._lives, self._stream, size))
            budget.pilot_evaluations, count = budget.pilot_evaluations + size, count - size
        u, weakest, outcomes, sums, origins = zip(*lots, strict=True)
        margins = np.nan_to_num(np.concatenate([each.margin for each in outcomes]), nan=np.inf, posinf=np.inf)
        joined = [np.vstack(each) for each in zip(*sums, strict=True)]
        return Drawn(np.hstack(u), np.hstack(weakest), Outcomes(margins, margins), joined, np.concatenate(origins))

    def _log_weights(self, components: Sequence[Component], drawn: Drawn) -> Floats:
        return LifeMixture.even(components, self._tilts).log_weights(self._lives, drawn)

    def _fitted(self, drawn: Drawn, weights: Floats) -> Component:
        effective, mean = 1 / float(weights @ weights), drawn.weakest[: len(self.own.mean)] @ weights
        tilts = [
            tilt.fitted(sums, weights, effective) for tilt, sums in zip(self._tilts.parts, drawn.sums, strict=True)
        ]
        return Component(shrunk(mean, effective * mean**2), 1.0, tilts)

    def climb(self, component: Component) -> bool:
        """Refit to the worst lives until they are failures with steady weights. Says whether that is a new region."""
        mass = 0.0
        for _ in range(_MOST_ROUNDS):
            drawn = self._draw(LifeMixture.even([component], self._tilts), self.size)
            margins, log_weights = drawn.outcomes.margin, self._log_weights([component], drawn)
            failed = margins <= 0
            mass = float(np.exp(log_weights[failed]).sum()) / self.size
            reached = np.count_nonzero(failed) >= max(_FEWEST_EFFECTIVE, _ELITE_SHARE * self.size / 3)
            level = np.quantile(margins, _ELITE_SHARE, method="lower")
            # Many lives may tie, such as those without an event. The few that are worse then show the way.
            elite = failed if reached else (margins < level) | failed
            if not elite.any():
                break
            weights, steady = _tempered(np.where(elite, log_weights, -np.inf))
            component = self._fitted(drawn, weights)
            if self.regions:
                best = np.min([self._log_weights([region], drawn) for region in self.regions], axis=0)
                if weights @ (best - self._log_weights([component], drawn)) < 1:
                    return False
            if reached and steady:
                break
        if mass > 0:
            self.regions.append(component)
            self._masses.append(mass)
        return mass > 0

    def explore(self) -> bool:
        """Climb from each failure that matters and is badly covered. Says whether none is left."""
        first = self.regions[0] if self.regions else self.own
        mean, tilts = _HALF_WAY * first.mean, [_HALF_WAY * each for each in first.tilts]
        for k, tilt in enumerate(self._tilts.parts):
            self._explorers += [
                Component(mean, 1.2, [*tilts[:k], each, *tilts[k + 1 :]]) for each in tilt.explorers(tilts[k])
            ]
        for spread in _SPREADS if mean.size else ():
            self._explorers += [Component(mean, spread, tilts), Component(0 * mean, spread, first.tilts)]
        axes = [
            Component(np.where(axis, radius, mean), 1.0, tilts) for axis in np.eye(len(mean)) for radius in _AXIS_RADII
        ]
        # An axis needs fewer lives than the others, since it only has to show a jump.
        shares = np.concatenate([np.ones(len(self._explorers)), np.full(len(axes), 0.2)])
        mixture = LifeMixture(shares / shares.sum(), [*self._explorers, *axes], self._tilts)
        count = max(3 * self.size, int(min(shares.sum() * 40, self._budget.max_evaluations / 8)))
        drawn = self._draw(mixture, count)
        log_masses, waiting = mixture.log_weights(self._lives, drawn) - math.log(count), drawn.outcomes.margin <= 0
        if not self.regions and not waiting.any():
            waiting[drawn.outcomes.margin.argmin()] = True
        in_vain = 0
        while len(self.regions) < _MOST_REGIONS:
            if self.regions:
                waiting &= self._log_weights(self.regions, drawn) > math.log(
                    _BADLY_COVERED * self.pf * len(self.regions)
                )
                waiting &= log_masses > math.log(_IRRELEVANT * self.pf)
            if not waiting.any() or in_vain == _MOST_IN_VAIN:
                return True
            life = np.where(waiting, log_masses, -np.inf).argmax()
            start = Component(drawn.weakest[: len(mean), life], 1.0, mixture.components[drawn.origins[life]].tilts)
            waiting[life] = False
            if not self.climb(start):
                in_vain += 1
                waiting &= drawn.origins != drawn.origins[life]
        return False

    def balance(self) -> None:
        """Refit the regions and their shares together, by a step of expectation-maximisation."""
        if not self.regions:
            return
        mixture, count = self.defended(), 3 * self.size
        drawn = self._draw(mixture, count)
        weights = np.exp(mixture.log_weights(self._lives, drawn)) * (drawn.outcomes.margin <= 0)
        if not weights.sum() > 0:
            return
        self.relative_variance = count * float(((weights / weights.sum()) ** 2).sum())
        regions = LifeMixture(self._region_shares(), self.regions, self._tilts)
        members = special.softmax(regions.log_parts(self._lives, drawn), axis=0) * weights
        for k, member in enumerate(members):
            if member.any() and 1 / np.sum((member / member.sum()) ** 2) >= 2 * _FEWEST_EFFECTIVE:
                self.regions[k] = self._fitted(drawn, member / member.sum())
        self._masses = list(np.maximum(members.sum(axis=1) / count, 1e-300))

    def _region_shares(self) -> Floats:
        """Mostly by probability, but with some for each region that is not negligible."""
        masses = np.array(self._masses) / self.pf
        even = np.minimum(masses / NEGLIGIBLE, 1.0) + 1e-3
        return (1 - _EVEN_SHARE) * masses + _EVEN_SHARE * even / even.sum()

    def defended(self) -> LifeMixture:
        """The model's own law comes first."""
        if not self.regions:
            return LifeMixture.even([self.own], self._tilts)
        explorers = self._explorers or [self.regions[0]._replace(spread=_SPREADS[0])]
        exploring = np.full(len(explorers), _EXPLORING_SHARE / len(explorers))
        shares = np.concatenate([[_OWN_SHARE], exploring, (1 - _OWN_SHARE - _EXPLORING_SHARE) * self._region_shares()])
        return LifeMixture(shares / shares.sum(), [self.own, *explorers, *self.regions], self._tilts)


def _tempered(log_weights: Floats) -> tuple[Floats, bool]:
    """Weights that sum to 1, flattened until several lives count; and whether they did so from the start."""
    wanted = min(_FEWEST_EFFECTIVE, np.count_nonzero(log_weights > -np.inf) / 2)
    for power in 0.7 ** np.arange(20):
        weights = special.softmax(power * log_weights)
        if 1 / (weights @ weights) >= wanted:
            break
    return weights, power == 1
