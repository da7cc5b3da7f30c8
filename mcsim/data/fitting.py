"""Fit a law to measured values."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from mcsim.data.counted import Counted
from mcsim.data.goodness import Bootstrap, Goodness
from mcsim.data.lmoments import FROM_LMOMENTS
from mcsim.data.problem import Parameters, Problem
from mcsim.data.samples import as_sample, with_readings
from mcsim.errors import ModelError, choice, fraction, number
from mcsim.files.reading import Reading, origin
from mcsim.heartbeat import heartbeat
from mcsim.results.findings import plain

METHODS = {"mle": "maximum likelihood", "lmoments": "L-moments"}
USUAL_PERIODS = (10, 50, 100)
TAILS = ("upper", "lower")
LAWS_OF_MAXIMA = ("gev", "gumbel", "frechet")
_LONGEST_CORRELATED = 100_000


@dataclass(frozen=True)
class ReturnLevel:
    """The level passed once in `period` on average, with its interval: upwards, or in the lower `tail` downwards."""

    period: float
    level: float
    ci: tuple[float, float]
    tail: str = "upper"


@dataclass(frozen=True)
class _Negated:
    """The law of -X, from SciPy's frozen law of X."""

    law: Any

    def pdf(self, x: Any) -> Any:
        return self.law.pdf(np.negative(x))

    def cdf(self, x: Any) -> Any:
        return self.law.sf(np.negative(x))

    def sf(self, x: Any) -> Any:
        return self.law.cdf(np.negative(x))

    def ppf(self, probability: Any) -> Any:
        return -self.law.isf(probability)

    def isf(self, probability: Any) -> Any:
        return -self.law.ppf(probability)


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted law, with its data. `parameters` have a model file's names; those without a standard error were held.

    Return levels lie in the `tail`. If `negated`, the parameters are those of minus the values; all else is not.
    """

    dist: str
    method: str
    parameters: dict[str, float]
    std_errors: dict[str, float]
    log_likelihood: float
    goodness: Goodness
    confidence: float
    return_levels: tuple[ReturnLevel, ...]
    warnings: tuple[str, ...]
    _problem: Problem = field(repr=False)
    _bootstrap: Bootstrap = field(repr=False)
    _: KW_ONLY
    tail: str = "upper"
    negated: bool = False
    data_read: tuple[Reading, ...] = ()
    #: What the heading calls the values.
    _noun: str = field(default="values", repr=False)

    _shown_as = "fit"

    @property
    def data(self) -> np.ndarray:
        """The values that were fitted."""
        return -self._problem.data if self.negated else self._problem.data

    @property
    def weights(self) -> np.ndarray | None:
        """How often each was observed, if that was given."""
        return self._problem.sample.weights

    @property
    def n(self) -> int:
        """The number of observations."""
        return self._problem.size

    @property
    def aic(self) -> float:
        """Akaike's criterion: among laws fitted to the same data, lower is better."""
        return 2 * len(self.std_errors) - 2 * self.log_likelihood

    @property
    def law(self) -> Any:
        """The fitted law in SciPy's frozen form, with `pdf`, `cdf`, `sf`, `ppf` and `isf`."""
        return self._law(self.parameters)

    def _law(self, parameters: Parameters) -> Any:
        law = self._problem.law(parameters)
        return _Negated(law) if self.negated else law

    def _passed(self, parameters: Parameters, chance: Any) -> Any:
        """The level that one value passes with this chance, going into the tail."""
        law = self._law(parameters)
        return law.isf(chance) if self.tail == "upper" else law.ppf(chance)

    def return_level(self, period: float) -> ReturnLevel:
        """The level that one value in `period` passes in the fit's tail: for annual extremes, the period is in years.

        The interval is from the profile likelihood, or for L-moments from the bootstrap.
        """
        period = number("a return period", period)
        chance = self._chance(period)
        if not 0 < chance < 1:
            raise ModelError(f"a return period must exceed {period * chance if period > 0 else 0:.4g}, not {period:g}")
        if self.dist == "uniform":
            raise ModelError("uniform has no return levels: its likelihood gives no interval for them")
        level = float(self._passed(self.parameters, chance))
        ci = self._profile_interval(period) if self.method == "mle" else self._bootstrap_interval(period, level)
        return ReturnLevel(period, level, ci, self.tail)

    def _chance(self, period: float) -> float:
        """The chance that one value passes the return level."""
        return 1 / period if period > 0 else math.inf

    def _level(self, point: np.ndarray, chance: float) -> float:
        return float(self._passed(self._problem.parameters(point), chance))

    def _profile_interval(self, period: float) -> tuple[float, float]:
        return self._problem.peak.profile_interval(lambda point: self._level(point, 1 / period), self.confidence)

    def _refitted_chances(self, period: float) -> Any:
        return self._chance(period)

    def _bootstrap_interval(self, period: float, level: float) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            levels = self._passed(self._bootstrap.refits, self._refitted_chances(period))
        limits = np.nanquantile(levels, [(1 - self.confidence) / 2, (1 + self.confidence) / 2])
        low, high = level + (limits - level) * self._bootstrap.shrinkage
        return min(float(low), level), max(float(high), level)

    def model_line(self, name: str = "X") -> str:
        """The line that declares the fitted law under [variables] in a model file."""
        return variable_line(name, self.dist, self.parameters, negated=self.negated)

    def to_dict(self) -> dict[str, Any]:
        """The result without its data, ready for strict JSON."""
        names = ("dist", "method", "parameters", "std_errors", "log_likelihood", "aic", "confidence", "warnings")
        extras = {"n": self.n, "goodness": self.goodness, "model_line": self.model_line()}
        levels = {"tail": self.tail, "negated": self.negated, "return_levels": self.return_levels}
        return plain({name: getattr(self, name) for name in names} | extras | levels | {"data_read": self.data_read})

    def _heading(self) -> str:
        values = f"{self.n} {self._noun}"
        if self.weights is not None:
            values += f" in {len(self.weights)} classes"
        if self.negated:
            values += ", with their sign changed,"
        return f"{self.dist} fitted to {values} by {METHODS[self.method]}"

    def __str__(self) -> str:
        lines, good = [self._heading()], self.goodness
        for name, value in self.parameters.items():
            error = f"+- {self.std_errors[name]:.3g}" if name in self.std_errors else "(held)"
            lines.append(f"  {name:<7}{value:<12.6g} {error}")
        lines += [
            f"  log-likelihood {self.log_likelihood:.6g}, AIC {self.aic:.6g}",
            f"  Anderson-Darling {good.anderson_darling:.3g} (p = {good.anderson_darling_p_value:.2g}), "
            f"Kolmogorov-Smirnov {good.ks:.3g} (p = {good.ks_p_value:.2g})",
        ]
        if self.return_levels:
            kind = "profile" if self.method == "mle" else "bootstrap"
            lines.append(
                f"return period, level in the {self.tail} tail and {100 * self.confidence:g} % {kind} interval"
            )
            lines += [f"  {r.period:<7g}{r.level:<12.5g} {r.ci[0]:.5g} to {r.ci[1]:.5g}" for r in self.return_levels]
        return with_readings(lines, self.data_read)


def variable_line(name: str, dist: str, parameters: Parameters, *, negated: bool = False) -> str:
    """A variable as a model file declares it, with digits enough for a small scatter about a large value."""
    if negated:
        return f'{variable_line(f"minus_{name}", dist, parameters)}\n{name} = "-minus_{name}"'
    values = [abs(value) for value in parameters.values() if value]
    digits = min(15, 6 + max(0, int(math.log10(max(values) / min(values))) - 1))
    return f'{name} = {{ dist = "{dist}", {", ".join(f"{k} = {v:.{digits}g}" for k, v in parameters.items())} }}'


def fit(
    data: Any,
    dist: str,
    *,
    weights: Any = None,
    tail: str | None = None,
    method: str = "mle",
    return_periods: Iterable[float] | None = None,
    confidence: float = 0.95,
    **held: float,
) -> Fit:
    """Fit `dist` to independent values by maximum likelihood or, for laws of extremes, by "lmoments".

    Where a law starts is held, not fitted: `loc` (0 unless given), or beta's `low` and `high` (0 and 1).
    A normal or lognormal std has the divisor n. `weights` are whole counts: how often each value was observed.

    Return levels lie in the `tail`, which is "lower" for gumbel_min and otherwise "upper" by default. For the lower
    tail, gev is fitted to minus the values. Laws of extremes get levels for 10, 50 and 100 periods unless others
    are asked for. A fit that does not converge is a ModelError.
    """
    heartbeat("fitting a law to data")
    dist = dist.lower() if isinstance(dist, str) else dist
    tail, confidence = tail_for(dist, tail), fraction("confidence", confidence)
    if tail == "lower" and dist in ("gumbel", "frechet"):
        raise ModelError(f"{dist} is a law of maxima: for the lower tail, fit gumbel_min, weibull or gev")
    negated = tail == "lower" and dist == "gev"
    problem = Problem(dist, Counted(-as_sample("values", data, 0) if negated else data, weights), held)
    result = replace(_estimated(problem, method, confidence), tail=tail, negated=negated)
    if return_periods is None:
        return_periods = USUAL_PERIODS if dist in (*LAWS_OF_MAXIMA, "gumbel_min") else ()
    levels = return_levels(result, return_periods)
    return replace(result, return_levels=levels, warnings=tuple(_warnings(result)), data_read=origin(data, weights))


def tail_for(dist: str, tail: str | None) -> str:
    """The tail that was asked for, or else the law's own."""
    if tail is None:
        return "lower" if dist == "gumbel_min" else "upper"
    return choice("tail", tail, TAILS)


def _estimated(problem: Problem, method: str, confidence: float) -> Fit:
    if choice("method of fitting", method, METHODS) == "lmoments" and problem.dist not in FROM_LMOMENTS:
        raise ModelError(f"L-moments fit only {', '.join(FROM_LMOMENTS)}, not {problem.dist}")
    parameters = {name: float(value) for name, value in problem.estimate(method).items()}
    too_alike = method == "lmoments" and np.count_nonzero(np.diff(problem.sample.ordered[0])) < 2
    if too_alike or not np.isfinite(list(parameters.values())).all():
        raise ModelError(f"the fit of {problem.dist} does not converge: the values are too few or too alike")
    bootstrap = Bootstrap(problem, method, parameters)
    with np.errstate(all="ignore"):
        log_likelihood = float(problem.sample.mapped(problem.law(parameters).logpdf) @ problem.sample.ordered[1])
    errors = dict(zip(problem.family.parameters, _std_errors(problem, method, bootstrap), strict=True))
    goodness = bootstrap.goodness()
    return Fit(
        problem.dist, method, parameters, errors, log_likelihood, goodness, confidence, (), (), problem, bootstrap
    )


def return_levels(result: Fit, periods: Any) -> tuple[ReturnLevel, ...]:
    """The return levels for one period or several."""
    periods = as_sample("return periods", [periods] if np.isscalar(periods) else periods, least=0)
    return tuple(map(result.return_level, periods))


def _std_errors(problem: Problem, method: str, bootstrap: Bootstrap) -> list[float]:
    names, size = problem.family.parameters, problem.size
    if method == "lmoments":
        return [float(bootstrap.refits[name].std(ddof=1) * bootstrap.shrinkage) for name in names]
    if problem.dist == "uniform":  # The std of the least of n, for the range's unbiased estimate.
        return [float(np.ptp(problem.data)) / (size - 1) * math.sqrt(size / (size + 2))] * 2
    return problem.peak.std_errors(lambda point: np.array([problem.parameters(point)[n] for n in names])).tolist()


def few_values(result: Fit) -> str:
    return f"{result.n} values are few for {result.dist}: its tail is uncertain, and the errors are rough"


def _warnings(result: Fit) -> Iterable[str]:
    shape = result.parameters["shape"] if result.dist in ("gev", "gpd") else 0
    if (p_value := result.goodness.anderson_darling_p_value) <= 0.05:
        excuse = "" if result.weights is None else ", though rounding to classes can cause that by itself"
        yield f"{result.dist} fits these data poorly (Anderson-Darling p = {p_value:.2g}){excuse}"
    if not math.isfinite(result.log_likelihood):
        yield "some of the data lie beyond the fitted law's bound, so it understates the extremes"
    if result.n < (30 if result.dist in ("gev", "gpd", "student") else 10):
        yield few_values(result)
    if shape < -0.5 and result.method == "mle":
        yield "with a shape below -0.5 the standard errors and intervals are not reliable"
    if shape >= 0.5:
        yield f"a shape of {shape:.2g} means an infinite {'mean' if shape >= 1 else 'variance'}: check for outliers"
    data = result.data[:_LONGEST_CORRELATED]
    steps = np.diff(data)
    # Classes and sorted data say nothing of their order in time.
    if result.weights is None and len(data) >= 20 and steps.min() < 0 < steps.max():
        from scipy.stats import rankdata

        ranks = rankdata(data) - (len(data) + 1) / 2
        if (linked := ranks[1:] @ ranks[:-1] / (ranks @ ranks)) > max(0.2, 3.3 / math.sqrt(len(data))):
            yield (
                f"successive values are correlated ({linked:.2f}), as in a trend or a continuous record, "
                "so the errors are too small"
            )
