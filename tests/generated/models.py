"""Seeded models, each calibrated to a pf that the plain simulator can resolve, with the simulator's answer."""

import dataclasses
import hashlib
import json
import math
import os
import tomllib
from pathlib import Path

import numpy as np

from generated import exceedance_recipes, fatigue_recipes, simulator
from generated.parts import Draft

#: Each kind's recipe, and whether its failures are rare.
KINDS = {
    "exceedance": (exceedance_recipes.exceedance, False),
    "spectrum": (fatigue_recipes.spectrum, False),
    "counted": (fatigue_recipes.counted, False),
    "crack": (fatigue_recipes.crack, False),
    "rare_exceedance": (exceedance_recipes.rare_exceedance, True),
    "rare_spectrum": (fatigue_recipes.spectrum, True),
    "rare_counted": (fatigue_recipes.counted, True),
    "rare_crack": (fatigue_recipes.crack, True),
}
_TURNS = [*KINDS, "exceedance", "counted", "exceedance", "rare_exceedance", "exceedance", "counted"]
#: (time, force)
UNITS = [(1, 1), (1, 1), (1, 1), (1e7, 1e6), (1e-4, 1e-6), (1e3, 1e9)]


def kind_of(seed):
    return _TURNS[seed % len(_TURNS)]


def _inline(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_inline(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return f"{value:.15g}" if isinstance(value, float) else json.dumps(value)


def toml(model):
    tables = [("[variables]", model["variables"])]
    tables += [("[[correlations]]", each) for each in model.get("correlations", [])]
    tables += [(f"[processes.{name}]", table) for name, table in model.get("processes", {}).items()]
    tables += [(f"[{name}]", model[name]) for name in ("exceedance", "fatigue", "crack_growth") if name in model]
    return "\n".join(
        head + "\n" + "".join(f"{key} = {_inline(each)}\n" for key, each in table.items()) for head, table in tables
    )


@dataclasses.dataclass
class Case:
    model: dict  #: as mcsim gets it
    plain: dict  #: the same or an equivalent one, as the simulator gets it
    plan: simulator.Plan
    knobs: list
    target: float

    def set(self, constants):
        self.model["variables"] |= constants
        self.plain["variables"] |= constants


def draft(seed, other_units=False):
    """The model of a seed, before calibration. In other units it has the same pf."""
    rng = np.random.default_rng(seed)
    recipe, rare = KINDS[kind_of(seed)]
    time, force = UNITS[rng.integers(len(UNITS))]
    if other_units:
        time, force = (1e5, 1e-3) if force == 1 else (1, 1)
    d = Draft(rng, time, force, rare)
    name, table = recipe(d)
    model = {"variables": d.variables, "correlations": d.correlations, "processes": d.processes, name: table}
    model = tomllib.loads(toml(model))
    plain_table = {key: each for key, each in (model[name] | d.plain_keys).items() if each is not None}
    plain = model | {"variables": model["variables"] | d.plain_variables, name: plain_table}
    target = d.between(1e-9, 1e-4) if rare else d.between(0.02, 0.25)
    return Case(model, plain, d.plan(plain_table.get("details", 1)), d.knobs, target)


def _calibrate(case):
    """Sets each knob in turn to a quantile of one batch of lives, by bisection. The answer uses other lives."""
    for knob in case.knobs:
        low, high = knob.low, knob.high
        while high > 1.02 * low:
            middle = float(f"{math.sqrt(low * high):.4g}")
            case.set({knob.name: middle})
            pf = simulator.batch(case.plain, case.plan, seed=0)[0].mean()
            low, high = (middle, high) if pf > knob.share * case.target else (low, middle)
        case.set({knob.name: low})
    return {knob.name: case.model["variables"][knob.name] for knob in case.knobs}


def _cached(case, find):
    """find(), kept in the folder MCSIM_GENERATED_CACHE if that is set, under the model and the simulator's source."""
    if "MCSIM_GENERATED_CACHE" not in os.environ:
        return find()
    sources = [Path(__file__).with_name(f"{name}.py").read_text() for name in ("laws", "loads", "damage", "simulator")]
    key = hashlib.sha256(repr((case, sources)).encode()).hexdigest()[:24]
    path = Path(os.environ["MCSIM_GENERATED_CACHE"], f"{key}.json")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_text(json.dumps(find()))
        partial.replace(path)
    return json.loads(path.read_text())


def generate(seed):
    """The calibrated Case of a seed, and the simulator's (pf, standard error)."""
    case = draft(seed)
    constants, answer = _cached(case, lambda: (_calibrate(case), simulator.simulate(case.plain, case.plan, seed)))
    case.set(constants)
    return case, tuple(answer)
