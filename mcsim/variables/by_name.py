"""The distributions by the names that model files and fits give them."""

from __future__ import annotations

from mcsim.variables.common import Beta, Exponential, Gamma, LogNormal, Normal, Student, Uniform
from mcsim.variables.distribution import Distribution
from mcsim.variables.empirical import Empirical
from mcsim.variables.extremes import GEV, GPD, Frechet, Gumbel, GumbelMin, Weibull
from mcsim.variables.mixture import Mixture

_EVERYDAY = (Normal, LogNormal, Uniform, Exponential, Gamma, Beta, Student)
_EXTREME = (Gumbel, GumbelMin, Frechet, Weibull, GEV, GPD)
DISTRIBUTIONS: dict[str, type[Distribution]] = {law.kind: law for law in (*_EVERYDAY, *_EXTREME, Mixture, Empirical)}
