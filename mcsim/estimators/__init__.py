"""Estimators. Each method's function takes (model, options, budget), runs any pilot, and returns a `Sampler`.

An approximation, which draws no samples, returns its `Estimate` instead.
"""

PLANNERS = {
    "auto": "mcsim.estimators.auto:plan",
    "crude": "mcsim.estimators.crude:plan",
    "importance": "mcsim.estimators.importance:plan",
    "subset": "mcsim.estimators.subset:plan",
    "directional": "mcsim.estimators.directional:plan",
    "sobol": "mcsim.estimators.stratified:plan",
    "lhs": "mcsim.estimators.stratified:plan",
    "conditional": "mcsim.estimators.auto:plan_conditional",
    "form": "mcsim.estimators.form:approximate",
    "sorm": "mcsim.estimators.form:approximate",
}
