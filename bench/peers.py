"""The reference limit states, stated for OpenTURNS."""

import tomllib

import openturns as ot

import mcsim
from harness import CASES

ot.TBB.Disable()
ot.Log.Show(ot.Log.NONE)

_LAWS = {
    "normal": lambda p: ot.Normal(p["mean"], p["std"]),
    "lognormal": lambda p: ot.LogNormal(p["mu"], p["sigma"]),
    "gumbel": lambda p: ot.Gumbel(p["scale"], p["loc"]),
    "weibull": lambda p: ot.WeibullMin(p["scale"], p["shape"]),
    "uniform": lambda p: ot.Uniform(p["low"], p["high"]),
    "exponential": lambda p: ot.Exponential(1 / p["scale"]),
}


def openturns_event(case: str) -> ot.ThresholdEvent:
    """The failure event of a case, with the margin as a symbolic function, which is OpenTURNS' fastest kind."""
    path = CASES / f"{case}.toml"
    joint = mcsim.load(path).joint
    marginals = [_LAWS[law.kind](law.parameters) for law in joint.distributions.values()]
    if joint.factor is None:
        law = ot.JointDistribution(marginals)
    else:
        matrix = (joint.factor @ joint.factor.T).round(12)
        law = ot.JointDistribution(marginals, ot.NormalCopula(ot.CorrelationMatrix(matrix.tolist())))
    table = tomllib.loads(path.read_text())["limit_state"]
    text = table.get("g") or f"min({', '.join(table['modes'].values())})"
    margin = ot.SymbolicFunction(joint.names, [text.replace("**", "^").replace("where(", "if(")])
    return ot.ThresholdEvent(ot.CompositeRandomVector(margin, ot.RandomVector(law)), ot.LessOrEqual(), 0.0)
