"""Recipes for fatigue and cracks. Each fills in a Draft, and returns the name of the model's table and its keys."""

import numpy as np
from scipy import fft, stats

from generated import parts
from generated.laws import sf
from generated.parts import CONTINUOUS, JUMPING, force, lognormal, mixture, uniform


def _scatter(d, cov=0.3):
    return lognormal(1, d.between(0.5 * cov, 1.5 * cov))


def _curve(d, scale):
    """An S-N curve whose cycles are `scale` times those of a usual one."""
    m, knee = d.one_of(3, 3, 4, 5), d.between(3e6, 3e7)
    k = 2e6 * force(d, 90) ** m
    if d.chance(0.25):  # a random k moves the knees
        k = f"{k:g} * {d.variable('K', _scatter(d))}"
    match d.one_of("straight", "straight", "cutoff", "knee", "knee", "table", "standard", "slope"):
        case "straight":
            curve = {"m": m, "k": k}
        case "cutoff":
            curve = {"m": m, "k": k, "cutoff": force(d, d.between(20, 55))}
        case "knee":
            curve = {"m": [m, m + 2], "k": k, "knees": [knee]} | d.one_of({}, {"cutoff_cycles": 20 * knee})
        case "table":
            curve = {"ranges": [force(d, each) for each in (200, 90, 50, 30)], "cycles": [2e5, 2e6, 2e7, 5e8]}
        case "standard" if d.force == 1:
            curve = {"standard": "EN 1993-1-9", "category": 71}
        case "standard":
            curve = {"m": [3, 5], "k": 2e6 * force(d, 71) ** 3, "knees": [5e6], "cutoff_cycles": 1e8}
        case "slope":
            slope = d.variable("slope", {"dist": "normal", "mean": m, "std": 0.2})
            curve = {"m": slope, "k": f"2e6 * {force(d, 90):g}**{slope}"}
    return curve | {"shift": f"log10({scale})"} | ({"scatter": d.one_of(0.1, 0.2)} if d.chance(0.35) else {})


def _miner(d, mean_stress, share=1.0):
    table = {"curve": _curve(d, d.knob("C", 1e-9, 1e5, 1, share))}
    if "scatter" not in table["curve"] or d.chance(0.5):
        table["critical_damage"] = d.variable("Delta", _scatter(d, 0.25))
    if mean_stress and d.chance(0.4):
        ultimate = d.one_of(force(d, 600), lognormal(force(d, 600), 0.08))
        table[d.one_of("goodman", "gerber")] = d.variable("Su", ultimate)
    return table


def _ranges(d, drawn=True):
    """Blocks of ranges, or a law of them."""
    factor = d.variable("B", _scatter(d, 0.1))
    match d.one_of("one", "blocks", "law", "law", "drawn" if drawn and not d.rare else "law"):
        case "one":
            return {"ranges": force(d, 80, factor), "cycles": 2e6}
        case "blocks":
            ranges = [force(d, each, factor) for each in (130, 70, 45, 25)]
            return {"ranges": ranges, "cycles": [10, 200, 3000, 20_000], "repeats": d.one_of(100, 1000)}
        case "drawn":
            cycles = d.one_of(5, 40, 120, 400)
            d.work += 2 * cycles
            return {"ranges": parts.intensity(d, factor), "cycles": cycles}
    d.work += 300
    law = parts.intensity(d, factor)
    if law["dist"] == "frechet":  # its high powers have no variance
        law = {"dist": "weibull", "shape": 0.9, "scale": force(d, 12, factor)}
    return {"ranges": law, "cycles": d.one_of(1e7, 1e8)}


def _peak(d):
    """One peak that recurs, or some random ones."""
    if d.chance(0.3):
        return {"peak": d.variable("P", {"dist": "gumbel", "loc": force(d, 100), "scale": force(d, 10)})}
    peaks = d.one_of(2, 5, 12, 50, 200, 10_000)
    d.work += min(peaks, 300)
    return {"peak": parts.intensity(d), "peaks": peaks}


def _falling(d):
    shape = d.one_of("1 - damage", "1 - 0.5 * damage", "1 - 0.3 * damage**0.3", "1 - 0.7 * damage**4", "exp(-damage)")
    if d.chance(0.15):
        shape = "where(damage < 0.3, 1, 0.7)"
    size = parts.resistance(d, 200 * d.force, 0.07) if d.chance(0.6) else f"{force(d, 200):g}"
    return {"strength": f"{d.knob('S', 0.1, 30, 1e3)} * {size} * ({shape})"}


def _details(d, table, weaker):
    """Perhaps several details. `weaker` maps the variables that they may differ in to "max_of" or "min_of"."""
    names = [name for name in weaker if name in d.variables]
    if not names or d.chance(0.7):
        return table
    if "scatter" in table.get("curve", {}) or d.chance(0.4):
        if d.rare:
            return table
        return table | {"details": d.one_of(2, 4), "independent": names[: d.one_of(1, 2, 3)]}
    # Details that differ in one variable fail first where it is worst.
    name, count = d.one_of(*names), d.one_of(10, 300, 10_000)
    d.plain_variables[name] = d.variables[name] | {weaker[name]: count}
    d.plain_keys |= {"details": None, "independent": None}
    return table | {"details": count, "independent": [name]}


def spectrum(d):
    """Miner's sum of given ranges, perhaps with a strength that falls."""
    falling = d.chance(0.5)
    table = _ranges(d, drawn=not falling)
    if not isinstance(table["ranges"], dict) and d.chance(0.5):
        blocks = isinstance(table["ranges"], list)
        table["mean"] = [force(d, each) for each in (60, -30, 100, 20)] if blocks else force(d, 60)
    table |= _miner(d, "mean" in table, d.one_of(0.01, 0.3) if falling else 1)
    if falling:
        table |= _falling(d)
        if d.chance(0.8):
            table |= _peak(d)
        elif isinstance(table["ranges"], dict):  # each cycle has its own peak, of half its range
            d.plain_keys |= {"peak": table["ranges"], "peaks": table["cycles"], "strength": f"2 * {table['strength']}"}
        if "peak" not in table:
            table.setdefault("mean", 0)
    if not table.keys() & {"goodman", "gerber"} and ("peak" in table or not falling):
        table.pop("mean", None)  # it would have no use
    if d.chance(0.5):
        table["duration"] = d.life
    if "Delta" in d.variables and d.chance(0.15):
        d.correlations.append({"between": ["B", "Delta"], "rho": d.one_of(-0.5, 0.4), "kind": "normal"})
        return "fatigue", table
    weaker = {"Delta": "min_of", "K": "min_of"}
    return "fatigue", _details(d, table, weaker if isinstance(table["ranges"], dict) else weaker | {"B": "max_of"})


def _repeating_stress(d):
    """A record or a sine, for a part of a pass, a few passes or very many."""
    factor, unit = d.variable("B", _scatter(d, 0.1)), f"{force(d, 100):g}"
    passes = d.one_of(0.6, 1.3, 2.55, 7.4, 1e4, 1e6)
    period = float(f"{d.life / passes:.3g}")
    d.life = d.horizon = passes * period
    if passes > 3:
        d.period, d.horizon = period, 4 * period
    if d.chance(0.25):
        d.need_steps(d.horizon / period * 192)
        x = f"2 * pi * t / {period:g}"
        shape = d.one_of(f"sin({x})", f"(sin({x}) + 0.5 * sin(2 * {x} + 1))", f"(0.5 + cos({x}))")
        return {"stress": f"{unit} * {factor} * {shape}", "duration": d.life}
    record = d.processes["M"] = parts.record(d, passes=passes)
    level = d.one_of(f"{force(d, 20):g}", "M0")
    shape = d.one_of("M", "M", "two", f"abs(M - {level})", f"(M - {level})**2 / {unit}", f"max(M, {level})")
    if "M0" in shape:
        d.variable("M0", {"dist": "normal", "mean": force(d, 20), "std": force(d, 10)})
    if level in shape:
        values = np.tile(record["values"], 5)
        for i in range(int(d.horizon / record["step"]) + 1):
            if values[i] != values[i + 1]:
                d.times.append(f"{record['step']} * ({i} + ({level} - {values[i]}) / {values[i + 1] - values[i]})")
    stress = f"{factor} * {shape}"
    if shape == "two":
        d.processes["N"] = parts.record(d, passes=passes)
        stress = f"{factor} * M + 0.5 * N"
    if passes > 1000 and d.chance(0.5):
        return {"stress": stress, "repeats": passes}
    return {"stress": stress, "duration": d.life}


def _random_stress(d, kinds=JUMPING + CONTINUOUS, terms=True):
    d.processes["X"] = d.one_of(*kinds)(d)
    unit = f"{force(d, 100):g}"
    shape = d.one_of("X", "X", "X", f"X * abs(X) / {unit}", f"max(X, {force(d, 10):g})", f"(X + {force(d, 50):g})")
    if d.chance(0.2):
        d.processes["Y"] = d.one_of(*JUMPING)(d)
        shape = f"({shape} + 0.5 * Y)"
    if terms and d.chance(0.4):
        term = d.one_of(parts.trend, parts.wave, parts.switch, parts.window, parts.bump)(d)
        shape = d.one_of(f"{shape} * (1 + 0.6 * {term})", f"({shape} + {unit} * {term})")
        d.need_steps(300)
    d.work = 1.5 * d.work + d.steps / 2
    return {"stress": f"{d.variable('B', _scatter(d, 0.1))} * {shape}", "duration": d.life}


def _many_pulses(d):
    """Instantaneous pulses on a stress of zero. Each is one cycle, so millions of them are a law of ranges."""
    law, count = d.one_of(lognormal(force(d, 60), 0.3), uniform(0, force(d, 130))), d.one_of(1e7, 1e8)
    factor = d.variable("B", _scatter(d, 0.1))
    d.processes["X"] = {"type": "pulses", "rate": count / d.life, "intensity": law}
    scaled = {key: f"{each} * {factor}" if key in ("mean", "high") else each for key, each in law.items()}
    d.plain_keys |= {"stress": None, "ranges": scaled, "cycles": count}
    d.work += 300
    return {"stress": f"{factor} * X", "duration": d.life}


def _long_history(d):
    """A long stationary history whose mean damage has a formula. The simulator gets a steady load that equals it."""
    factor, count = d.variable("B", _scatter(d, 0.05)), d.one_of(1e7, 1e9)
    table = {"stress": f"{factor} * X", "duration": d.life}
    scale = f"{d.knob('C', 1e-3, 1e6, 1)} * {d.variable('K', _scatter(d))}"
    if d.chance(0.5):
        law, m = d.one_of(lognormal(force(d, 60), 0.3), uniform(force(d, -50), force(d, 130))), d.one_of(3, 5)
        timing = d.one_of({"type": "blocks", "interval": d.life / count}, {"type": "renewal", "rate": count / d.life})
        d.processes["X"] = timing | {"intensity": law}
        # Rainflow cycles that span [u, v] are as many as the passages from below u to above v. For independent draws,
        # one takes 1 / P(X < u) + 1 / P(X > v) draws. S^m is the integral of m (m - 1) (v - u)^(m - 2) over its span.
        x, step = np.linspace(force(d, -50), force(d, 400), 901, retstep=True)
        above = sf(law, {}, x).clip(1e-30, 1 - 1e-15)
        passages = 1 / (1 / (1 - above[:, None]) + 1 / above)
        power = m * (m - 1) * np.sum(passages * (x - x[:, None]).clip(0) ** (m - 2)) * step**2
        d.plain_keys |= {"stress": None, "ranges": f"{factor} * {power ** (1 / m)}", "cycles": count}
        return table | {"curve": {"m": m, "k": f"{count * force(d, 20) ** m:g} * {scale}"}}
    std, hz = force(d, 30), count / d.life
    d.processes["X"] = {"type": "gaussian", "std": std, "spectrum": {"hz": [0.2 * hz, hz], "density": [1, 1]}}
    if d.chance(0.5):
        # The path travels E|x'| = sqrt(2 / pi) std(x') in unit time.
        travel = np.sqrt(2 / np.pi) * std * 2 * np.pi * np.sqrt((1 - 0.2**3) / 2.4)
        d.plain_keys |= {"stress": None, "ranges": f"{factor} * {travel / 2}", "cycles": count}
        return table | {"eimer": {"b": f"{1 / (count * std):g} / ({scale})"}}
    n = d.one_of(4, 8, 12)
    d.plain_keys["stress"] = f"{factor} * {std * (stats.norm.moment(n) / 2) ** (1 / n)}"
    return table | {"time_integral": {"n": n, "k": f"{d.life * std**n:g} * {scale}"}}


def _few_cycles(d):
    """Some tens of pulses or ranges, whose sum of S^3 has a law that the FFT gives to its far tail."""
    count, poisson = d.one_of(20, 60, 150, 400), d.chance(0.5)
    law = d.one_of(
        {"dist": "normal", "mean": force(d, 100), "cov": 0.12},
        {"dist": "weibull", "shape": d.one_of(2, 3), "scale": force(d, 80)},
        mixture((0.9, uniform(0, force(d, 60))), (0.1, uniform(force(d, 90), force(d, 150)))),
    )
    # Each S^3 is shared between its two nearest points of the lattice, which keeps the mean.
    step, edges = (200 + 2.5 * count) * force(d, 100) ** 3 / 2**16, np.linspace(0, force(d, 450), 20_001)
    mass, at = -np.diff(sf(law, {}, edges)), ((edges[1:] + edges[:-1]) / 2) ** 3 / step
    one = sum(np.bincount(at.astype(int) + i, mass * abs(1 - i - at % 1), 2**16) for i in (0, 1))
    one = fft.rfft(one / one.sum())
    weights = fft.irfft(np.exp(count * (one - 1)) if poisson else one**count)
    kept = np.flatnonzero(weights > 1e-15)
    d.plain_variables["total"] = {"dist": "empirical", "values": step * kept, "weights": weights[kept]}
    d.plain_keys |= {"stress": None, "ranges": "total ** (1 / 3)", "cycles": 1}
    k = f"{count * force(d, 100) ** 3:g} * {d.knob('C', 1e-2, 1e2, 1)} * {d.variable('K', _scatter(d, 0.07))}"
    if not poisson:
        return {"ranges": law, "cycles": count, "curve": {"m": 3, "k": k}}
    d.processes["X"] = {"type": "pulses", "rate": count / d.life, "intensity": law}
    return {"stress": "X", "duration": d.life, "curve": {"m": 3, "k": k}}


def _time_integral(d):
    n, unit = d.one_of(4, 8, 16), force(d, 100)
    if d.chance(0.6) and not d.rare:
        table = _random_stress(d, (parts.blocks, parts.renewal, parts.lasting_pulses, parts.smooth), terms=False)
    else:
        term = d.one_of(parts.trend, parts.wave, parts.window, parts.ramp)(d)
        d.need_steps(500)
        table = {"stress": f"{unit:g} * {d.variable('B', _scatter(d, 0.05))} * (0.5 + {term})", "duration": d.life}
    k = f"{unit**n * d.life:g} * {d.knob('C', 1e-9, 1e12, 1)} * {d.variable('K', _scatter(d, 0.4))}"
    return table | {"time_integral": {"n": n, "k": k}}


def _eimer(d):
    table = _random_stress(d)
    b = f"{0.001 / d.force:g} / {d.knob('C', 1e-2, 1e3, 1, share=0.3)}"
    return table | {"eimer": {"b": b}} | _falling(d)


def counted(d):
    """Fatigue under a history of stress."""
    usual = ("few",) if d.rare else ("random", "random", "random", "eimer", "eimer", "few")
    match d.one_of("repeating", "repeating", "repeating", "many", "long", "integral", *usual):
        case "few":
            return "fatigue", _few_cycles(d)
        case "long":
            table = _long_history(d)
        case "integral":
            table = _time_integral(d)
        case "eimer":
            table = _eimer(d)
        case "many":
            table = _many_pulses(d) | _miner(d, mean_stress=False)
        case kind:
            table = _random_stress(d) if kind == "random" else _repeating_stress(d)
            falling = d.chance(0.2)
            table |= _miner(d, True, 0.3 if falling else 1)
            if falling:  # only the damage at the end matters to a peak that recurs
                table |= _falling(d) | {"peak": force(d, 130)}
    weaker = {"Delta": "min_of", "K": "min_of"}
    return "fatigue", _details(d, table, weaker if "N" in d.processes else weaker | {"B": "max_of"})


def crack(d):
    length = 1 if d.force == 1 else 1e-3
    intensity = d.force * length**0.5  # the unit of dK
    load = d.one_of("ranges", "ranges", "ranges", "repeating", "ranges" if d.rare else "random")
    if load == "ranges":
        table = _ranges(d, drawn=False)
    else:
        table = _random_stress(d) if load == "random" else _repeating_stress(d)
    # Unless the cycles are many, their order matters to all but the plainest law.
    mixed = load == "ranges" or d.life > 1000 * (d.period or np.inf)
    initial = d.one_of(lognormal(0.3 * length, 0.4), {"dist": "exponential", "mean": 0.2 * length})
    table |= {"initial": d.variable("a0", initial), "critical": 20 * length}
    x = f"a / {25 * length:g}"
    table["geometry"] = d.one_of(
        1.12, f"1.12 + 2 * ({x})**2", f"1 / sqrt(cos(pi * {x} / 2))", f"1 + 0.8 * exp(-30 * {x})"
    )
    threshold, brittle = mixed and d.chance(0.4), mixed and d.chance(0.35)
    share = (3 if threshold else 1) * (0.3 if brittle else 1)
    scale = f"{d.variable('Cp', _scatter(d))} / {d.knob('C', 1e-9, 1e6, 1, share)}"

    def c(m):
        """Such that the stages meet at a dK of 150."""
        return f"{2e-6 * length / (150 * intensity) ** m:g} * {scale}"

    m = d.one_of(2, 3, 3, 3.5)
    table["paris"] = {"c": [c(m + 3), c(m)], "m": [m + 3, m]} if mixed and d.chance(0.35) else {"c": c(m), "m": m}
    if isinstance(table["paris"]["m"], list) and d.chance(0.3):
        table["paris"]["transition"] = 140 * intensity
    if threshold:
        knob = d.knob("H", 0.05, 20, 1e-3, 0.3 if brittle else 1)
        spread = f" * {d.variable('Th', _scatter(d, 0.1))}" if d.chance(0.4) else ""
        table["paris"]["threshold"] = f"{100 * intensity:g} * {knob}{spread}"
    if brittle:
        toughness = d.variable("Kc", lognormal(500 * intensity, 0.1))
        table |= {"toughness": f"{d.knob('S', 0.05, 50, 1e3)} * {toughness}"} | _peak(d)
    d.work += 300
    return "crack_growth", _details(d, table, {"a0": "max_of", "Cp": "max_of"})
