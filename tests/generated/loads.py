"""Load processes of the plain simulator. Every array has one row a life, or one row for all."""

import functools
import json

import numpy as np
from scipy import linalg

from generated.laws import columns, count_below, draw, pick, value

#: An instant, as a fraction of the longest life. A jump is looked at this much before and after it.
INSTANT = 1e-10


class Broken:
    """A path that is zero at first, and at each knot jumps and changes its slope by the given amounts."""

    def __init__(self, knots, jumps, bends=0.0):
        knots, jumps, bends = np.broadcast_arrays(np.atleast_2d(knots), jumps, bends)
        order = np.argsort(knots, axis=1, kind="stable")
        self.knots, jumps, bends = pick(knots, order), pick(jumps, order), pick(bends, order)
        self.slope = columns(0, np.cumsum(bends, axis=1))
        self.level = columns(0, np.cumsum(jumps - bends * self.knots, axis=1))

    def at(self, t):
        passed = count_below(self.knots, t)
        return pick(self.level, passed) + pick(self.slope, passed) * t


class Sampled:
    """A path that is straight from `starts` to `ends` within each of its equal steps."""

    knots = np.empty((1, 0))

    def __init__(self, starts, ends, step):
        self.starts, self.rises, self.step = starts, ends - starts, step

    def at(self, t):
        index = (t / self.step).astype(int)
        return pick(self.starts, index) + pick(self.rises, index) * (t / self.step - index)


def _held(times, levels):
    return Broken(times, np.diff(levels, prepend=0))


def _polyline(x, y):
    """The knots, jumps and bends of a line through points, which is zero beyond them."""
    run, rise = np.diff(x), np.diff(y)
    slopes = np.divide(rise, run, out=np.zeros(len(run)), where=run > 0)
    jumps = np.r_[y[0], np.where(run > 0, 0, rise)]
    jumps[-1] -= y[-1]
    return np.asarray(x, float), jumps, np.diff(np.r_[0, slopes, 0])


def _arrivals(first, gaps, end):
    """Times from `first` on, until every life has passed `end`."""
    times = first
    while times[:, -1].min() < end:
        times = columns(times, times[:, -1:] + np.cumsum(gaps(), axis=1))
    return times[:, : np.argmax(times.min(axis=0) >= end) + 1]


def _poisson(rate, start, end, lives, rng):
    first = start + rng.exponential(size=(lives, 1)) / rate
    return _arrivals(first, lambda: rng.exponential(size=(lives, 16)) / rate, end)


def _draws(law, env, times, plan, rng):
    return draw(law, env | {"t": np.clip(times, 0, plan.horizon)}, rng.random((plan.lives, times.shape[1])))


def blocks(table, env, plan, rng):
    interval = value(table["interval"], env)
    times = columns(interval * np.arange(np.ceil(plan.horizon / np.min(interval))))
    levels = _draws(table["intensity"], env, times, plan, rng)
    flips = np.where(rng.random(levels.shape) < table.get("flip", 0), -1, 1)
    flips[:, 0] = -1 if table.get("start") == "negative" else 1
    return _held(times, levels * np.cumprod(flips, axis=1))


def renewal(table, env, plan, rng):
    times = columns(0, _poisson(value(table["rate"], env), 0, plan.horizon, plan.lives, rng))
    return _held(times, _draws(table["intensity"], env, times, plan, rng))


def pulses(table, env, plan, rng):
    duration = table.get("duration", 3 * INSTANT * plan.horizon)
    longest = np.max(draw(duration, env, np.array(1e-4)))
    times = _poisson(value(table["rate"], env), -longest, plan.horizon, plan.lives, rng)
    heights = _draws(table["intensity"], env, times, plan, rng)
    return Broken(columns(times, times + _draws(duration, env, times, plan, rng)), columns(heights, -heights))


def record(table, env, plan, rng):
    """A record that repeats starts again one median step after its last point."""
    times = np.array(table["times"]) if "times" in table else table["step"] * np.arange(len(table["values"]))
    period = times[-1] + np.median(np.diff(times))
    passes = np.arange(plan.horizon // period + 2)
    times, values = (period * passes[:, None] + times).ravel(), np.tile(table["values"], len(passes))
    return _held(times, values) if table.get("between") == "hold" else Broken(*_polyline(times, values))


def traffic(table, env, plan, rng):
    span, speed = table.get("span"), table.get("speed", 1)
    line = table.get("influence") or {"x": [0, span / 2, span], "y": [0, span / 4, 0]}
    delays, jumps, bends = _polyline(np.subtract(line["x"], line["x"][0]) / speed, line["y"])
    least, mean = table.get("spacing", 0) / speed, 1 / value(table["rate"], env)
    # The wait for the first vehicle of a steady stream has the density P(gap > wait) / mean.
    wait = mean * rng.random((plan.lives, 1))
    wait = np.where(wait < least, wait, least + (mean - least) * rng.exponential(size=wait.shape))
    times = _arrivals(
        wait - delays[-1], lambda: least + (mean - least) * rng.exponential(size=(plan.lives, 16)), plan.horizon
    )
    weights = _draws(table["weight"], env, times, plan, rng)
    return Broken(
        columns(*(times + each for each in delays)),
        columns(*(weights * each for each in jumps)),
        columns(*(weights * each for each in bends)),
    )


def _spectrum(table):
    """Frequencies, and the variance that each carries."""
    top = table["hz"][-1] if "hz" in table else table["cutoff"]
    low = table["hz"][0] if "hz" in table else 0
    hz = low + (top - low) * (np.arange(1000) + 0.5) / 1000
    if "hz" in table:
        return hz, np.interp(hz, table["hz"], table["density"]) * (top - low) / 1000
    f = hz * table["tp"]
    shape = f**-5 * np.exp(-1.25 * f**-4)
    shape *= table["gamma"] ** np.exp(-(((f - 1) / np.where(f < 1, 0.07, 0.09)) ** 2) / 2)
    return hz, shape / shape.sum() * (table["hs"] / 4) ** 2


def _correlation(table, t):
    """The covariance matrix at equally spaced times, over the stationary variance."""
    if table["type"] == "oscillator":
        omega, zeta = table["omega"], table["zeta"]
        damped = omega * np.sqrt(1 - zeta**2)
        from_velocity = np.exp(-zeta * omega * t) * np.sin(damped * t) * omega / damped
        from_position = np.exp(-zeta * omega * t) * np.cos(damped * t) + zeta * from_velocity
        matrix = linalg.toeplitz(from_position)
        if table.get("start") == "rest":
            # Take away the free vibration from the stationary start.
            matrix -= np.outer(from_position, from_position) + np.outer(from_velocity, from_velocity)
        return matrix
    if "spectrum" in table:
        hz, variances = _spectrum(table["spectrum"])
        return linalg.toeplitz(np.cos(2 * np.pi * np.outer(t, hz)) @ variances / variances.sum())
    form = table["correlation"]
    if isinstance(form, str):
        return linalg.toeplitz(value(form, {"lag": t}))
    s = t / form["time"]
    shapes = {"matern32": (1 + s) * np.exp(-s), "gaussian": np.exp(-(s**2))}
    return linalg.toeplitz(shapes.get(form["name"], np.exp(-s) * np.cos(2 * np.pi * form.get("hz", 0) * t)))


@functools.lru_cache(maxsize=4)
def _factor(table, horizon, steps):
    """F with F' F = the correlation matrix, by Cholesky's method with pivots, which stops at the matrix's rank."""
    matrix = _correlation(json.loads(table), np.linspace(0, horizon, steps + 1))
    upper, pivots, rank, _ = linalg.lapack.dpstrf(matrix, tol=1e-7)
    return np.triu(upper)[:rank, np.argsort(pivots)]


def gaussian(table, env, plan, rng):
    """Exact at the steps. A rough path gives its highest value within each, so the margin must fall as it rises."""
    factor, step = _factor(json.dumps(table), plan.horizon, plan.steps), plan.horizon / plan.steps
    x = rng.standard_normal((plan.lives, len(factor))) @ factor
    starts, ends = x[:, :-1], x[:, 1:]
    form = table.get("correlation")
    if isinstance(form, dict) and form["name"] in ("exponential", "damped_cosine"):
        # The maximum of a Brownian bridge whose variance grows by 2 / time in unit time.
        spread = 4 * step / form["time"] * rng.exponential(size=starts.shape)
        starts = ends = (starts + ends + np.sqrt((ends - starts) ** 2 + spread)) / 2
    if table["type"] == "oscillator":
        std = np.sqrt(np.pi * value(table["s0"], env) / (2 * table["zeta"] * table["omega"] ** 3))
    else:
        std = value(table["std"], env) if "std" in table else np.sqrt(_spectrum(table["spectrum"])[1].sum())
    mean = value(table.get("mean", 0), env)
    return Sampled(mean + std * starts, mean + std * ends, step)


PROCESSES = {each.__name__: each for each in (blocks, renewal, pulses, record, traffic, gaussian)}
PROCESSES["oscillator"] = gaussian


def history(expression, duration, processes, env, plan, rng):
    """Times in order, and the expression at them: at the plan's steps, and on both sides of every special time."""
    paths = {name: PROCESSES[table["type"]](table, env, plan, rng) for name, table in processes.items()}
    special = columns(0, *(value(each, env) for each in plan.times), *(path.knots for path in paths.values()))
    instant = INSTANT * plan.horizon
    t = columns(np.linspace(0, plan.horizon, plan.steps + 1), special - instant, special + instant)
    t = np.sort(np.clip(t, 0, duration - instant), axis=1)
    x = value(expression, env | {"t": t} | {name: path.at(t) for name, path in paths.items()})
    return t, x + 0 * t
