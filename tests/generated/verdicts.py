"""Runs mcsim on a generated model, and judges its answer against the plain simulator's, or against its own."""

import collections
import dataclasses
import math
import re
import tempfile
import time
from pathlib import Path

import mcsim
from generated import models

#: An answer is wrong beyond so many combined standard errors, after this allowance for bias.
ERRORS, BIAS = 4, 0.01
#: Seconds of CPU for one run.
PATIENCE = 10

RIGHT, WARNED, WRONG = "right", "wrong with a warning", "WRONG WITHOUT A WARNING"
REFUSED, CRASHED, SLOW, BOUND = "refused", "crashed", "too slow", "a rigorous bound excludes the answer"


@dataclasses.dataclass
class Verdict:
    name: str
    text: str  #: the model file
    verdict: str
    detail: str
    answer: tuple | None = None  #: mcsim's (pf, standard error)
    covered: bool | None = None  #: whether its 95 % interval, widened by the reference's, holds the reference
    route: str = ""

    def __str__(self):
        return f"{self.name}: {self.verdict}: {self.detail}"


def judge(name, model, reference, seed, method="auto", target_cov=0.02):
    """The Verdict on one run, given the right (pf, standard error)."""
    text, (pf, error) = models.toml(model), reference
    start = time.process_time()
    try:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "model.toml")
            path.write_text(text)
            loaded = mcsim.load(path)
        result = mcsim.simulate(
            loaded, method=method, target_cov=target_cov, max_seconds=3 * PATIENCE, seed=seed, n_jobs=1, progress=False
        )
    except mcsim.ModelError as refusal:
        return Verdict(name, text, REFUSED, str(refusal).removeprefix(f"{path}: "))
    except Exception as crash:
        return Verdict(name, text, CRASHED, repr(crash))
    # A run's own clock leaves out the time spent compiling.
    seconds = min(time.process_time() - start, result.seconds)

    slack = ERRORS * error + BIAS * pf
    bounds = [each for each in result.bounds if each.rigorous]
    excluding = [each for each in bounds if (each.lower or 0) > pf + slack or _upper(each) < pf - slack]
    low, high = result.ci
    if result.failures == 0:
        wrong = high < pf - slack
    else:
        wrong = abs(result.pf - pf) > ERRORS * math.hypot(error, result.std_error) + BIAS * pf
    if wrong:
        verdict = WARNED if result.warnings or result.status != "converged" else WRONG
    elif excluding:
        verdict = BOUND
    else:
        verdict = SLOW if seconds > PATIENCE or result.status == "max_seconds" else RIGHT
    route = getattr(result, "route", "")
    detail = f"{result.pf:.4g} +- {result.std_error:.2g} for {pf:.4g} +- {error:.2g}"
    detail += f" ({result.method} {route}, {result.status}, {seconds:.1f} s)"
    detail += "".join(f"\n    {each}" for each in [*excluding, *result.warnings])
    covered = abs(result.pf - pf) <= math.hypot(high - result.pf if pf > result.pf else result.pf - low, 1.96 * error)
    return Verdict(name, text, verdict, detail, (result.pf, result.std_error), covered, route)


def _upper(bound):
    return 1 if bound.upper is None else bound.upper


def _split(model):
    """The model with its Poisson pulses X as the sum of two processes, or None."""
    process = model.get("processes", {}).get("X", {})
    if process.get("type") != "pulses":
        return None
    shares = {name: process | {"rate": f"{share} * {process['rate']}"} for name, share in (("X", 0.3), ("X2", 0.7))}
    name = next(each for each in ("exceedance", "fatigue", "crack_growth") if each in model)
    key = "g" if name == "exceedance" else "stress"
    table = model[name] | {key: re.sub(r"\bX\b", "(X + X2)", model[name][key])}
    return model | {"processes": model["processes"] | shares, name: table}


def _relatives(seed, case, route):
    """(name, model, method) of runs that must give the same pf as the case."""
    converted = models.draft(seed, other_units=True)
    converted.set({knob.name: case.model["variables"][knob.name] for knob in case.knobs})
    yield "other units", converted.model, "auto"
    if split := _split(case.model):
        yield "split", split, "auto"
    if not case.plan.rare:
        random_load = any(each["type"] != "record" for each in case.model.get("processes", {}).values())
        whole_lives = "exceedance" in case.model or (route == "histories" and random_load)
        yield "rare-event method", case.model, "conditional" if whole_lives else "importance"
    table = case.model.get("fatigue", {})
    if (
        "stress" in table
        and table["stress"] == case.plain["fatigue"].get("stress")
        and not case.plan.period
        and not case.plan.rare
    ):
        other = "moments" if route == "histories" else "histories"
        yield f"route {other}", case.model | {"fatigue": table | {"route": other}}, "auto"


def check(seed, relations=False):
    """The Verdict on a seed's model against the simulator, then those on its relatives against mcsim's own answer."""
    case, reference = models.generate(seed)
    name, target_cov = f"{seed} {models.kind_of(seed)}", 0.03 if case.plan.rare else 0.02
    verdicts = [judge(name, case.model, reference, seed, target_cov=target_cov)]
    if relations and verdicts[0].answer:
        for i, (relation, model, method) in enumerate(_relatives(seed, case, verdicts[0].route), 1):
            verdict = judge(f"{name}, {relation}", model, verdicts[0].answer, seed + i, method, 0.03)
            if verdict.verdict != REFUSED or not relation.startswith("route"):  # a route need not apply
                verdicts.append(verdict)
    return verdicts


def summary(verdicts):
    counts = collections.Counter(each.verdict for each in verdicts)
    covered = [each.covered for each in verdicts if each.covered is not None]
    listed = ", ".join(f"{count} {verdict}" for verdict, count in counts.most_common())
    return f"{len(verdicts)} runs: {listed}; {sum(covered)} of {len(covered)} intervals at 95 % hold the reference"
