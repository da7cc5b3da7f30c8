"""Frozen scipy.stats laws as variables."""

from __future__ import annotations

import functools
import types
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcsim.errors import ModelError, brief
from mcsim.expressions.quantity import Scope
from mcsim.heartbeat import heartbeat
from mcsim.variables.distribution import Distribution
from mcsim.variables.empirical import law_of_atoms
from mcsim.variables.law import Law
from mcsim.variables.scipy_continuous import SCIPY_GIVES_UP, continuous_law
from mcsim.variables.scipy_discrete import atoms_of


def is_distribution(value: object) -> bool:
    return isinstance(value, Distribution) or is_scipy_law(value)


def as_distribution(value: object) -> Distribution:
    return value if isinstance(value, Distribution) else SciPyLaw(value)


def is_scipy_law(value: object) -> bool:
    return hasattr(value, "support") and (hasattr(value, "isf") or hasattr(value, "iccdf"))


def classic(law: Any) -> Any:
    """One of SciPy's newer random variables, such as scipy.stats.Normal(), under a frozen law's method names."""
    if hasattr(law, "isf"):
        return law
    methods = {"ppf": law.icdf, "isf": law.iccdf, "cdf": law.cdf, "sf": law.ccdf, "support": law.support}
    discrete = hasattr(law, "pmf") and np.all(law.pmf(law.median()) > 0)
    return types.SimpleNamespace(**methods | ({"pmf": law.pmf} if discrete else {"pdf": law.pdf}))


@dataclass(frozen=True, repr=False, eq=False)
class SciPyLaw(Distribution):
    """A frozen scipy.stats law. One can stand as a variable as it is; this wrapper adds `truncate` and `max_of`."""

    frozen: Any

    kind = "scipy"

    def __post_init__(self) -> None:
        if not is_scipy_law(self.frozen):
            raise ModelError(f"{brief(self.frozen)} is not a distribution")
        try:
            median = classic(self.frozen).ppf(0.5)
        except TypeError:
            raise ModelError("the SciPy law must be frozen, that is, called with its parameters") from None
        except SCIPY_GIVES_UP as error:
            raise ModelError(f"SciPy finds no median for this law: {error}") from None
        if np.ndim(median) or not np.isfinite(median):
            raise ModelError("the SciPy law must have one valid value for each parameter")
        super().__post_init__()

    def parent_law(self, scope: Scope) -> Law:
        return self._law

    @functools.cached_property
    def _law(self) -> Law:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            heartbeat("tabulating a SciPy law")
            law = classic(self.frozen)
            return law_of_atoms(*atoms_of(law)) if hasattr(law, "pmf") else continuous_law(law)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_law"}
