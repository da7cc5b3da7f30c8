"""Recipes for margins over a life. Each fills in a Draft, and returns the name of the model's table and its keys."""

from generated import parts
from generated.parts import CONTINUOUS, JUMPING, force, lognormal

TERMS = (parts.trend, parts.wave, parts.switch, parts.window, parts.window, parts.bump, parts.season, parts.ramp)


def _margin(d, load, terms, cov, events=True):
    """A resistance minus the load, with up to two terms in t on either, or as loads of their own."""
    strength = f"{d.knob('C', 0.05, 20, 1)} * {parts.resistance(d, 200 * d.force, cov)}"
    for _ in range(d.one_of(0, 1, 1, 1, 2)):
        term = d.one_of(*terms)(d)
        match d.one_of("weaker", "heavier", "event" if events else "weaker"):
            case "weaker":
                strength += f" * (1 - {d.between(0.15, 0.6)} * {term})"
            case "heavier":
                load = f"({load}) * (1 + {d.between(0.3, 1.2)} * {term})"
            case "event":
                load += f" + {d.variable('A', lognormal(force(d, d.between(40, 150)), 0.2))} * {term}"
    return "exceedance", {"duration": parts.duration(d), "g": f"{strength} - ({load})"}


def exceedance(d):
    if d.chance(0.1):
        d.processes["X"] = parts.rough(d)
        load = d.one_of("X", f"{force(d, 50):g} * exp(X / {force(d, 100):g})")
        return _margin(d, load, (parts.trend, parts.wave), 0.1)
    d.processes["X"] = d.one_of(*JUMPING, *CONTINUOUS)(d)
    unit = f"{force(d, 100):g}"
    if d.chance(0.55):
        load = d.one_of("X", "X", "abs(X)", f"X * abs(X) / {unit}", "max(X, -1.5 * X)")
    else:
        d.processes["Y"] = d.one_of(*JUMPING)(d)
        load = d.one_of("X + Y", "X + 0.5 * Y", "abs(X - Y)", "hypot(X, Y)", "max(X, Y)", f"X * (1 + Y / {unit}) / 2")
    if d.chance(0.2):
        factor = d.one_of(
            lognormal(1, 0.1), {"dist": "empirical", "values": [1, 1.2, 1.6], "weights": [0.7, 0.25, 0.05]}
        )
        load = f"{d.variable('B', factor)} * ({load})"
    return _margin(d, load, TERMS, d.between(0.04, 0.15))


def rare_exceedance(d):
    """Processes for which the chance of failure, given the variables, has a formula."""
    d.by_formula = True
    match d.one_of("pulses", "pulses", "two", "blocks", "gaussian"):
        case "gaussian":
            form = {"name": "gaussian", "time": d.life / d.one_of(100, 400)}
            d.processes["X"] = {"type": "gaussian", "std": force(d, 30), "correlation": form}
            return _margin(d, "X", (parts.switch, parts.window, parts.season), 0.03, events=False)
        case "blocks":
            count = d.one_of(1, 2.5, 10, 20)
            d.processes["X"] = {"type": "blocks", "interval": d.life / count, "intensity": parts.varying_intensity(d)}
        case kind:
            for name in "XY" if kind == "two" else "X":
                rate = d.between(2, 1000) / d.life
                d.processes[name] = {"type": "pulses", "rate": rate, "intensity": parts.varying_intensity(d)}
    found = _margin(d, " + ".join(d.processes), TERMS, d.between(0.05, 0.12))
    if d.steps > 1:  # a rare load crowds into a small part of each smooth term
        d.need_steps(300)
    return found
