"""A slow, plain simulator of load histories, fatigue and crack growth, written from the docs. It never imports mcsim.

A model is the dict of a model file, with each variable after those that it uses. Lives are simulated in independent
batches, whose scatter gives the standard error. Each life yields its chance of failure, which is mostly 0 or 1.
"""

import dataclasses

import numpy as np
from scipy import special, stats

from generated.damage import crack, miner, rainflow
from generated.laws import columns, draw, nodes, sf, value
from generated.loads import history

BATCHES = 32
#: Up to so many ranges are drawn one by one. The sum of more is taken at its mean, so there must be millions.
MOST_DRAWN = 1000
#: More random peaks than this are taken in so many groups.
MOST_PEAKS = 300


@dataclasses.dataclass(frozen=True)
class Plan:
    """What the author of a model tells the simulator."""

    lives: int = 1024  #: in a batch; a power of two
    horizon: float = 1.0  #: the longest time that is simulated
    steps: int = 1  #: equal steps up to the horizon
    times: tuple = ()  #: special times, which may be expressions: jumps, corners and the tops of bumps
    period: float | None = None  #: the stress repeats so; four periods are simulated, and stand for any number
    by_formula: bool = False  #: an exceedance is found given the variables, without simulating its processes
    rare: bool = False  #: the variables are drawn by importance sampling


def _exceedance(model, env, plan, rng):
    table = model["exceedance"]
    _, g = history(table["g"], value(table["duration"], env), model.get("processes", {}), env, plan, rng)
    assert not np.isnan(g).any()
    return g.min(axis=1, keepdims=True) <= 0


def _exceedance_by_formula(model, env, plan, rng):
    """For a margin that falls linearly with its process, or with each of several kinds of instantaneous pulses."""
    table, processes = model["exceedance"], model["processes"]
    calm, duration = env | dict.fromkeys(processes, 0), value(table["duration"], env)
    starts = {
        name: np.arange(0, plan.horizon * (1 - 1e-9), each["interval"])
        for name, each in processes.items()
        if each["type"] == "blocks"
    }
    plan = dataclasses.replace(plan, times=(*plan.times, *starts.values()))
    t, g = history(table["g"], duration, {}, calm, plan, rng)
    log_safe = np.where(g.min(axis=1, keepdims=True) <= 0, -np.inf, 0)
    middle = (t[:, 1:] + t[:, :-1]) / 2

    def barrier(name, t):
        unloaded = value(table["g"], calm | {"t": t}) + 0 * t
        return unloaded / (unloaded - value(table["g"], calm | {"t": t, name: 1}))

    for name, process in processes.items():
        match process["type"]:
            case "pulses":  # those above the barrier are a Poisson process
                over = sf(process["intensity"], env | {"t": middle}, barrier(name, middle))
                terms = -value(process["rate"], env) * over * np.diff(t)
            case "blocks":  # each must stay below the lowest barrier that it meets
                b, terms = barrier(name, t), []
                for start in starts[name]:
                    least = np.where((t > start) & (t < start + process["interval"]), b, np.inf).min(1, keepdims=True)
                    terms.append(np.log1p(-sf(process["intensity"], env | {"t": start}, least)))
                terms = columns(*terms)
            case "gaussian":  # Rice, for high barriers that move by jumps alone, and the correlation exp(-s^2)
                b, time = barrier(name, t) / value(process["std"], env), process["correlation"]["time"]
                crossings = np.sqrt(2) / (2 * np.pi * time) * np.exp(-(b[:, 1:] ** 2) / 2) * np.diff(t)
                terms = -columns(crossings, np.diff(special.ndtr(-b), prepend=0).clip(0))
        log_safe = log_safe + terms.sum(axis=1, keepdims=True)
    return -np.expm1(log_safe)


def _counted(table, processes, duration, env, plan, rng):
    """(ranges, means, counts) of a stress; for a time integral, (levels, 0, the time spent at each)."""
    t, stress = history(table["stress"], duration, processes, env, plan, rng)
    if "time_integral" not in table:
        return rainflow(stress)
    return stress, 0 * stress, (columns(0, np.diff(t)) + columns(np.diff(t), 0)) / 2


def _cycles(table, processes, env, plan, rng):
    """(ranges, means, counts) of a whole life."""
    if "stress" in table and plan.period is None:
        return _counted(table, processes, value(table["duration"], env), env, plan, rng)
    if "stress" in table:
        # Each period after the second adds what the third does.
        periods = table.get("repeats") or value(table["duration"], env) / plan.period
        two, three = (_counted(table, processes, (n + periods % 1) * plan.period, env, plan, rng) for n in (2, 3))
        more = periods // 1 - 2
        return columns(two[0], three[0]), columns(two[1], three[1]), columns((1 - more) * two[2], more * three[2])

    def row(key):
        return columns(*(value(each, env) for each in np.array(table.get(key, 0), object, ndmin=1)))

    if not isinstance(table["ranges"], dict):
        return row("ranges"), row("mean"), row("cycles") * table.get("repeats", 1)
    if np.max(row("cycles")) <= MOST_DRAWN:
        return draw(table["ranges"], env, rng.random((plan.lives, table["cycles"]))), row("mean"), np.ones((1, 1))
    ranges, weights = nodes(table["ranges"], env, rng)
    return ranges, row("mean"), weights * row("cycles")


def _damage(table, env, ranges, means):
    """The damage of one cycle, or of unit time, over the critical damage."""
    if "time_integral" in table:
        each = np.maximum(ranges, 0) ** table["time_integral"]["n"] / value(table["time_integral"]["k"], env)
    else:
        each = miner(table, env, ranges, means)
    return each / value(table.get("critical_damage", 1), env)


def _strength(table, env, damage):
    return value(table.get("strength", np.inf), env | {"damage": np.minimum(damage, 1)})


def _detail(model, env, plan, rng, fractions):
    """Whether a detail fails without the help of `peak`, and its strength at those fractions of the life."""
    table, processes = model.get("fatigue") or model["crack_growth"], model.get("processes", {})
    own_peaks = "strength" in table and "peak" not in table
    if own_peaks and "stress" in table:  # Eimer's rule, whose damage is known at every instant
        _, stress = history(table["stress"], value(table["duration"], env), processes, env, plan, rng)
        damage = columns(0, np.cumsum(_damage(table, env, abs(np.diff(stress)), 0) / 2, axis=1))
        return ((damage >= 1) | (stress >= _strength(table, env, damage))).any(axis=1, keepdims=True), np.inf
    ranges, means, counts = _cycles(table, processes, env, plan, rng)
    if "crack_growth" in model:
        return crack(table, env, ranges, counts, fractions)
    damage = (counts * _damage(table, env, ranges, means)).sum(axis=1, keepdims=True)
    assert not np.isnan(damage).any()
    if own_peaks:
        highest = (means + ranges / 2).max(axis=1, keepdims=True)
        return (damage >= 1) | (highest >= _strength(table, env, damage)), np.inf
    return damage >= 1, _strength(table, env, damage * fractions)


def _fatigue(model, u, plan, rng):
    table = model.get("fatigue") or model["crack_growth"]
    peaks, fractions = table.get("peaks", 1), np.ones(1)
    if peaks > MOST_PEAKS:
        fractions = (np.arange(MOST_PEAKS) + 0.5) / MOST_PEAKS
    elif "peaks" in table:
        fractions = np.arange(peaks) / peaks
    failed, strength, load_seed = False, np.inf, rng.integers(2**63)
    for _ in range(table.get("details", 1)):
        env = _variables(model, u)
        broken, left = _detail(model, env, plan, np.random.default_rng(load_seed), columns(fractions))
        failed, strength = failed | broken, np.minimum(strength, left)
        u = u | {name: rng.standard_normal((plan.lives, 1)) for name in [*table.get("independent", []), "scatter"]}
    if "peak" not in table:
        return failed
    log_safe = np.log1p(-columns(sf(table["peak"], env, strength))).mean(axis=1, keepdims=True) * peaks
    return np.where(failed, 1, -np.expm1(log_safe))


def _random_names(model):
    names = [name for name, law in model["variables"].items() if isinstance(law, dict)]
    return [*names, "scatter"] if "scatter" in model.get("fatigue", {}).get("curve", {}) else names


def _variables(model, u):
    env = {"scatter": u.get("scatter", 0)}
    for each in model.get("correlations", []):  # separate pairs, of the kind "normal"
        (first, second), rho = each["between"], each["rho"]
        u = u | {second: rho * u[first] + np.sqrt(1 - rho**2) * u[second]}
    for name, law in model["variables"].items():
        env[name] = draw(law, env, special.ndtr(-u[name].clip(-8, 8))) if name in u else value(law, env)
    return env


def batch(model, plan, seed, centre=0.0):
    """Each life's weighted chance of failure, and its variables' normal numbers.

    For a rare failure, half of the lives are drawn widely about the origin, and half about `centre`.
    """
    rng, names = np.random.default_rng(seed), _random_names(model)
    u, weight = special.ndtri(stats.qmc.Sobol(len(names), bits=52, rng=rng).random(plan.lives)), 1
    if plan.rare:
        u = np.vstack([3 * u[: plan.lives // 2], centre + 1.2 * u[plan.lives // 2 :]])

        def density(mean, std):
            return np.exp(-(((u - mean) / std) ** 2).sum(axis=1) / 2) / std ** len(names)

        weight = 2 * density(0, 1) / (density(0, 3) + density(centre, 1.2))
    normals = {name: u[:, [i]] for i, name in enumerate(names)}
    with np.errstate(divide="ignore", over="ignore"):
        if "exceedance" in model:
            find = _exceedance_by_formula if plan.by_formula else _exceedance
            chance = find(model, _variables(model, normals), plan, rng)
        else:
            chance = _fatigue(model, normals, plan, rng)
    return weight * np.broadcast_to(chance, (plan.lives, 1))[:, 0], u


def simulate(model, plan, seed=0, batches=BATCHES):
    """(pf, its standard error)."""
    centre = 0.0
    for pilot in range(3 if plan.rare else 0):
        chance, u = batch(model, plan, [seed, 0, pilot], centre)
        if chance.any():
            centre = np.average(u, axis=0, weights=chance)
    means = [batch(model, plan, [seed, 1, each], centre)[0].mean() for each in range(batches)]
    return float(np.mean(means)), float(stats.sem(means) if any(means) else 1 / (batches * plan.lives))
