"""From a model to an estimate: planning, the run, and the making of its result."""
