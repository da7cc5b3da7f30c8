"""What a picture or a report is about."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mcsim.errors import ModelError, brief


@dataclass(frozen=True)
class Subject:
    """A result, with what the caller knows about where it came from."""

    result: Any
    model: Any = None
    #: For counted cycles: the arguments of `Cycles.damage`.
    curve: Any = None
    goodman: float | None = None
    gerber: float | None = None
    #: From a command: its words, the data file that it read, its column, and the name for the variable.
    command: tuple[str, ...] = ()
    data_file: str | None = None
    column: str = ""
    name: str = ""
    #: From reading the data, for a result that holds none of its own.
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        sort = self.sort
        for name in ("curve", "goodman", "gerber"):
            if getattr(self, name) is not None and sort != "cycles":
                raise ModelError(f"{name} goes with counted cycles, not with {brief(self.result)}")
        if self.curve is None and (self.goodman, self.gerber) != (None, None):
            raise ModelError("a mean-stress correction needs a curve")
        if self.model is not None:
            self._check_model()

    @property
    def sort(self) -> str:
        """What the result's class declares itself to be."""
        if sort := getattr(type(self.result), "_shown_as", None):
            return sort
        raise ModelError(
            f"{brief(self.result)} is not a result: give one from simulate, load_result, a fit, rainflow or sweep"
        )

    @property
    def title(self) -> str:
        return getattr(self.result, "title", "")

    @property
    def fitted_variables(self) -> dict[str, Any]:
        laws = {} if self.model is None else self.model.joint.distributions
        return {name: law for name, law in laws.items() if law.kind == "fitted"}

    def _check_model(self) -> None:
        from mcsim.models.base import Model

        if not isinstance(self.model, Model):
            raise ModelError(f"{brief(self.model)} is not a model; mcsim.load reads one from a file")
        if self.sort not in ("run", "sweep", "design"):
            raise ModelError("model goes with the result of a run or a design, not with a fit or counted cycles")
        if self.model.title != self.title:
            raise ModelError(
                f"the result is not of this model: their titles are {brief(self.title)} and {brief(self.model.title)}"
            )
        for row in getattr(self.result, "sensitivities", ()):
            if row["name"] not in self.model.joint.names:
                raise ModelError(f"the result is not of this model, which has no variable {brief(row['name'])}")
