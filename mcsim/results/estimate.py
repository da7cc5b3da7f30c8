"""The result of a run."""

from __future__ import annotations

import dataclasses
import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mcsim.errors import ModelError
from mcsim.files.atomic import save_text
from mcsim.results.figures import Figures
from mcsim.results.findings import Bound, Findings, Mode, plain
from mcsim.results.notebook import result_html
from mcsim.results.summary import summary

RESULT_VERSION = 1
#: The statuses after which no further run should start.
CUT_OFF = ("interrupted", "workers_lost")
_DERIVED = ("cov", "beta", "beta_ci")


@dataclass(frozen=True, kw_only=True, repr=False)
class Estimate(Figures):
    """A failure probability with its interval. The interval covers sampling error, not errors of the model."""

    _shown_as = "run"

    def including(self, findings: Findings) -> Estimate:
        """A copy with `findings` added."""
        own = Findings(self.modes, self.bounds, self.details, self.notes, self.warnings)
        return dataclasses.replace(self, **vars(own + dataclasses.replace(findings, details=plain(findings.details))))

    def to_dict(self) -> dict[str, Any]:
        """The keys and values of the JSON form, with None for what is not finite."""
        own = {each.name: getattr(self, each.name) for each in dataclasses.fields(self) if each.name != "details"}
        derived = {name: getattr(self, name) for name in ("pf", *_DERIVED)}
        return plain({"format_version": RESULT_VERSION} | derived | own | dict(self.details))

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Estimate:
        """The inverse of `to_dict`."""
        details = {key: value for key, value in document.items() if key not in ("format_version", *_DERIVED)}
        own = {each.name: details.pop(each.name) for each in dataclasses.fields(cls) if each.name != "details"}
        pf, error, low, high = (math.nan if x is None else float(x) for x in (own["pf"], own["std_error"], *own["ci"]))
        own |= {
            "pf": pf,
            "std_error": error,
            "ci": (low, high),
            "modes": tuple(Mode(**mode | {"interval": tuple(mode["interval"])}) for mode in own["modes"]),
            "bounds": tuple(Bound(**bound) for bound in own["bounds"]),
            "warnings": tuple(own["warnings"]),
            "notes": tuple(own["notes"]),
        }
        return cls(**own, details=details)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the JSON form, which `mcsim.load_result` reads."""
        save_text(path, self.to_json() + "\n")

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def __str__(self) -> str:
        return summary(self)

    def _repr_html_(self) -> str:
        return result_html(self)

    def __repr__(self) -> str:
        low, high = self.ci
        return f"<Estimate pf={self.pf:.4g}, ci=({low:.4g}, {high:.4g}), {self.method}, {self.status}>"


def finished(estimate: Estimate) -> Estimate:
    """A run's result for further use; Ctrl-C is passed on, and one that lost its workers or got no estimate raises."""
    if estimate.status == "interrupted":
        raise KeyboardInterrupt
    if estimate.status in CUT_OFF or math.isnan(estimate.pf):
        raise ModelError("; ".join(estimate.warnings))
    return estimate
