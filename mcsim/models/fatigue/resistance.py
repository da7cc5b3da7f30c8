"""A detail as the kernel takes it: a row of numbers for each life."""

from __future__ import annotations

import numpy as np

from mcsim.arrays import Floats
from mcsim.expressions.formulas import ZERO, at_medians, exp, log_of
from mcsim.expressions.graph import Expr, apply, clip, maximum, symbol
from mcsim.expressions.program import Program
from mcsim.expressions.tables import tabulated
from mcsim.models.fatigue.cyclic_load import CyclicLoad
from mcsim.models.fatigue.detail import Detail
from mcsim.models.fatigue.lives import MARGIN_SCALE, all_inputs
from mcsim.models.fatigue.overload import PEAK_INPUT, Peaks, log_hazard
from mcsim.models.fatigue.spectra import BlockSpectrum
from mcsim_kernels.fatigue import detail
from mcsim_kernels.fatigue.damage import DAMAGE, HAZARD, RESERVE

_STEPS = 96
_REACH = 25.0


class Resistance:
    """`kind` is what does damage. Each cycle, or each unit of time, of the history stands for `weight` of them."""

    def __init__(self, model: Detail, kind: int, weight: float = 1.0) -> None:
        law, capacity, steps = model.law, model.capacity(), _STEPS << model.fineness
        #: The peak that is given apart from the stress.
        self.peak = None if model.peak is None else model.overloads(CyclicLoad(BlockSpectrum([], []), "histories", ""))
        #: ln of the sum of the law, without its factor, at which the detail fails.
        self.log_capacity = -law.log_factor - np.log(weight)
        damages: list[Expr] = []
        strengths: list[Expr] = []
        growth: list[Expr] = []
        if capacity is None:
            damages, strengths, growth = model.growth_tables(steps)
        else:
            self.log_capacity += log_of(capacity)
            if model.has_strength:
                damages, strengths = map(list, model.strength_nodes(steps))
        #: A margin for each unit of stress that the strength has to spare.
        self.unit = MARGIN_SCALE / (abs(at_medians(strengths[0])) or 1.0) if strengths else 0.0

        peaks, limit, count = detail.OWN_PEAKS, ZERO, ZERO
        if isinstance(self.peak, Peaks):
            # The chance to survive is exp(-H), with H the sum of -ln P(peak < strength) over the peaks so far.
            peaks, count = detail.RANDOM_PEAKS, maximum(self.peak.count, 1.0)
            limit = -apply("log_ndtr", symbol(PEAK_INPUT))
            levels = [clip(self.peak.law.to_normal(strength), -_REACH, _REACH) for strength in strengths]
            strengths = [tabulated(log_hazard, level) for level in levels]
        elif self.peak is not None:
            peaks, limit = detail.ONE_PEAK, self.peak
        columns = [1 / maximum(model.mean_stress.ultimate, 1e-100), ZERO, limit, count]
        for start, c, m in zip(law.starts, law.intercepts, law.slopes, strict=True):
            columns += [exp(start), exp((c - self.log_capacity) / m), m]
        first = len(columns) + len(damages)
        self.rule = detail.Rule(
            kind=kind,
            pieces=len(law.slopes),
            mean_power=model.mean_stress.power,
            peaks=peaks,
            nodes=len(damages),
            strengths=first if strengths else 0,
            growth=first + len(strengths) if growth else 0,
            step=1 / steps,
        )
        #: The graphs of all that tells details apart, but for the capacity.
        self.others = [*columns[: detail.PIECES], *law.starts, *law.intercepts, *law.slopes]
        self.others += [*damages, *strengths, *growth]
        self.inputs = all_inputs(model.joint, [self.log_capacity, *self.others])
        self.program = Program([*columns, *damages, *strengths, *growth], self.inputs)
        self.shortcut = "the steps of the damage" if damages or model.needs_steps else None

    def margins(self, details: Floats, results: Floats) -> Floats:
        """How far lives are from failure, from the kernel's `details` and `results`, which have a row a life."""
        with np.errstate(divide="ignore", invalid="ignore"):
            margins = np.fmin(-np.log(results[:, DAMAGE]), self.unit * results[:, RESERVE])
            if self.rule.peaks == detail.RANDOM_PEAKS:
                margins = np.fmin(margins, np.log(details[:, detail.PEAK] / results[:, HAZARD]))
        return margins

    def damage_at_overload(self, details: Floats, highest: Floats) -> Floats:
        """The damage at which the strength falls to the `highest` stress, or to the peak that recurs; at most 1."""
        rule, lives = self.rule, np.arange(len(details))
        if not rule.strengths:
            return np.ones(len(details))
        peaks = details[:, detail.PEAK] if rule.peaks == detail.ONE_PEAK else highest
        damages = details[:, rule.strengths - rule.nodes : rule.strengths]
        spare = details[:, rule.strengths : rule.strengths + rule.nodes] - peaks[:, None]
        after = (spare <= 0).argmax(axis=1)
        before = np.maximum(after - 1, 0)
        drop = np.maximum(spare[lives, before] - spare[lives, after], 1e-300)
        share = np.clip(spare[lives, before], 0, drop) / drop
        found = damages[lives, before] + share * (damages[lives, after] - damages[lives, before])
        return np.where((spare <= 0).any(axis=1), found, 1.0)
