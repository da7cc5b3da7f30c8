"""Fits the proposal of importance sampling to the failure regions that exploration found."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mcsim.arrays import Floats
from mcsim.estimators.chains import step, tuned
from mcsim.estimators.exploration import Exploration, leaders, pulled_in
from mcsim.estimators.pilot import Pilot, Spent
from mcsim.estimators.proposal import Proposal
from mcsim.estimators.scans import tails
from mcsim.estimators.tilts import tilts
from mcsim.heartbeat import heartbeat

#: Shares of the defensive parts: the model's own law, a widened one, and every region alike whatever its weight.
OWN_SHARE, _WIDE_SHARE, _EVEN_SHARE = 0.03, 0.05, 0.17
_MOST_CLUSTERS = 160
_WARM_UP, _RECORDED = 10, 12
_MOST_SIDE_POINTS = 256
_MOST_ROUNDS, _FEWEST_FAILURES = 6, 500
_DRAWS_A_COMPONENT = 48
#: So much of pf may be left where the proposal seldom draws.
_NEGLIGIBLE_SHARE = 5e-4
_NUMBERS_AT_ONCE = 1 << 24
_MANY_DIMENSIONS = 16
_NARROWEST = 1e-6


@dataclass(frozen=True)
class FittedProposal:
    proposal: Proposal
    pf: float
    #: The variance of one sample over pf^2; infinite if the pilot could not measure it.
    relative_variance: float
    #: Whether fresh samples and the subset simulation's failures agree that the weights are under control.
    reliable: bool
    #: pf is at least this, beyond reasonable doubt.
    least_pf: float = 0.0
    #: Whether the search left nothing out.
    thorough: bool = False
    #: Whether some regions were found only behind events, where other methods would miss them.
    has_hidden: bool = False


def fit_proposal(pilot: Pilot, found: Exploration) -> FittedProposal:
    """Start with a component for each design point and cluster of failures, and adapt them by cross-entropy.

    Then try tilted sums, the regions behind events and the tails of single variables, and adapt again with those
    that it lacks.
    """
    heartbeat("fitting a sampling law to the failure regions")
    regions, anchors = _starts(pilot, found)
    fit, regions = _adapted(pilot, found, regions, anchors)
    with suppress(Spent):
        if not pilot.cut_short and (tilted := [each for each in tilts(pilot) if _would_gain(pilot, fit, each)]):
            anchors = _evenly([anchors, _evenly(tilted)])
            fit, regions = _adapted(pilot, found, Proposal.joining((0.25, regions), (0.75, _evenly(tilted))), anchors)
        candidates = [] if pilot.cut_short else found.hidden + _tails(pilot, found, regions)
        if candidates and (missed := _missed(pilot, fit, _evenly(candidates))).shares.size:
            regions = Proposal.joining((fit.pf, regions), (1.0, missed))
            anchors = Proposal.joining((1.0, anchors), (0.5, _even(missed)))
            has_hidden = bool(found.hidden) and missed.shares.sum() > 0.01 * fit.pf
            fit = replace(_adapted(pilot, found, regions, anchors)[0], has_hidden=has_hidden)
    return replace(fit, thorough=not (pilot.cut_short or found.dropped))


def _tails(pilot: Pilot, found: Exploration, regions: Proposal) -> list[Proposal]:
    """About the main region; in many dimensions, where its mean is noisy, about a point on the margin's slope."""
    main = regions.shares.argmax()
    centre, variance = regions.means[main], max(float(np.median(regions.variances[main])), 1.0)
    if found.slope is not None and found.descent is not None and found.descent.pf and len(centre) >= _MANY_DIMENSIONS:
        along = found.slope * (found.slope @ found.descent.failed).mean()
        if along @ along > 1:
            centre = along
    return tails(pilot, centre, variance)


def _even(mixture: Proposal) -> Proposal:
    return replace(mixture, shares=np.full(len(mixture.shares), 1 / len(mixture.shares)))


def _evenly(components: list[Proposal]) -> Proposal:
    return Proposal.joining(*((1.0, component) for component in components))


def _draws(pilot: Pilot, mixture: Proposal, least: int) -> tuple[int, int]:
    """Enough to judge each component, and the most that the work and the memory allow."""
    count, d = len(mixture.shares), pilot.dimension
    most = min(pilot.spare(pilot.cost + 4 * mixture.cost) // _MOST_ROUNDS, _NUMBERS_AT_ONCE // (count + d))
    wanted = _DRAWS_A_COMPONENT * (count if pilot.model.opaque else count + 2 * d)
    return max(least, min(wanted, most)), max(least, most)


def _adapted(pilot: Pilot, found: Exploration, regions: Proposal, anchors: Proposal) -> tuple[FittedProposal, Proposal]:
    """The fit, and the regions within its proposal."""
    guess = math.exp(-float((anchors.means**2).sum(axis=1).min()) / 2) / 10
    fit = FittedProposal(_defended(regions, anchors), guess, math.inf, False)
    count, most = _draws(pilot, anchors, pilot.part(0.06))
    with suppress(Spent):
        for _ in range(_MOST_ROUNDS if count >= 100 else 0):
            proposal = _defended(regions, anchors)
            u = proposal.draw(pilot.stream, count)
            u = u[:, pilot.margins(u) <= 0]
            weights = proposal.weights(u)
            if not weights.sum() > 0:
                continue
            previous, fit = fit, _judged(proposal, weights, count, found)
            # With few effective failures for each region, the shares are noise. More draws soon mend that.
            wanted = np.clip(4 * len(regions.shares), 40, 400) * fit.relative_variance
            if count < min(wanted, most) and (fit.reliable or len(weights) < _FEWEST_FAILURES):
                count = min(2 * count, most)
            elif fit.reliable and fit.relative_variance > 0.7 * previous.relative_variance:
                break
            regions = _refitted(regions, u, weights, found.slope)
    return fit, regions


def _would_gain(pilot: Pilot, fit: FittedProposal, other: Proposal) -> bool:
    """Whether the failures that `other` draws carry much more of the fit's variance than they would of its own."""
    count = pilot.part(0.03)
    u = other.draw(pilot.stream, count)
    u = u[:, pilot.margins(u) <= 0]
    with np.errstate(all="ignore"):
        own, fitted = other.weights(u) / fit.pf, fit.proposal.weights(u) / fit.pf
        return bool(own @ np.maximum(fitted - own, 0) > count * min(fit.relative_variance, 100))


def _missed(pilot: Pilot, fit: FittedProposal, candidates: Proposal) -> Proposal:
    """The candidates that find failures where the fit seldom draws. Their shares are the probabilities of those."""
    count, _ = _draws(pilot, candidates, min(pilot.part(0.1), 4 * _DRAWS_A_COMPONENT * len(candidates.shares)))
    u = candidates.draw(pilot.stream, count)
    u = u[:, pilot.margins(u) <= 0]
    weights = fit.proposal.weights(u)
    is_seldom = weights > 10 * min(fit.relative_variance, 30) * fit.pf
    u = u[:, is_seldom]
    chances = candidates.responsibilities(u) @ np.minimum(candidates.weights(u), weights[is_seldom]) / count
    if chances.sum() <= _NEGLIGIBLE_SHARE * fit.pf:
        return candidates.only(np.zeros(len(chances), dtype=bool))
    # Like regions get unlike chances from so few draws, so only those far below the rest are left out.
    chances += 1e-3 * chances.mean() * (len(chances) > 16)
    missed = replace(candidates, shares=chances).only(chances > 1e-4 * chances.mean())
    missed = Proposal.joining((1.0, missed), (0.1 * chances.sum(), _merged(missed)))
    return replace(missed, shares=missed.shares * chances.sum())


def _merged(mixture: Proposal) -> Proposal:
    """One law with the mixture's mean and variances. It reaches regions of the same kind that no search has met."""
    shares = mixture.shares / mixture.shares.sum()
    mean = shares @ mixture.means
    return Proposal(np.ones(1), mean[None], (shares @ (mixture.variances + (mixture.means - mean) ** 2))[None])


def _judged(proposal: Proposal, weights: Floats, count: int, found: Exploration) -> FittedProposal:
    pf = weights.sum() / count
    effective = 1 / np.sum((weights / weights.sum()) ** 2)
    variance = count / effective
    # The mean weight of failures drawn without the proposal is the same second moment, seen from outside.
    outside = 0.0
    if found.descent is not None and found.descent.pf:
        outside = proposal.weights(found.descent.failed).mean() / pf
    least_pf = pf * max(1 - 3.5 / math.sqrt(effective), 0)
    return FittedProposal(proposal, pf, max(variance, outside), effective >= 30 and outside < 10 * variance, least_pf)


def _defended(regions: Proposal, anchors: Proposal) -> Proposal:
    """The fitted regions, with parts that keep the weights in check wherever the fit is wrong.

    A component narrower than the model's own law has unbounded weights, so it shares its place with a wide twin.
    """
    d = anchors.means.shape[1]
    narrow = regions.variances.min(axis=1) < 0.9
    wide_twins = replace(regions, shares=regions.shares / (1 + narrow), variances=np.maximum(regions.variances, 1))
    narrow_ones = Proposal(regions.shares[narrow] / 2, regions.means[narrow], regions.variances[narrow])
    # Scatter that puts typical points at the distance of the main region.
    scatter = 1 + np.sum(regions.means[regions.shares.argmax()] ** 2) / d
    central = Proposal(np.array([OWN_SHARE, _WIDE_SHARE]), np.zeros((2, d)), np.array([[1.0], [scatter]]) * np.ones(d))
    fitted = 1 - OWN_SHARE - _WIDE_SHARE - _EVEN_SHARE
    return Proposal.joining((1.0, central), (_EVEN_SHARE, anchors), (fitted, wide_twins), (fitted, narrow_ones))


def _refitted(regions: Proposal, u: Floats, weights: Floats, slope: Floats | None) -> Proposal:
    """One weighted step of expectation-maximisation, which lowers the cross-entropy to the law of failures."""
    member = replace(regions, variances=np.maximum(regions.variances, 1)).responsibilities(u)
    member *= weights / weights.sum()
    mass = member.sum(axis=1)
    kept = mass > 1e-4 * mass.sum() / max(len(mass) / 30, 1)  # the anchors still cover what is dropped
    if not kept.any():
        return regions
    member = member[kept] / mass[kept, None]
    means = member @ u.T
    variances = np.maximum(member @ (u * u).T - means**2, _NARROWEST)
    effective = 1 / (member**2).sum(axis=1)
    # With few effective points the masses are noise too, so some of the old shares stay.
    trust = 1 / (1 + 20 * np.sum((weights / weights.sum()) ** 2))
    old = regions.only(kept)
    shares = trust * mass[kept] / mass[kept].sum() + (1 - trust) * old.shares
    means, variances = _shrunk(means, variances, effective, old.means, old.variances, slope)
    shaped = list(old.shapes)  # these stay as they are
    means[shaped], variances[shaped] = old.means[shaped], 1
    return Proposal(shares / shares.sum(), means, variances, old.shapes)


def _shrunk(
    means: Floats, variances: Floats, effective: Floats, old_means: Floats, old_variances: Floats, slope: Floats | None
) -> tuple[Floats, Floats]:
    """Keep only the changes that stand out from sampling noise, which in many dimensions would ruin the weights.

    A move along the margin's `slope` is judged as one number, since it may be too small to show in any coordinate.
    """
    size = effective[:, None]
    noise = np.maximum(variances, old_variances) / size
    if slope is not None and len(slope) >= _MANY_DIMENSIONS:
        along = (means - old_means) @ slope
        old_means = old_means + np.outer(np.where(along**2 > 4 * noise @ slope**2, along, 0), slope)
    new_means = old_means + _signal(means - old_means, noise)
    change, noise = np.log(variances / old_variances) + 1 / size, np.full_like(variances, 3) / size
    common = np.median(change, axis=1, keepdims=True)
    common *= (means.shape[1] >= 8) & (common**2 > 12 * noise[:, :1] / means.shape[1])
    new_variances = old_variances * np.exp((common + _signal(change - common, noise)) * (size >= 12))
    return new_means, np.maximum(new_variances, _NARROWEST)


def _signal(change: Floats, noise: Floats) -> Floats:
    """Entries far above the noise variance stay whole; the rest of each row shrinks by James and Stein's factor."""
    scores = change**2 / noise
    clear = scores > 9 + 2 * math.log(change.shape[1])
    rest = (~clear).sum(axis=1, keepdims=True)
    total = np.maximum(np.where(clear, 0, scores).sum(axis=1, keepdims=True), 1e-300)
    return change * np.where(clear, 1, (1 - rest / total) * (total > rest + 2 * np.sqrt(2 * rest)))


def _starts(pilot: Pilot, found: Exploration) -> tuple[Proposal, Proposal]:
    """The regions to adapt, and the anchors that stay.

    Both have a component at each design point and at each cluster of failures that chains settle into.
    The anchors have one at every other branch too, since each mode's own probability needs samples.
    """
    d = pilot.dimension
    means = [point.u for point in found.design_points]
    clusters: list[tuple[Floats, Floats]] = []
    with suppress(Spent):
        clusters = _clusters(_settled(pilot, found), np.reshape(means, (-1, d)), found.slope)
    if not clusters and (found.strays.size or (found.descent is not None and not means)):
        failed = found.descent.failed if found.descent is not None and not found.strays.size else found.strays
        clusters = [(point, np.ones(d)) for point in leaders(failed, 4).T]
    sides = sorted((point for point in found.side_points if 0 < point.beta < 9), key=lambda point: point.beta)
    parts = [(mean, np.ones(d)) for mean in means] + clusters
    parts += [(point.u, np.ones(d)) for point in sides[:_MOST_SIDE_POINTS]]
    if not means and not clusters:
        return _evenly(found.hidden), _evenly(found.hidden)
    centres, variances = map(np.array, zip(*parts, strict=True))
    anchors = _even(
        Proposal(np.ones(len(parts)), np.where(np.abs(centres) < 1e-6, 0, centres), np.maximum(variances, 1))
    )
    if found.all_corners is not None:
        anchors = Proposal.joining((1.0, anchors), (0.5, found.all_corners))
    if pilot.model.branches_to_fail > 1:
        return anchors, anchors
    regions = _even(anchors.only(np.arange(len(parts)) < len(means) + len(clusters)))
    if not clusters:
        squares = np.square([point.beta for point in found.design_points])
        odds = np.exp((squares.min() - squares) / 2) + 1e-12
        regions = replace(regions, shares=odds / odds.sum())
    return regions, anchors


def _settled(pilot: Pilot, found: Exploration) -> Floats:
    """States (step, coordinate, chain) of chains inside the failure region, from strays and the subset run's end."""
    chains = min(pilot.part(0.15) // (_WARM_UP + _RECORDED + 8), 512)
    groups = []
    if found.strays.size and chains >= 8:
        picked = pulled_in(pilot, leaders(found.strays, chains // 2))
        groups.append(np.tile(picked, min(chains // 2 // picked.shape[1], 8)))
    if found.descent is not None and found.descent.pf and chains >= 8:
        failed = found.descent.failed
        groups.append(failed[:, np.linspace(0, failed.shape[1] - 1, chains // 2).astype(int)])
    if not groups:
        return np.empty((_RECORDED, pilot.dimension, 0))
    u = np.ascontiguousarray(np.hstack(groups))
    margins, sizes = np.zeros(u.shape[1]), np.full(u.shape[1], 0.4)
    states = np.empty((_WARM_UP + _RECORDED, *u.shape))
    for state in states:
        sizes = tuned(sizes, step(pilot.margins, pilot.stream, u, margins, 0.0, sizes).astype(float), gain=0.6)
        state[:] = u
    return states[_WARM_UP:]


def _clusters(states: Floats, known: Floats, slope: Floats | None) -> list[tuple[Floats, Floats]]:
    """(mean, variance) of each group of chains that lies away from the `known` centres, and of all together."""
    centres, squares = states.mean(axis=0).T, (states**2).mean(axis=0).T
    count, d = centres.shape
    if not count:
        return []
    # Chains of one region differ by about the normal law's own scatter in each coordinate.
    reach = 1.5 + 1.2 * d + 2 * math.sqrt(2 * d) * (d > 3)
    norms = (centres**2).sum(axis=1)
    free = np.ones(count, dtype=bool)
    if len(known):
        free = (norms[:, None] - 2 * centres @ known.T + (known**2).sum(axis=1)).min(axis=1) > reach
    groups = [np.ones(count, dtype=bool)]
    while free.any() and len(groups) < _MOST_CLUSTERS:
        leader = np.where(free, norms, np.inf).argmin()
        groups.append(free & (norms - 2 * centres @ centres[leader] + norms[leader] <= reach * (1 + (d > 8))))
        free &= ~groups[-1]
    member = np.array(groups, dtype=float)
    sizes = member.sum(axis=1)
    means = member @ centres / sizes[:, None]
    variances = np.maximum(member @ squares / sizes[:, None] - means**2, _NARROWEST)
    shrunk_means, variances = _shrunk(means, variances, sizes, np.zeros_like(means), np.ones_like(means), slope)
    # A small group in few dimensions is better known than shrinking would allow.
    means = np.where((d / sizes < 8)[:, None] & (np.arange(len(sizes)) > 0)[:, None], means, shrunk_means)
    return list(zip(means, variances, strict=True))
