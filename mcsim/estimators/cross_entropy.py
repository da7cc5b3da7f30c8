"""Fits the proposal of importance sampling to the failure regions that exploration found."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mcsim.arrays import Floats
from mcsim.estimators.chains import step, tuned
from mcsim.estimators.exploration import Exploration, leaders, pulled_in
from mcsim.estimators.pilot import Pilot, Spent
from mcsim.estimators.proposal import Proposal

#: Shares of the defensive parts: the model's own law, a widened one, and every region alike whatever its weight.
OWN_SHARE, _WIDE_SHARE, _EVEN_SHARE = 0.03, 0.05, 0.17
_MOST_CLUSTERS = 160
_WARM_UP, _RECORDED = 10, 12
_MOST_ROUNDS = 6
_NARROWEST = 1e-6


@dataclass(frozen=True)
class Fit:
    proposal: Proposal
    pf: float
    #: The variance of one sample over pf^2; infinite if the pilot could not measure it.
    relative_variance: float
    #: Whether fresh samples and the subset simulation's failures agree that the weights are under control.
    reliable: bool


def fit_proposal(pilot: Pilot, found: Exploration) -> Fit:
    """Start with a component for each design point and cluster of failures, then adapt by cross-entropy."""
    anchors = _anchors(pilot, found)
    regions = anchors
    if (planes := [point.beta for point in found.design_points]) and len(planes) == len(anchors.shares):
        odds = np.exp((min(np.square(planes)) - np.square(planes)) / 2) + 1e-12
        regions = Proposal(odds / odds.sum(), anchors.means, anchors.variances)
    fit = Fit(
        _defended(regions, anchors), math.exp(-float((anchors.means**2).sum(axis=1).min()) / 2) / 10, math.inf, False
    )
    count = pilot.part(0.06)
    with suppress(Spent):
        for _ in range(_MOST_ROUNDS if count >= 100 else 0):
            proposal = _defended(regions, anchors)
            u = proposal.draw(pilot.stream, count)
            u = u[:, pilot.margins(u) <= 0]
            weights = proposal.weights(u)
            if not weights.sum() > 0:
                continue
            previous, fit = fit, _judged(proposal, weights, count, found)
            if fit.reliable and fit.relative_variance > 0.7 * previous.relative_variance:
                break
            regions = _refitted(regions, u, weights)
    return fit


def _judged(proposal: Proposal, weights: Floats, count: int, found: Exploration) -> Fit:
    pf = weights.sum() / count
    effective = 1 / np.sum((weights / weights.sum()) ** 2)
    variance = count / effective
    # The mean weight of failures drawn without the proposal is the same second moment, seen from outside.
    outside = 0.0
    if found.descent is not None and found.descent.pf:
        outside = proposal.weights(found.descent.failed).mean() / pf
    return Fit(proposal, pf, max(variance, outside), effective >= 30 and outside < 10 * variance)


def _defended(regions: Proposal, anchors: Proposal) -> Proposal:
    """The fitted regions, with parts that keep the weights in check wherever the fit is wrong.

    A component narrower than the model's own law has unbounded weights, so it shares its place with a wide twin.
    """
    d = anchors.means.shape[1]
    narrow = regions.variances.min(axis=1) < 0.9
    wide_twins = Proposal(regions.shares / (1 + narrow), regions.means, np.maximum(regions.variances, 1))
    narrow_ones = Proposal(regions.shares[narrow] / 2, regions.means[narrow], regions.variances[narrow])
    # Scatter that puts typical points at the distance of the main region.
    scatter = 1 + np.sum(regions.means[regions.shares.argmax()] ** 2) / d
    central = Proposal(np.array([OWN_SHARE, _WIDE_SHARE]), np.zeros((2, d)), np.array([[1.0], [scatter]]) * np.ones(d))
    fitted = 1 - OWN_SHARE - _WIDE_SHARE - _EVEN_SHARE
    return Proposal.joining((1.0, central), (_EVEN_SHARE, anchors), (fitted, wide_twins), (fitted, narrow_ones))


def _refitted(regions: Proposal, u: Floats, weights: Floats) -> Proposal:
    """One weighted step of expectation-maximisation, which lowers the cross-entropy to the law of failures."""
    member = Proposal(regions.shares, regions.means, np.maximum(regions.variances, 1)).responsibilities(u)
    member *= weights / weights.sum()
    mass = member.sum(axis=1)
    kept = mass > 1e-4 * mass.sum()  # the anchors still cover what is dropped
    if not kept.any():
        return regions
    member = member[kept] / mass[kept, None]
    means = member @ u.T
    variances = np.maximum(member @ (u * u).T - means**2, _NARROWEST)
    effective = 1 / (member**2).sum(axis=1)
    # With few effective points the masses are noise too, so some of the old shares stay.
    trust = 1 / (1 + 20 * np.sum((weights / weights.sum()) ** 2))
    shares = trust * mass[kept] / mass[kept].sum() + (1 - trust) * regions.shares[kept]
    return Proposal(
        shares / shares.sum(), *_shrunk(means, variances, effective, regions.means[kept], regions.variances[kept])
    )


def _shrunk(
    means: Floats, variances: Floats, effective: Floats, old_means: Floats, old_variances: Floats
) -> tuple[Floats, Floats]:
    """Keep only the changes that stand out from sampling noise, which in many dimensions would ruin the weights."""
    size = effective[:, None]
    new_means = old_means + _signal(means - old_means, np.maximum(variances, old_variances) / size)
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


def _anchors(pilot: Pilot, found: Exploration) -> Proposal:
    """A component at each design point, and at each cluster of failures that chains settle into."""
    d = pilot.dimension
    means = [point.u for point in found.design_points]
    variances = [np.ones(d)] * len(means)
    clusters: list[tuple[Floats, Floats]] = []
    with suppress(Spent):
        clusters = _clusters(_settled(pilot, found), np.reshape(means, (-1, d)))
    if not clusters:
        failed = found.descent.failed if found.descent is not None and not found.strays.size else found.strays
        clusters = [(point, np.ones(d)) for point in leaders(failed, 4).T] if found.strays.size or not means else []
    clusters += [(point.u, np.ones(d)) for point in found.side_points[:32] if 0 < point.beta < 9]
    means, variances = means + [mean for mean, _ in clusters], variances + [variance for _, variance in clusters]
    rounded = np.where(np.abs(means) < 1e-6, 0, means)
    return Proposal(np.full(len(means), 1 / len(means)), rounded, np.maximum(variances, 1))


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


def _clusters(states: Floats, known: Floats) -> list[tuple[Floats, Floats]]:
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
    shrunk_means, variances = _shrunk(means, variances, sizes, np.zeros_like(means), np.ones_like(means))
    # A small group in few dimensions is better known than shrinking would allow.
    means = np.where((d / sizes < 8)[:, None] & (np.arange(len(sizes)) > 0)[:, None], means, shrunk_means)
    return list(zip(means, variances, strict=True))
