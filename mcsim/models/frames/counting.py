"""Which mechanisms the failures of a run had: into the tally, and out of it again."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcsim.arrays import Floats
from mcsim.mechanics.analysis import Solutions
from mcsim.mechanics.mechanisms import Mechanism
from mcsim.models.frames.catalogue import Catalogue
from mcsim.pacing import paced
from mcsim.statistics.tally import Tally

_PREFIX = "hinges "
_MOST_EXAMINED = 400


class Count(NamedTuple):
    """Weighted sums of the failures that a mechanism governs, and of those in which its margin is negative."""

    mechanism: Mechanism
    governs: Floats
    fails: Floats
    #: If not, `fails` covers only the failures that it governs.
    listed: bool


def count_mechanisms(catalogue: Catalogue, values: Floats, solutions: Solutions, weights: Floats) -> Tally:
    """The tally of failed samples. Its keys name hinges, so they mean the same in every shard and process."""
    listed = len(catalogue.listed)
    _, firsts, kinds = np.unique(solutions.fingerprints, return_index=True, return_inverse=True)
    names, numbers = [each.hinges for each in catalogue.listed], np.empty(len(firsts), np.intp)
    for kind, sample in enumerate(firsts):
        hinges = solutions.hinges(sample)
        if (number := catalogue.number(hinges)) is None:
            number = len(names)
            names.append(hinges)
        numbers[kind] = number
    governing = numbers[kinds]
    failing, samples = np.divmod(np.flatnonzero(catalogue.matrix @ catalogue.equations.terms(values) <= 0), len(kinds))
    others = failing != governing[samples]
    sums = np.zeros((len(names), 2, 2))
    for power, terms in enumerate((weights, weights * weights)):
        sums[:, power] = np.bincount(governing, terms, len(names))[:, None]
        sums[:listed, power, 1] += np.bincount(failing[others], terms[samples[others]], listed)
    return {_PREFIX + " ".join(map(str, names[i])): sums[i] for i in np.flatnonzero(sums[:, 0, 1])}


def read_counts(catalogue: Catalogue, tally: Tally) -> tuple[list[Count], Floats]:
    """The mechanisms that govern most, in order, and the weighted sums of all failures in the tally."""
    families: dict[tuple[int, ...], tuple[tuple[int, ...], Floats]] = {}
    for key in sorted((key for key in tally if key.startswith(_PREFIX)), key=lambda key: (-tally[key][0, 0], key)):
        hinges = tuple(map(int, key.removeprefix(_PREFIX).split()))
        family = catalogue.analysis.sections.family(hinges)
        commonest, sums = families.get(family, (hinges, np.zeros((2, 2))))
        families[family] = commonest, sums + tally[key]
    ordered = sorted(families.values(), key=lambda each: -each[1][0, 0])
    counts: dict[bytes, Count] = {}
    for hinges, sums in paced(ordered[:_MOST_EXAMINED]):
        count = _count(catalogue, hinges, sums)
        if (twin := counts.get(count.mechanism.identity)) is not None:
            kept, merged = (count, twin) if count.listed else (twin, count)
            fails = kept.fails if kept.listed else kept.fails + merged.fails
            count = kept._replace(governs=kept.governs + merged.governs, fails=fails)
        counts[count.mechanism.identity] = count
    governing = sorted((each for each in counts.values() if each.governs[0] > 0), key=lambda each: -each.governs[0])
    return governing, sum((sums[:, 0] for _, sums in ordered), np.zeros(2))


def _count(catalogue: Catalogue, hinges: tuple[int, ...], sums: Floats) -> Count:
    if (number := catalogue.number(hinges)) is not None:
        return Count(catalogue.listed[number], sums[:, 0], sums[:, 1], True)
    return Count(catalogue.equations.mechanism(hinges, catalogue.analysis.typical), sums[:, 0], sums[:, 1], False)
