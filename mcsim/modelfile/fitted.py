"""A variable of a model file that is fitted to data."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from mcsim.data.fitted import HELD, Fitted, above_proof_load
from mcsim.data.fitting import LAWS_OF_MAXIMA, tail_for
from mcsim.data.record_file import read_annual
from mcsim.data.samples import as_sample
from mcsim.errors import ModelError, collected_warnings, located
from mcsim.files.histogram import as_counts
from mcsim.files.keys import Section
from mcsim.files.table import TABLE_KEYS
from mcsim.modelfile.columns import values_from_table

_OWN_KEYS = ("dist", "method", "predictive", "prior", *HELD, "truncate", "max_of", "proof_load")
_FILE_KEYS = ("file", "annual", "tail", "min_coverage", "total", *TABLE_KEYS)


def variable_from_table(table: Section) -> Fitted:
    """The variable for a model file's table that has `file` or `tests`."""
    if "file" in table and "tests" in table:
        raise table.error("give tests or file, not both")
    if moments := table.keys() & {"mean", "std", "cov"}:
        raise table.error(f"{min(moments)} comes from the data; put earlier knowledge in prior = {{ mean, cov, n }}")
    if "proof_load" in table and "truncate" in table:
        raise table.error("give proof_load or truncate, not both")
    table.allow(*_OWN_KEYS, "weights", *(["tests"] if "tests" in table else _FILE_KEYS))
    with collected_warnings() as notes:
        data, weights = _data(table)
    options: dict[str, Any] = {"predictive": "tests" in table or "prior" in table}
    options["truncate"] = above_proof_load(table.get("proof_load"))
    options |= {key: table[key] for key in _OWN_KEYS if key in table and key != "proof_load"}
    with located(table.place):
        variable = Fitted(data=data, weights=weights, **options)
    object.__setattr__(variable, "warnings", (*notes, *variable.warnings))
    return variable


def _data(table: Section) -> tuple[np.ndarray, Any]:
    """The values and their weights."""
    annual = table.get("annual", False)
    if not isinstance(annual, bool) or (table.given("min_coverage", "tail") and not annual):
        raise table.error("annual must be true or false, and tail or min_coverage needs annual = true")
    if annual:
        return _annual(table), None
    values, weights = values_from_table(table) if "file" in table else (table["tests"], table.get("weights"))
    with located(table.place):
        if "tests" in table:
            return as_sample("tests", values, 0), weights
        return values, as_counts(None if weights is None else as_sample("weights", weights), table.get("total"))


def _annual(table: Section) -> np.ndarray:
    path, dist = table.path(), table["dist"]
    with located(table.place):
        if table.given("weights", "total"):
            raise ModelError("annual extremes take no weights")
        if tail_for(dist, table.get("tail")) == "lower":
            if dist in LAWS_OF_MAXIMA:
                raise ModelError(f"{dist} is a law of maxima: for annual minima, fit gumbel_min or weibull")
            if "max_of" in table:
                warnings.warn("max_of takes the greatest of the annual minima, not the least", stacklevel=2)
        return read_annual(path, dist, table.get("tail"), table.get("min_coverage"), **table.given(*TABLE_KEYS))
