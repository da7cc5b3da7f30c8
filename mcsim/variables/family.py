"""Parametric families, given by mean with std or cov, or by native parameters."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from mcsim.errors import ModelError
from mcsim.expressions.graph import Expr, as_expr
from mcsim.expressions.quantity import Quantity, Scope, positive_graph, required, to_graph
from mcsim.variables.distribution import Distribution
from mcsim.variables.law import Law

Parameters = dict[str, Expr]

_MOMENTS = ("mean", "std", "cov")
_POSITIVE = {"std", "cov", "scale", "sigma", "rate", "a", "b", "df"}


@dataclass(frozen=True, repr=False)
class Family(Distribution):
    """A subclass names its parameters and gives three formulas on graphs; std = cov * |mean|."""

    mean: Quantity | None = None
    std: Quantity | None = None
    _: KW_ONLY
    cov: Quantity | None = None

    #: The native parameters that mean and std stand in for.
    replaced: ClassVar[tuple[str, ...]]
    #: Parameters that are needed in either form.
    shared: ClassVar[tuple[str, ...]] = ()
    defaults: ClassVar[dict[str, float]] = {}

    def __post_init__(self) -> None:
        self._check_form({name for name in self.given() if name not in ("truncate", "max_of")})
        super().__post_init__()

    @abstractmethod
    def _match_moments(self, mean: Expr, std: Expr, p: Parameters) -> Parameters:
        """The `replaced` parameters."""

    @abstractmethod
    def _from_normal(self, u: Expr, p: Parameters) -> Expr: ...

    @abstractmethod
    def _to_normal(self, x: Expr, p: Parameters) -> Expr: ...

    def _checked(self, p: Parameters) -> Parameters:
        """The given parameters, under the family's own conditions."""
        return p

    def _check_form(self, given: set[str]) -> None:
        forms = f"{self.kind} takes mean with std or cov"
        if self.replaced:
            forms += f", or {' and '.join(self.replaced)}"
        if {"std", "cov"} <= given:
            raise ModelError("give std or cov, not both")
        moments, native = given.intersection(_MOMENTS), given.intersection(self.replaced)
        if moments and native:
            raise ModelError(f"{forms}; {min(moments)} and {min(native)} do not go together")
        missing = [name for name in self.shared if name not in given]
        if native:
            missing += [name for name in self.replaced if name not in given and name not in self.defaults]
        else:
            if "mean" not in given:
                missing.append("mean")
            if not given & {"std", "cov"}:
                missing.append("std or cov")
        if missing:
            raise ModelError(f"{missing[0]} is missing: {forms}" + "".join(f", and {name}" for name in self.shared))

    def parent_law(self, scope: Scope) -> Law:
        p = {name: as_expr(value) for name, value in self.defaults.items()}
        for name, value in self.given().items():
            if name not in ("truncate", "max_of"):
                graph = to_graph(name, value, scope)
                p[name] = positive_graph(name, graph) if name in _POSITIVE else graph
        p = self._checked(p)
        if "mean" in p:
            mean = p.pop("mean")
            if "cov" in p:
                p["std"] = required(p["cov"] * abs(mean), mean != 0, "give std: cov needs a mean other than zero")
            p |= self._match_moments(mean, p.pop("std"), p)
            p.pop("cov", None)
        return Law(lambda u: self._from_normal(u, p), lambda x: self._to_normal(x, p), p)
