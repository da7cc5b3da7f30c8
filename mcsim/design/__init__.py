"""From a probability to a decision: a size, a set of factors, or the target itself."""

from mcsim.design.factors import load_factors
from mcsim.design.fragility import sweep
from mcsim.design.least_cost import minimise_cost
from mcsim.design.sizing import solve
from mcsim.design.targets import optimal_target

__all__ = ["load_factors", "minimise_cost", "optimal_target", "solve", "sweep"]
