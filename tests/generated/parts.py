"""The parts that generated models are made of: laws, processes and terms in t, in any units."""

import dataclasses

import numpy as np

from generated.simulator import Plan


def lognormal(mean, cov):
    return {"dist": "lognormal", "mean": mean, "cov": cov}


def uniform(low, high):
    return {"dist": "uniform", "low": low, "high": high}


def mixture(*parts):
    """parts are (weight, law)."""
    return {"dist": "mixture", "weights": [weight for weight, _ in parts], "components": [law for _, law in parts]}


@dataclasses.dataclass(frozen=True)
class Knob:
    """A constant that makes the model safer as it rises, and is set so that pf is `share` of the target."""

    name: str
    low: float
    high: float
    share: float = 1.0


class Draft:
    """A model in the making, with what the simulator must know of it. Loads are about 100 units of force."""

    def __init__(self, rng, time, force, rare):
        self.rng, self.force, self.rare = rng, force, rare
        self.life = self.one_of(1, 20, 50, 100) * time
        self.variables, self.processes, self.correlations, self.knobs = {}, {}, [], []
        self.horizon, self.steps, self.times, self.period, self.by_formula = self.life, 1, [], None, False
        #: About how many numbers the simulator handles in a life, beside the steps and special times.
        self.work = 10
        #: What the simulator is given in place of some variables, and of keys of the table. None takes a key away.
        self.plain_variables, self.plain_keys = {}, {}

    def one_of(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def chance(self, p):
        return self.rng.random() < p

    def between(self, low, high):
        """A number of two digits, uniform in its logarithm."""
        return float(f"{np.exp(self.rng.uniform(np.log(low), np.log(high))):.2g}")

    def variable(self, stem, law):
        name = stem if stem not in self.variables else f"{stem}{len(self.variables)}"
        self.variables[name] = law
        return name

    def knob(self, name, low, high, start, share=1.0):
        self.knobs.append(Knob(name, low, high, share))
        return self.variable(name, start)

    def need_steps(self, steps):
        self.steps = max(self.steps, int(np.ceil(steps)))

    def plan(self, details=1):
        work = details * (self.work + self.steps + 2 * len(self.times))
        lives = 2 ** int(np.clip(np.log2(2.5e5 / work), 9 if self.rare else 8, 12))
        return Plan(lives, self.horizon, self.steps, tuple(self.times), self.period, self.by_formula, self.rare)


def force(d, size, factor=None):
    """A force, as a number or times an expression."""
    return size * d.force if factor is None else f"{size * d.force:g} * {factor}"


def duration(d):
    """The life, which is sometimes random."""
    if d.chance(0.85):
        return d.life
    lengths = {"dist": "empirical", "values": [0.37 * d.life, d.life], "weights": [0.7, 0.3]}
    return d.variable("T", d.one_of(uniform(0.2 * d.life, d.life), lengths))


def resistance(d, mean, cov):
    """The name of a new variable that lies about `mean`."""
    usual = lognormal(mean, cov)
    law = d.one_of(
        usual,
        usual,
        {"dist": "normal", "mean": mean, "cov": cov, "truncate": [0.2 * mean, np.inf]},
        {"dist": "weibull", "shape": round(1.5 / cov), "scale": mean},
        mixture((0.97, usual), (0.03, lognormal(0.7 * mean, cov))),
    )
    return d.variable("R", law)


def intensity(d, factor=None):
    """A law of loads, whose size is times an expression."""

    def f(size):
        return force(d, size, factor)

    return d.one_of(
        {"dist": "gumbel", "loc": f(70), "scale": f(10)},
        {"dist": "normal", "mean": f(80), "cov": 0.15},
        lognormal(f(60), 0.3),
        {"dist": "weibull", "shape": d.one_of(1.5, 2, 3), "scale": f(60)},
        {"dist": "exponential", "mean": f(25)},
        {"dist": "frechet", "shape": 12, "scale": f(70)},
        uniform(f(20), f(130)),
        mixture((0.95, lognormal(f(30), 0.2)), (0.05, lognormal(f(100), 0.15))),
        mixture((0.6, 0), (0.4, {"dist": "gumbel", "loc": f(70), "scale": f(12)})),
    )


def varying_intensity(d):
    """A law of loads that may use a variable or t."""
    match d.one_of("fixed", "fixed", "fixed", "variable", "time"):
        case "variable":
            return intensity(d, d.variable("V", lognormal(1, 0.1)))
        case "time":
            d.need_steps(100 if d.by_formula else 1)
            return intensity(d, d.one_of(f"(1 + 0.3 * t / {d.life:g})", f"(0.8 + 0.4 * sqrt(t / {d.life:g}))"))
    return intensity(d)


def _rate(d, count):
    rate = count / d.life
    return d.variable("nu", uniform(0.5 * rate, 1.3 * rate)) if d.chance(0.2) else rate


def blocks(d):
    count = d.one_of(1, 2.5, 7, 20, 50)
    d.work += 4 * count
    table = {"type": "blocks", "interval": d.life / count, "intensity": varying_intensity(d)}
    if count > 2 and d.chance(0.45):
        table |= {"flip": d.one_of(0.15, 0.5, 1), "start": d.one_of("positive", "positive", "negative")}
    return table


def renewal(d):
    count = d.between(1, 30)
    d.work += 6 * count + 60
    return {"type": "renewal", "rate": _rate(d, count), "intensity": varying_intensity(d)}


def pulses(d):
    count = d.between(1, 30)
    d.work += 12 * count + 80
    return {"type": "pulses", "rate": _rate(d, count), "intensity": varying_intensity(d)}


def lasting_pulses(d):
    length = d.between(1e-3, 0.1) * d.life
    return pulses(d) | {"duration": d.one_of(length, {"dist": "exponential", "mean": length}, uniform(0, 2 * length))}


def traffic(d):
    count, span = d.between(3, 15), d.one_of(10, 30)
    d.work += 30 * count + 150
    speed = span * count / d.life / d.between(0.2, 1.5)
    table = {"type": "traffic", "rate": count / d.life, "speed": speed}
    if d.chance(0.5):
        table["spacing"] = d.one_of(0.2, 0.6) * speed * d.life / count
    if d.chance(0.3):
        return table | {"span": span, "weight": intensity(d, f"{4 / span:g}")}
    x, y = d.one_of(([0, 0.4, 0.4, 1], [0, -0.4, 0.6, 0]), ([0, 0.3, 0.8, 1], [0, 1, -0.3, 0]), ([0, 1], [1, 0]))
    return table | {"influence": {"x": [span * each for each in x], "y": y}, "weight": intensity(d)}


def record(d, points=8, passes=None):
    """A record that the life goes through `passes` times."""
    step = d.life / points / (passes or d.one_of(0.6, 1.3, 2.55))
    values = [d.force * int(each) for each in d.rng.integers(-70, 110, points)]
    values[d.rng.integers(3)] = 120 * d.force
    d.work += 10 * points
    table = {"type": "record", "values": values, "step": step, "repeat": True}
    return table | {"between": "hold"} if d.chance(0.25) else table


def _size(d, size):
    return force(d, size, d.variable("V", lognormal(1, 0.1)) if d.chance(0.3) else None)


def smooth(d):
    cycles = d.between(1.5, 6)
    d.need_steps(96 * cycles)
    period, table = d.life / cycles, {"type": "gaussian", "mean": force(d, d.one_of(0, 0, 40)), "std": _size(d, 35)}
    time = period / (2 * np.pi)
    return table | d.one_of(
        {"spectrum": {"hz": [0.3 / period, 1.5 / period], "density": [1, 1]}},
        {"spectrum": {"hz": [0.8 / period, 1 / period, 1.2 / period], "density": [0, 1, 0]}},
        {"spectrum": {"name": "jonswap", "hs": 1, "tp": 1.3 * period, "gamma": 3.3, "cutoff": 3 / period}},
        {"correlation": {"name": "gaussian", "time": 1.4 * time}},
        {"correlation": {"name": "matern32", "time": 1.2 * time}},
        {"correlation": f"1 / (1 + (lag / {1.5 * time:g})**2)"},
    )


def oscillator(d):
    cycles, zeta = d.between(2, 6), d.one_of(0.02, 0.05, 0.2)
    d.need_steps(96 * cycles)
    omega = 2 * np.pi * cycles / d.life
    s0 = (40 * d.force) ** 2 * 2 * zeta * omega**3 / np.pi
    return {"type": "oscillator", "omega": omega, "zeta": zeta, "s0": s0, "start": d.one_of("rest", "stationary")}


def rough(d):
    times = d.between(1, 8)
    d.need_steps(max(200, 60 * times))
    form = d.one_of({"name": "exponential"}, {"name": "damped_cosine", "hz": 0.3 * times / d.life})
    return {"type": "gaussian", "std": _size(d, 35), "correlation": form | {"time": d.life / times}}


JUMPING = (blocks, renewal, pulses, lasting_pulses)
CONTINUOUS = (traffic, record, smooth, oscillator)


# Terms in t. Each lies between 0 and about 1.


def trend(d):
    d.need_steps(100)
    x = f"t / {d.life:g}"
    return d.one_of(f"({x})", f"({x})**2", f"sqrt({x})", f"(1 - exp(-3 * {x}))", f"exp(-5 * {x})")


def wave(d):
    periods = d.one_of(0.7, 2, 3.3, 6)
    d.need_steps(max(100, 64 * periods))
    phase = d.variable("phi", uniform(0, 6.28)) if d.chance(0.4) else 1
    return f"(0.5 + 0.5 * sin(2 * pi * t / {d.life / periods:g} + {phase}))"


def _moment(d):
    """A time, which may be random and lie beyond the life."""
    if d.chance(0.35):
        return f"{d.between(0.1, 0.9) * d.life:g}"
    late = d.between(30, 3000) if d.rare else d.between(1, 10)
    weibull = {"dist": "weibull", "shape": 3, "scale": late ** (1 / 3) * d.life}
    return d.variable("T0", d.one_of(uniform(0, d.life), {"dist": "exponential", "mean": late * d.life}, weibull))


def switch(d):
    start = _moment(d)
    d.times.append(start)
    return d.one_of(f"(t > {start})", f"where(t < {start}, 0, 1)", f"(0.5 + 0.5 * sign(t - {start}))")


def window(d):
    start, width = "0" if d.chance(0.25) else _moment(d), d.between(3e-4 if not d.rare else 2e-3, 0.1) * d.life
    end = f"{start} + {width:g}"
    d.times += [start, end]
    return d.one_of(
        f"where(t > {start} and t < {end}, 1, 0)",
        f"(t >= {start}) * (t < {end})",
        f"(abs(t - {start} - {width / 2:g}) < {width / 2:g})",
    )


def bump(d):
    centre, width = _moment(d), d.between(2e-4, 0.03) * d.life
    d.times += [f"{centre} + {width * each:g}" for each in np.sinh(np.linspace(-2, 2, 41)) / np.sinh(2) * 3]
    d.times += [f"{centre} - {width:g}", f"{centre} + {width:g}"]
    x = f"(t - {centre}) / {width:g}"
    return d.one_of(f"exp(-({x})**2)", f"max(0, 1 - ({x})**2)")


def season(d):
    periods, share = d.one_of(3, 10, 25), d.one_of(0.05, 0.25)
    period = float(f"{d.life / periods:g}")
    d.times += [period * (each + part) for each in range(periods + 1) for part in (0, share)]
    # The width keeps all of its digits, so that the jumps lie where the simulator is told.
    by_remainder = f"(t % {period:g} < {share * period:.12g})"
    return d.one_of(by_remainder, f"(t / {period:g} - floor(t / {period:g}) < {share})")


def ramp(d):
    start, length = _moment(d), d.between(0.05, 0.5) * d.life
    d.need_steps(100)
    d.times += [f"{start} + {length * each:g}" for each in np.linspace(0, 1, 21)]
    return d.one_of(f"clip((t - {start}) / {length:g}, 0, 1)", f"min(max(t - {start}, 0) / {length:g}, 1)")
