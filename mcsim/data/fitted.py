"""Variables that are given by their data."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcsim.data.extremes import read_annual_maxima
from mcsim.data.fitting import FEW_VALUES, Fit, fit
from mcsim.data.posterior import NormalPosterior, Posterior, posterior_of
from mcsim.data.predictive import Predictive
from mcsim.data.problem import Parameters
from mcsim.data.samples import as_sample, collected_warnings
from mcsim.errors import ModelError, brief, choice, located
from mcsim.expressions.quantity import Quantity, Scope
from mcsim.files.distributions import DISTRIBUTIONS, column_from_table
from mcsim.files.keys import Section
from mcsim.files.table import TABLE_KEYS, read_column
from mcsim.variables.distribution import Distribution
from mcsim.variables.law import Law

_HELD = ("loc", "low", "high")
_OWN_KEYS = ("dist", "method", "predictive", "prior", *_HELD, "truncate", "max_of", "proof_load")
_SURPRISING = 0.01


@dataclass(frozen=True, repr=False, eq=False)
class Fitted(Distribution):
    """The law `dist`, fitted to `data` or to a `column` of a `file`. A run reports what the data leave unknown.

    By default the fitted parameters are taken as true. With `predictive`, the variable has the wider law that
    averages over what they may be. `method`, `loc`, `low` and `high` are those of `fit`; `prior` is that of
    `update_strength`.
    """

    dist: str
    data: ArrayLike | None = None
    _: KW_ONLY
    file: str | os.PathLike[str] | None = None
    column: str | int | None = None
    predictive: bool = False
    method: str = "mle"
    prior: Mapping[str, float] | None = None
    loc: float | None = None
    low: float | None = None
    high: float | None = None

    #: The fit with its data and errors; None where there is a prior.
    fit: Fit | None = field(init=False)
    posterior: Posterior = field(init=False)
    warnings: tuple[str, ...] = field(init=False)
    _best: Parameters = field(init=False)

    kind = "fitted"
    from_data = True

    def __post_init__(self) -> None:
        if (self.data is None) == (self.file is None) or (self.file is None and self.column is not None):
            raise ModelError("give either data, or a file with its column")
        if not isinstance(self.predictive, bool):
            raise ModelError(f"predictive must be true or false, not {brief(self.predictive)}")
        data = as_sample("values", self.data, 0) if self.file is None else read_column(self.file, self.column)
        # The data replace the file, so that a copy sent to another machine needs none.
        self._set(data=data, file=None, column=None)
        held = {name: getattr(self, name) for name in _HELD if getattr(self, name) is not None}
        if self.prior is None:
            self._fit(data, held)
        elif held or self.method != "mle":
            raise ModelError(f"{next(iter(held), 'method')} does not go with a prior")
        else:
            self._update(data)
        super().__post_init__()

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _fit(self, data: np.ndarray, held: dict[str, Any]) -> None:
        result = fit(data, self.dist, method=self.method, return_periods=(), **held)
        # A run says more exactly what it means that the values are few.
        warnings = tuple(note for note in result.warnings if not note.endswith(FEW_VALUES))
        self._set(dist=result.dist, fit=result, warnings=warnings)
        self._set(posterior=posterior_of(result._problem), _best=result.parameters)

    def _update(self, tests: np.ndarray) -> None:
        prior = NormalPosterior.prior(choice("law with a prior", self.dist, ("normal", "lognormal")), self.prior, tests)
        after = prior.updated(tests)
        if not (after.weight > 0 and after.dof >= 2 and after.std > 0):
            raise ModelError(f"too few tests: {len(tests)} and this prior do not settle both the mean and the scatter")
        clash = f"the tests contradict the prior (p = {prior.surprise(tests):.2g}): check that it applies to them"
        self._set(fit=None, posterior=after, _best=after.named(after.mean, after.std))
        self._set(warnings=(clash,) * (prior.surprise(tests) < _SURPRISING))

    @property
    def parameters(self) -> dict[str, float]:
        """The fitted or updated parameters."""
        return dict(self._best)

    def with_parameters(self, parameters: Parameters | None = None) -> Distribution:
        """The ordinary law with these parameters, by default the fitted ones."""
        values: dict[str, Any] = {name: float(value) for name, value in (parameters or self._best).items()}
        return DISTRIBUTIONS[self.dist](**values, truncate=self.truncate, max_of=self.max_of)

    def as_predictive(self) -> Distribution:
        """The predictive law."""
        return Predictive(self.posterior, truncate=self.truncate, max_of=self.max_of)

    def settled(self) -> Distribution:
        """The same law without its tie to the data, so that a run spends nothing on their uncertainty."""
        return self.as_predictive() if self.predictive else self.with_parameters()

    def needs_scope(self) -> bool:
        return self.with_parameters().needs_scope()

    def law(self, scope: Scope) -> Law:
        return self.settled().law(scope)

    def parent_law(self, scope: Scope) -> Law:
        return self.settled().parent_law(scope)


def update_strength(
    tests: ArrayLike, dist: str, *, prior: Mapping[str, float] | None = None, proof_load: Quantity | None = None
) -> Fitted:
    """The predictive law of a "normal" or "lognormal" strength, given test results and what was known before.

    `prior` has `std` or `cov`, the scatter between specimens, and may have a `mean`. The mean is worth `n` earlier
    tests, or has the standard error `mean_std`. The scatter has `dof` degrees of freedom: n - 1 where `n` is given,
    and otherwise infinitely many (it is known). `proof_load` is a load that this very member has survived.
    """
    choice("law of strength", dist, ("normal", "lognormal"))
    return Fitted(dist, as_sample("tests", tests, 0), predictive=True, prior=prior, truncate=_above(proof_load))


def _above(proof_load: Quantity | None) -> tuple[Quantity, float] | None:
    return None if proof_load is None else (proof_load, math.inf)


def variable_from_table(table: Section) -> Fitted:
    """The variable for a model file's table that has `file` or `tests`."""
    if "file" in table and "tests" in table:
        raise table.error("give tests or file, not both")
    for key in table.keys() & {"mean", "std", "cov"}:
        raise table.error(f"{key} comes from the data; put earlier knowledge in prior = {{ mean, cov, n }}")
    if "proof_load" in table and "truncate" in table:
        raise table.error("give proof_load or truncate, not both")
    table.allow(*_OWN_KEYS, *(["tests"] if "tests" in table else ["file", "annual", "min_coverage", *TABLE_KEYS]))
    with collected_warnings() as notes:
        data = _data(table)
    options: dict[str, Any] = {"predictive": "tests" in table or "prior" in table}
    options["truncate"] = _above(table.get("proof_load"))
    options |= {key: table[key] for key in _OWN_KEYS if key in table and key != "proof_load"}
    with located(table.place):
        variable = Fitted(data=data, **options)
    variable._set(warnings=(*notes, *variable.warnings))
    return variable


def _data(table: Section) -> np.ndarray:
    annual = table.get("annual", False)
    if not isinstance(annual, bool) or ("min_coverage" in table and not annual):
        raise table.error("annual must be true or false, and min_coverage needs annual = true")
    if "file" in table and not annual:
        return column_from_table(table)[0]
    path = table.path() if annual else ""
    with located(table.place):
        if not annual:
            return as_sample("tests", table["tests"], 0)
        options = {key: table[key] for key in TABLE_KEYS if key in table}
        return read_annual_maxima(path, table.get("min_coverage"), **options)
