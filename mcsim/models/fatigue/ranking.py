"""Details that share one simulated history: which of them may be the first to fail, and so must be simulated."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import special

from mcsim.arrays import Floats
from mcsim.errors import ModelError
from mcsim.expressions.formulas import ONE, ZERO, Affine, is_positive, is_zero, log_of, log_size, split_affine
from mcsim.expressions.graph import Expr, inputs_of, symbol
from mcsim.expressions.program import Program
from mcsim.models.fatigue.detail import Detail
from mcsim.models.fatigue.fleet import MOST_NORMALS, Fleet
from mcsim.models.fatigue.overload import Peaks
from mcsim.models.fatigue.resistance import Resistance
from mcsim.processes import History
from mcsim.processes.base import TIME
from mcsim_kernels.histories.layout import RECORD

# Inputs for the range and the mean of a test cycle, whose mean is also a test level. Their sizes span these decades.
_RANGE, _LEVEL, _DECADES = "(range)", "(level)", 12
_PROBES, _PROBE_SPREAD, _TESTED_STEPS = 20_000, 2.5, 4


class SharedHistory(Fleet):
    """A detail need not be simulated if another is at least as bad by every key, and so under every history.

    If details differ by a factor on their life, that is the one key. Otherwise the keys are their own normal numbers,
    if each of those always helps or always harms. Failing that, every detail is simulated.
    """

    def __init__(self, model: Detail, history: History, resistance: Resistance) -> None:
        inputs = resistance.inputs
        #: The rows of u that each detail draws for itself, and the rows of one detail.
        self.own, self.height = model.own_rows(inputs), len(inputs)
        keys = _keys(model, history, resistance, [inputs[row] for row in self.own]) if self.own else []
        self._keys = Program(keys, inputs) if keys else None
        one_draw = model.details == 1
        if one_draw or len(keys) == 1:
            super().__init__(model.details, self.own, self.height, self._life_by_key)
            one_draw = self.copies == 1
        if not one_draw:
            self.count = self.copies = model.details
            self.dimension = self.height + (self.copies - 1) * len(self.own)
            if (numbers := self.copies * len(self.own)) > MOST_NORMALS:
                raise ModelError(
                    f"{self.count:,} details would need {numbers:,} random numbers a sample, and the limit is "
                    f"{MOST_NORMALS:,}. Any number will do if they differ by one variable, or by lognormal factors"
                )
        probes = np.random.default_rng(0).standard_normal((self.dimension, 32))
        samples, chosen = self.candidates(probes)
        #: How many details are simulated for a sample, on average.
        self.simulated = len(samples) / 32
        self._worse = np.where(chosen[self.own].mean(axis=1) < 0, -1.0, 1.0)[:, None] if self.own else None

    def _life_by_key(self, u: Floats) -> Floats:
        assert self._keys is not None
        return -self._keys(u)[0]

    def standardised(self, u: Floats) -> Floats:
        """One detail's rows, each of those that differ being the worst of the fleet, as a standard normal number."""
        if self.copies == 1 or self._worse is None:
            return u
        worst, shown = (self._worse[:, None] * self.own_numbers(u)).max(axis=1), u[: self.height].copy()
        shown[self.own] = self._worse * special.ndtri_exp(self.count * special.log_ndtr(worst))
        return shown

    def own_numbers(self, u: Floats) -> Floats:
        """The normal numbers that differ, by (row, detail, sample)."""
        others = u[self.height :].reshape(len(self.own), self.copies - 1, u.shape[1])
        return np.concatenate([u[self.own, None], others], axis=1)

    def candidates(self, u: Floats) -> tuple[NDArray[np.intp], Floats]:
        """The details to simulate: the sample of each, in rising order, and its normal numbers as a column."""
        count = u.shape[1]
        if self.copies == 1:
            return np.arange(count), self.weakest(u)
        details = np.repeat(u[: self.height, None], self.copies, axis=1)
        details[self.own] = self.own_numbers(u)
        chosen = np.full((self.copies, count), self._keys is None)
        if self._keys is not None:
            keys = self._keys(details.reshape(self.height, -1)).reshape(-1, self.copies, count)
            keys = np.nan_to_num(keys, nan=1e300, posinf=1e300, neginf=-1e300)
            left, samples = np.ones_like(chosen), np.arange(count)
            while left.any():
                worst = np.where(left, keys.sum(axis=0), -np.inf).argmax(axis=0)
                chosen[worst, samples] |= left[worst, samples]
                left &= (keys > keys[:, None, worst, samples]).any(axis=0)
        samples, numbers = chosen.T.nonzero()
        return samples, details[:, numbers, samples]


def _keys(model: Detail, history: History, resistance: Resistance, own: Sequence[str]) -> list[Expr]:
    """Graphs that are higher for a worse detail; none if details cannot be ranked."""
    _check_shared_times(model, history, own)
    stress = _split_stress(history, own)
    if stress is None:
        return []
    law, (offset, scale, _) = model.law, stress
    if inputs_of(*resistance.others).isdisjoint(own):
        if inputs_of(offset, scale).isdisjoint(own):
            return [-resistance.log_capacity]
        plain = law.is_straight and not (resistance.rule.nodes or model.mean_stress.power)
        if plain and (not model.by_level or (is_zero(offset) and is_positive(scale))):
            return [law.slopes[0] * log_size(scale) - resistance.log_capacity]
    harms = _harms(model, resistance, stress)
    program, generator = Program(harms, [*resistance.inputs, _RANGE, _LEVEL]), np.random.default_rng(0)
    probes = _PROBE_SPREAD * generator.standard_normal((len(program.inputs), _PROBES))
    probes[-2:] = np.sign(probes[-2:]) * 10 ** generator.uniform(-_DECADES, _DECADES, (2, _PROBES))
    keys, before = [], program(probes)
    for name in own:
        moved = probes.copy()
        moved[resistance.inputs.index(name)] += generator.exponential(size=_PROBES)
        after = program(moved)
        harms_more, harms_less = (after > before + 1e-9).any(), (after < before - 1e-9).any()
        if harms_more and harms_less:
            return []
        keys.append(-symbol(name) if harms_less else symbol(name))
    return keys


def _check_shared_times(model: Detail, history: History, own: Sequence[str]) -> None:
    """The same random numbers make the same history only if its events and its steps are the same."""
    for name, source in history.sources.items():
        if source.kind == RECORD:
            continue
        timing = history.parameters[name] if source.laws else (*history.parameters[name][2:], history.steps)
        if differing := inputs_of(*timing).intersection(own):
            variable = model.joint.names[model.joint.inputs.index(min(differing))]
            raise ModelError(
                f"independent: the details share one history, so {variable} may not set the times of {name}"
            )


def _split_stress(history: History, own: Sequence[str]) -> Affine | None:
    """The stress with a core that all details share."""
    for name, source in history.sources.items():
        if not inputs_of(*source.laws, *history.parameters[name]).isdisjoint(own):
            return None
    if not inputs_of(history.duration).isdisjoint(own):
        return None
    used = inputs_of(history.graph)
    if used.isdisjoint(own):
        return Affine(ZERO, ONE, history.graph)
    return split_affine(history.graph, {TIME, *history.sources}) or split_affine(history.graph, used - set(own))


def _harms(model: Detail, resistance: Resistance, stress: Affine) -> list[Expr]:
    """At some stages of the damage: ln of the harm of a test cycle of the core, and whether it breaks the detail."""
    law, level = model.law, stress.offset + stress.scale * symbol(_LEVEL)
    size = level if model.by_level else abs(stress.scale * symbol(_RANGE)) * model.mean_stress.factor(level)
    strengths: Sequence[Expr] = ()
    if model.sums_damage:
        harms = [law.log_rate(log_of(size)) - law.log_factor - resistance.log_capacity]
        if model.has_strength:
            damages, strengths = model.strength_nodes(4 * _TESTED_STEPS)
            harms += [-damage for damage in damages]
    else:
        damages, strengths, growth = model.growth_tables(_TESTED_STEPS)
        stages = zip(growth[: len(damages)], growth[len(damages) :], strict=True)
        harms = [law.log_rate(log_of(size) + intensity) + pace for intensity, pace in stages]
    peak = resistance.peak
    if isinstance(peak, Peaks):
        return [*harms, peak.count, *(-peak.law.to_normal(strength) for strength in strengths)]
    if peak is not None:
        return [*harms, *(peak >= strength for strength in strengths)]
    return [*harms, *(level >= strength for strength in strengths)]
