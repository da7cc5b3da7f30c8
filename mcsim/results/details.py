"""The shapes of a result's details: plain dicts and lists as in its JSON, with None for what is not finite."""

from __future__ import annotations

from typing import Any, NotRequired, TypedDict


class Convergence(TypedDict):
    samples: list[int]
    pf: list[float]
    low: list[float]
    high: list[float]


class Sensitivity(TypedDict):
    """A variable's share of the importance, and the derivatives of pf by its moments with their standard errors."""

    name: str
    importance: float
    d_mean: float | None
    d_mean_error: float | None
    d_std: float | None
    d_std_error: float | None


class DesignPointDetails(TypedDict):
    beta: float
    pf: float
    converged: bool
    values: dict[str, float]
    alpha: dict[str, float]
    importance: dict[str, float]
    curvatures: NotRequired[list[float]]
    pf_breitung: NotRequired[float | None]


class DataUncertaintyDetails(TypedDict):
    ci: list[float]
    beta_ci: list[float | None]
    confidence: float
    fitted_pf: float
    predictive_pf: float
    shares: dict[str, float]
    evaluations: int
    warnings: list[str]


class RowsLeftOut(TypedDict):
    reason: str
    first_row: int
    last_row: int
    count: int


class DataRead(TypedDict):
    file: str
    sheet: str | None
    columns: list[str]
    first_row: int
    last_row: int
    count: int
    time_columns: list[str]
    reversed: bool
    left_out: list[RowsLeftOut]


class Hinge(TypedDict):
    member: int
    nodes: list[str]
    position: float
    node: str | None
    point: list[float]
    sense: str
    face: str | None
    size: float
    displacement: NotRequired[list[float]]


class MechanismDetails(TypedDict):
    name: str
    kind: str
    margin: str
    hinges: list[Hinge]
    displacements: dict[str, list[float]] | None
    beta: float | None
    pf: float | None
    share: float | None
    pf_only_where_governing: NotRequired[bool]


class FrameDrawing(TypedDict):
    limit: str
    nodes: dict[str, list[float]]
    supports: dict[str, list[str]]
    members: list[dict[str, Any]]
    loads: list[dict[str, Any]]


class LoadFactorDistribution(TypedDict):
    samples: int
    mean: float | None
    std: float | None
    probabilities: list[float]
    quantiles: list[float | None]


class PfOverTime(TypedDict):
    t: list[float]
    pf: list[float]
    low: list[float]
    high: list[float]


class Hazard(TypedDict):
    t: list[float]
    rate: list[float | None]
    low: list[float | None]
    high: list[float | None]


class TimeToFailure(TypedDict):
    mean: float | None
    quantiles: dict[str, float | None]
    mean_time_survived: NotRequired[float]


class Tail(TypedDict):
    """The probability that a lifetime extreme reaches each value."""

    value: list[float]
    probability: list[float]
    low: list[float]
    high: list[float]


class Realisation(TypedDict):
    t: list[float]
    g: list[float]
    processes: dict[str, list[float]]
    variables: dict[str, float]


class FirstLoading(TypedDict):
    pf: float
    low: float
    high: float


class LifeQuantiles(TypedDict):
    probability: list[float]
    life: list[float | None]
    low: list[float | None]
    high: list[float | None]


class LifeDistribution(TypedDict):
    samples: int
    quantiles: LifeQuantiles
    cdf: PfOverTime
    at_medians: NotRequired[float | None]


class CycleHistogram(TypedDict):
    edges: list[float]
    cycles: list[float]
    share: list[float]


class LevelHistogram(TypedDict):
    edges: list[float]
    time: list[float]
    share: list[float]


class MedianCurve(TypedDict):
    ranges: list[float]
    cycles: list[float | None]
    cutoff: float | None


class Track(TypedDict):
    """The median and the 5 % and 95 % quantiles of a quantity over time."""

    t: list[float]
    q05: list[float]
    median: list[float]
    q95: list[float]


class DamageRateError(TypedDict):
    damage: float
    pf: float


# "class" is a keyword.
FatigueSensitivity = TypedDict(
    "FatigueSensitivity", {"t": list[float], "ratio": list[float | None], "class": list[str | None]}
)
