"""mcsim beside the plain simulator of tests/generated, on seeded models that nobody chose.

MCSIM_GENERATED gives the seeds, as FIRST:END. MCSIM_GENERATED_CACHE names a folder that keeps the simulator's answers.
"""

import os

from generated import models, verdicts

SEEDS = range(*map(int, os.environ.get("MCSIM_GENERATED", "0:500").split(":")))


def assert_none_misleads(found):
    misleading = [each for each in found if each.verdict in (verdicts.WRONG, verdicts.BOUND, verdicts.CRASHED)]
    assert not misleading, "\n".join(f"{each}\n{each.text}" for each in misleading)


def test_against_the_simulator(figure):
    found = {seed: verdicts.check(seed)[0] for seed in SEEDS}
    for kind in models.KINDS:
        figure(f"{kind}: {verdicts.summary([found[seed] for seed in SEEDS if models.kind_of(seed) == kind])}")
    figure(f"generated models: {verdicts.summary(list(found.values()))}")
    for each in found.values():
        if each.verdict != verdicts.RIGHT:
            figure(str(each))
    assert_none_misleads(found.values())


def test_relations(figure):
    """Other units, a split process, the rare-event method and another route, on the first fifth of the seeds."""
    found = [each for seed in SEEDS[: len(SEEDS) // 5] for each in verdicts.check(seed, relations=True)[1:]]
    figure(f"relations: {verdicts.summary(found)}")
    assert_none_misleads(found)
