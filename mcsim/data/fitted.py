"""Variables that are given by their data."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from numpy.typing import ArrayLike

from mcsim.data.counted import Counted
from mcsim.data.fitting import Fit, few_values, fit
from mcsim.data.posterior import NormalPosterior, Posterior, posterior_of
from mcsim.data.predictive import Predictive
from mcsim.data.problem import Parameters
from mcsim.data.samples import as_sample
from mcsim.errors import ModelError, brief, choice
from mcsim.expressions.quantity import Quantity, Scope
from mcsim.files.histogram import read_values
from mcsim.files.reading import Reading, origin, with_origin
from mcsim.variables.by_name import DISTRIBUTIONS
from mcsim.variables.distribution import Distribution
from mcsim.variables.law import Law

HELD = ("loc", "low", "high")
_SURPRISING = 0.01


@dataclass(frozen=True, repr=False, eq=False)
class Fitted(Distribution):
    """The law `dist`, fitted to `data` or to a `column` of a `file`. A run reports what the data leave unknown.

    By default the fitted parameters are taken as true. With `predictive`, the variable has the wider law that
    averages over what they may be. `weights`, `method`, `loc`, `low` and `high` are those of `fit`, but
    `weights` may name a column of the file. `prior` is that of `update_strength`.
    """

    dist: str
    data: ArrayLike | None = None
    _: KW_ONLY
    file: str | os.PathLike[str] | None = None
    column: str | int | None = None
    weights: Any = None
    predictive: bool = False
    method: str = "mle"
    prior: Mapping[str, float] | None = None
    loc: float | None = None
    low: float | None = None
    high: float | None = None

    #: The fit with its data and errors; None where there is a prior.
    fit: Fit | None = field(init=False)
    sample: Counted = field(init=False)
    posterior: Posterior = field(init=False)
    warnings: tuple[str, ...] = field(init=False)
    _best: Parameters = field(init=False)

    kind = "fitted"
    from_data = True

    _shown_as = "variable"

    def __post_init__(self) -> None:
        if (self.data is None) == (self.file is None) or (self.file is None and self.column is not None):
            raise ModelError("give either data, or a file with its column")
        if not isinstance(self.predictive, bool):
            raise ModelError(f"predictive must be true or false, not {brief(self.predictive)}")
        data, weights = self.data, self.weights
        if self.file is not None and isinstance(weights, str | int | None):
            data, weights = read_values(self.file, self.column, weights=weights)
        elif self.file is not None:
            data = read_values(self.file, self.column, weights="none")[0]
        sample = Counted(data, weights)
        # The data replace the file, so that a copy sent to another machine needs none.
        self._set(data=with_origin(sample.values, origin(data, weights)), weights=sample.weights)
        self._set(sample=sample, file=None, column=None)
        held = {name: getattr(self, name) for name in HELD if getattr(self, name) is not None}
        if self.prior is None:
            self._fit(held)
        elif held or self.method != "mle":
            raise ModelError(f"{next(iter(held), 'method')} does not go with a prior")
        else:
            self._update(sample)
        super().__post_init__()

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _fit(self, held: dict[str, Any]) -> None:
        result = fit(self.data, self.dist, weights=self.weights, method=self.method, return_periods=(), **held)
        # A run says more exactly what it means that the values are few.
        notes = tuple(note for note in result.warnings if note != few_values(result))
        self._set(dist=result.dist, fit=result, warnings=notes)
        self._set(posterior=posterior_of(result._problem), _best=result.parameters)

    def _update(self, tests: Counted) -> None:
        prior = NormalPosterior.prior(choice("law with a prior", self.dist, ("normal", "lognormal")), self.prior, tests)
        after = prior.updated(tests)
        if not (after.weight > 0 and after.dof >= 2 and after.std > 0):
            raise ModelError(f"too few tests: {tests.size} and this prior do not settle both the mean and the scatter")
        clash = f"the tests contradict the prior (p = {prior.surprise(tests):.2g}): check that it applies to them"
        self._set(fit=None, posterior=after, _best=after.named(after.mean, after.std))
        self._set(warnings=(clash,) if prior.surprise(tests) < _SURPRISING else ())

    @property
    def data_read(self) -> tuple[Reading, ...]:
        """What was read from files for it."""
        return origin(self.data)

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
    data = with_origin(as_sample("tests", tests, 0), origin(tests))
    return Fitted(dist, data, predictive=True, prior=prior, truncate=above_proof_load(proof_load))


def above_proof_load(proof_load: Quantity | None) -> tuple[Quantity, float] | None:
    return None if proof_load is None else (proof_load, math.inf)
