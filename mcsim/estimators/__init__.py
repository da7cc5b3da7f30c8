"""Estimators, one method a module. Each has `plan(model, options, budget)`, which returns a `Sampler`."""

METHODS = {
    "auto": "mcsim.estimators.crude",
    "crude": "mcsim.estimators.crude",
}
