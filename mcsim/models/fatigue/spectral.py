"""Narrow-band and Dirlik damage: the classical approximations for a Gaussian stress, from its spectrum alone."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from mcsim.arrays import Floats
from mcsim.expressions.formulas import at_medians, log_of, log_size, split_affine, total, values_at_medians
from mcsim.expressions.graph import Expr
from mcsim.expressions.simplify import linear_form
from mcsim.models.fatigue.detail import Detail
from mcsim.models.fatigue.lives import lognormal_closed_form
from mcsim.processes import GaussianProcess, Process
from mcsim.processes.base import Source
from mcsim.results.findings import Bound, Findings

# Midpoints of the amplitude over the standard deviation.
_STEP = 1 / 512
_AMPLITUDES = np.arange(_STEP / 2, 40, _STEP)


def _rayleigh(scale: float) -> Floats:
    return _AMPLITUDES / scale**2 * np.exp(-0.5 * (_AMPLITUDES / scale) ** 2)


def dirlik_density(m0: float, m1: float, m2: float, m4: float) -> Floats:
    """Cycles in unit time and unit amplitude: an exponential and two Rayleigh laws, at the rate of peaks."""
    regularity, mean_frequency = m2 / math.sqrt(m0 * m4), m1 / m0 * math.sqrt(m2 / m4)
    if regularity > 1 - 1e-6:
        return math.sqrt(m4 / m2) * _rayleigh(1.0)
    d1 = max(2 * (mean_frequency - regularity**2) / (1 + regularity**2), 1e-12)
    rest = 1 - regularity - d1 + d1**2
    r = (regularity - mean_frequency - d1**2) / rest
    d2 = rest / (1 - r)
    d3 = 1 - d1 - d2
    q = 1.25 * d1  # Dirlik's 1.25 (regularity - d3 - d2 r) / d1, whose bracket is d1^2
    mixture = d1 / q * np.exp(-_AMPLITUDES / q) + d2 * _rayleigh(abs(r) or 1e-9) + d3 * _rayleigh(1.0)
    return math.sqrt(m4 / m2) * mixture


def spectral_findings(
    model: Detail, stress: Expr, processes: Mapping[str, Process], sources: Mapping[str, Source]
) -> Findings:
    """Both damages at the medians, where the stress is linear in smooth Gaussian processes; and pf from each."""
    form = split_affine(stress, sources)
    terms = None if form is None else linear_form(form.core)
    plain = not (model.by_level or model.mean_stress.power) and model.sums_damage
    frequencies = {name: source.frequency for name, source in sources.items() if source.frequency is not None}
    if form is None or terms is None or not plain or not sources or len(frequencies) < len(sources):
        return Findings()
    variances = {name: (weight * sources[name].std) ** 2 for name, weight in terms[1].items()}
    variance = total(variances.values())
    log_std = log_size(form.scale) + log_of(variance) / 2
    if len(sources) == 1:
        log_rate = log_of(next(iter(frequencies.values())) / (2 * math.pi))
    else:
        log_rate = log_of(total(part * frequencies[name] ** 2 for name, part in variances.items()) / variance) / 2
        log_rate -= math.log(2 * math.pi)
    densities = {"narrow_band": math.exp(at_medians(log_rate)) * _rayleigh(1.0)}
    scope = model.joint.scope
    moments = {name: p.moments(scope) if isinstance(p, GaussianProcess) else None for name, p in processes.items()}
    if all(moments.values()) and at_medians(variance) > 0:
        summed = sum(weight**2 * values_at_medians(moments[name] or ()) for name, weight in terms[1].items())
        densities["dirlik"] = dirlik_density(*np.asarray(summed))
    rates = model.law.median_rates(2 * math.exp(at_medians(log_std)) * _AMPLITUDES)
    damages = {name: float(model.end * _STEP * density @ rates) for name, density in densities.items()}
    said = ", ".join(f"{name.replace('_', ' ')} {damage:.4g}" for name, damage in damages.items()).replace("dir", "Dir")
    notes = (f"Damage from the spectrum, at the medians: {said}.",)
    return Findings((), _closed_forms(model, damages, log_std, log_rate), {"spectral_damage": damages}, notes)


def _closed_forms(model: Detail, damages: Mapping[str, float], log_std: Expr, log_rate: Expr) -> tuple[Bound, ...]:
    law, capacity = model.law, model.capacity()
    if not law.is_straight or not law.slopes[0].is_constant or capacity is None or model.has_strength:
        return ()
    varying = law.log_factor + law.slopes[0] * log_std + log_rate
    bounds = []
    for name, damage in damages.items():
        pf = lognormal_closed_form(log_of(capacity) - log_of(damage) - varying + at_medians(varying))
        if pf is not None and model.details == 1:
            label = {"narrow_band": "Narrow-band damage", "dirlik": "Dirlik's damage"}[name]
            bounds.append(Bound(label, pf, pf, False, "leaves out the scatter of the history"))
    return tuple(bounds)
