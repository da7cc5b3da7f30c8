"""Long lives under stationary loads. One long history is counted, and gives the moments of every life's damage."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mcsim.arrays import Floats
from mcsim.expressions.graph import Expr, inputs_of, substitute, symbol
from mcsim.models.fatigue.counting import Cycles, RainflowCounter
from mcsim.models.fatigue.graphs import ZERO, Affine, at_medians, exp, log_of, split_affine
from mcsim.models.fatigue.loads import Load, counted_spectrum, level_spectrum
from mcsim.models.processes import History, Process, Record
from mcsim.models.processes.base import TIME, Source
from mcsim.stream import PREPARATION, Stream
from mcsim_kernels.fatigue.damage import SPACE, fill_path

if TYPE_CHECKING:
    from mcsim.models.fatigue.base import LifeModel

#: The points of the long history, by the processes' own steps; an event costs about as much as this many.
PILOT_POINTS, _EVENT_COST = 6e7, 2.0
_WINDOW, _FEWEST_WINDOWS = 1 << 14, 32
# A process must change this often in the long history, or its own scatter would pass for a constant.
_FEWEST_CHANGES = 3000
# Values are put in classes even in asinh(value / unit): 0.8 % wide, and finer than unit / 100 near zero.
_PER_UNIT, _MOST_CLASS, _MEAN_CLASSES = 128, 2048, 16


class Stationary(NamedTuple):
    """The stress as offset + scale * core, where the core is the history at the medians, run at a random pace."""

    stress: Affine
    log_pace: Expr
    processes: Mapping[str, Process]
    #: The length of the long history.
    duration: float


def points_per_time(source: Source) -> float:
    """At the medians."""
    gridded = source.frequency is not None or source.volatility is not None
    return gridded / at_medians(source.step) + 2 * at_medians(source.event_rate)


def stationary_form(
    model: LifeModel, stress: Expr, processes: Mapping[str, Process], sources: Mapping[str, Source]
) -> Stationary | str:
    """The form that the route needs, or the reason why there is none."""
    laws = [law for source in sources.values() for law in source.laws]
    if TIME in inputs_of(stress, *laws) or not sources or any(isinstance(p, Record) for p in processes.values()):
        return "the load changes with t or holds a record, so it is not stationary"
    if model.has_strength and model.peak is None:
        return "a falling strength then needs peak, the distribution of the highest stress in a year, say"
    work = sum(points_per_time(s) + 2 * (_EVENT_COST - 1) * at_medians(s.event_rate) for s in sources.values())
    duration, log_pace = PILOT_POINTS / (work or 1.0), ZERO
    for name, source in sources.items():
        if points_per_time(source) * duration < _FEWEST_CHANGES:
            return f"{name} changes too slowly beside the other processes"
        if source.frequency is None and source.volatility is None:
            if _is_random(model, name, processes[name], 100 / points_per_time(source)):
                return f"the parameters of {name} are random, where only a factor on it may be"
            continue
        pace = 1 / source.step if source.frequency is None else source.frequency
        if not pace.is_constant and len(sources) == 1 and source.frequency is not None and not model.by_level:
            log_pace = log_of(pace) - at_medians(log_of(pace))
        elif not pace.is_constant:
            return f"the frequencies of {name} are random"
        if not (source.bandwidth is None or source.bandwidth.is_constant):
            return f"the damping of {name} is random"
        standard = (symbol(name) - at_medians(source.mean)) / (at_medians(source.std) or 1.0)
        stress = substitute(stress, {name: source.mean + source.std * standard})
    form = split_affine(stress, sources)
    if form is None:
        return "stress is not offset + factor * history, with only the offset and the factor random"
    return Stationary(form, log_pace, processes, duration)


def _is_random(model: LifeModel, name: str, process: Process, duration: float) -> bool:
    history = History(name, {name: process}, model.joint, duration, name="stress")
    probes = Stream(0, PREPARATION).normal(model.joint.dimension, 32)
    return bool(np.ptp(history.lives(probes), axis=0).any())


class Survey(NamedTuple):
    """What one history held: classes of ranges with their means and counts, or of levels with their times."""

    sizes: Floats
    means: Floats
    counts: Floats
    #: For each window of the history, its length and its sum of the weights.
    spans: Floats
    sums: Floats


class _Classes:
    """Sums of counts, sizes and means over a fixed grid, whose unit comes from the first values seen."""

    def __init__(self, values: Floats, *, centred: bool, with_means: bool) -> None:
        self._low, self._span = values.min(), float(np.ptp(values)) or 1.0
        self._centre = float(np.median(values)) if centred else 0.0
        self._rows = _MEAN_CLASSES if with_means else 1
        self._sums = np.zeros((3, (2 * _MOST_CLASS + 1) * self._rows))

    def add(self, sizes: Floats, means: Floats, counts: Floats) -> None:
        places = _PER_UNIT * np.arcsinh((sizes - self._centre) * (16 / self._span))
        index = (np.clip(places, -_MOST_CLASS, _MOST_CLASS) + _MOST_CLASS).astype(np.intp)
        if self._rows > 1:
            row = np.clip((means - self._low) * (self._rows / self._span), 0, self._rows - 1)
            index = index * self._rows + row.astype(np.intp)
            np.add.at(self._sums[2], index, counts * means)
        np.add.at(self._sums[0], index, counts)
        np.add.at(self._sums[1], index, counts * sizes)

    def columns(self) -> tuple[Floats, Floats, Floats]:
        counts, sizes, means = self._sums[:, self._sums[0] > 0]
        return sizes / counts, means / counts, counts


def survey(model: LifeModel, history: History, offset: float = 0.0, scale: float = 1.0, key: int = 0) -> Survey:
    """Count one history at the medians. Its windows sum the `weights` of offset + scale * history."""
    u = np.zeros((model.joint.dimension, 1))
    walker, life = history.walker(Stream(0, PREPARATION, 1 + key), peaks=not model.by_level), history.lives(u)[0]
    straight = all(source.frequency is source.volatility is None for source in history.sources.values())
    counter, buffer, m = RainflowCounter(), np.empty((2, _WINDOW)), at_medians(model.law.slopes[-1])
    classes, last, windows, space = None, np.empty((2, 0)), [], np.zeros(SPACE)

    def add(cycles: Cycles) -> float:
        assert classes is not None
        classes.add(cycles.ranges, cycles.means, cycles.counts)
        return float(cycles.counts @ weights(cycles.ranges, m, offset, scale, model.by_level))

    while size := fill_path(walker, life, classes is None, space, buffer):
        times, values = points = np.hstack([last, buffer[:, :size]])
        if not np.isfinite(values).all():
            raise history.undefined(walker, u[:, 0])
        classes = classes or _Classes(values, centred=model.by_level, with_means=bool(model.mean_stress.power))
        found = time_at_levels(values, np.diff(times), straight) if model.by_level else counter.feed(values)
        windows.append((times[-1] - times[0], add(found)))
        last = points[:, -1:]
    add(counter.finish())
    assert classes is not None
    return Survey(*classes.columns(), *np.array(windows).T)


def weights(sizes: Floats, m: float, offset: float, scale: float, by_level: bool) -> Floats:
    return (np.maximum(offset + scale * sizes, 0) if by_level else sizes) ** m


def time_at_levels(values: Floats, steps: Floats, straight: bool, points: int = 4) -> Cycles:
    """Levels as `ranges`, with the time that each stands for as `counts`; Gauss' rule if the path is straight."""
    nodes, shares = np.polynomial.legendre.leggauss(points) if straight else (np.array([-1.0, 1.0]), np.ones(2))
    levels = (values[:-1] + np.outer((nodes + 1) / 2, np.diff(values))).ravel()
    return Cycles(levels, levels, np.outer(shares / 2, steps).ravel())


def _cumulants(found: Survey, powers: Floats) -> tuple[tuple[float, float], bool]:
    """`Load.cumulants` from the windows, joined until neighbours are uncorrelated; and whether they became so."""
    unit = powers.max(initial=0.0) or 1.0
    rest = (found.sums - found.spans * found.sums.sum() / found.spans.sum()) / unit
    while True:
        settled = rest[1:] @ rest[:-1] <= 2.5 * (rest @ rest) / len(rest) ** 0.5
        if settled or len(rest) < 2 * _FEWEST_WINDOWS:
            break
        rest = rest[: len(rest) // 2 * 2].reshape(-1, 2).sum(axis=1)
    second, third = ((rest**k).sum() / (found.counts @ (powers / unit) ** k or 1.0) for k in (2, 3))
    return (float(second), max(float(third), 0.0)), bool(settled)


def long_life_load(model: LifeModel, form: Stationary) -> Load:
    stress, law = form.stress, model.law
    history = History(stress.core, form.processes, model.joint, form.duration, name="stress")
    offset, scale = at_medians(stress.offset), at_medians(stress.scale)
    found = survey(model, history, offset, scale)
    log_count = log_of(model.end / form.duration)
    if model.by_level:
        spectrum, merged = level_spectrum(found.sizes, found.counts, stress, log_count, law, model.fineness)
    else:
        columns = (found.sizes, found.means, found.counts)
        spectrum, merged = counted_spectrum(
            *columns, stress, log_count + form.log_pace, law, model.mean_stress, model.fineness
        )
    powers = weights(found.sizes, at_medians(law.slopes[-1]), offset, scale, model.by_level)
    cumulants, settled = _cumulants(found, powers)
    sizes, counts = spectrum.typical()
    rates = law.median_rates(sizes * at_medians(exp(model.log_initial_scale)))
    rates = rates / rates.max() if rates.any() else (sizes / sizes.max()) ** at_medians(law.slopes[0])
    error = np.sqrt(cumulants[0] * (counts @ rates**2) * model.end / form.duration) / (counts @ rates or 1.0)
    note = (
        f"One history of {form.duration / model.end:.2g} lives was counted, and each life's damage is drawn "
        f"from the mean, variance and skewness that it gave.{merged}"
    )
    warnings = ("the load has a long memory, so the scatter of the damage sum is understated",) * (not settled)
    return Load(spectrum, "moments", note, cumulants=cumulants, error=float(error), warnings=warnings)
