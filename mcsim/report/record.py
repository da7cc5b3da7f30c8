"""The parts of a report that let a run be repeated: its model, options, versions and command."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import inspect
import numbers
import os
import shlex
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcsim.errors import brief
from mcsim.expressions.graph import evaluate, inputs_of, symbol
from mcsim.report.subject import Subject
from mcsim.results.estimate import Estimate
from mcsim.results.markup import Html, aside, download, facts, joined, listing, table, tag
from mcsim.variables.distribution import NORMAL_GRID, moments_on_grid

_MOST_VARIABLES, _MOST_VALUES, _DEEPEST, _LINE = 60, 200, 8, 100
_BY_THE_CLOCK = ("max_seconds", "interrupted", "workers_lost")


def model_part(model: Any) -> Html:
    if model is None:
        return aside("The model was not given to write_report, so this report does not record it.")
    if model.source is not None:
        name, text = model.source
        origin = aside(f"The model file {name}, in full. Data files that it names are not included.")
    else:
        text = _Code().of(model)
        origin = aside(
            "This model was built in Python. Below are its arguments, and the source of its functions where Python "
            "has it. Other code and data that they use are not recorded, so keep the script with this report."
        )
    return joined([_variables(model), origin, listing(text)])


def _variables(model: Any) -> Html:
    laws, rows = model.joint.distributions, []
    for name, law in list(laws.items())[:_MOST_VARIABLES]:
        # A predictive law may have no moments at all.
        own = law.with_parameters() if law.kind == "fitted" else law
        quantile = own.law(model.joint.scope).from_normal(symbol("x"))
        cells = ["", "", ""]  # for a law that depends on other variables
        if inputs_of(quantile) == {"x"}:
            values = evaluate(quantile, {"x": NORMAL_GRID})
            mean, std = moments_on_grid(values)
            mean = 0.0 if abs(mean) < 1e-9 * np.ptp(values[abs(NORMAL_GRID) < 1]) else mean  # rounding
            figures = (mean, std, std / abs(mean) if mean else np.inf)
            cells = [f"{x:.{digits}g}" if np.isfinite(x) else "" for x, digits in zip(figures, (5, 4, 3), strict=True)]
        rows.append((name, _law_name(law), *cells))
    return table(("Random variable", "Law", "Mean", "Std", "Cov"), rows, len(laws), words=(0, 1))


def _law_name(law: Any) -> str:
    words = [law.kind]
    if law.kind == "fitted":
        words = [law.dist, f"from {law.sample.size:,} values"]
        if law.predictive:
            words.append("predictive (moments as fitted)")
    if law.truncate is not None:
        words.append("truncated")
    if law.max_of:
        words.append("largest of several")
    return ", ".join(words)


class _Code:
    """A model as the call that would build it, followed by the source of its functions."""

    def __init__(self) -> None:
        self._sources: dict[str, None] = {}

    def of(self, model: Any) -> str:
        return "\n\n".join([self._text(model, 0), *self._sources])

    def _text(self, value: Any, depth: int) -> str:
        if depth > _DEEPEST:
            return "..."
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            given = [f for f in dataclasses.fields(value) if f.init and not _is_unset(getattr(value, f.name), f)]
            parts = [f"{f.name}={self._text(getattr(value, f.name), depth + 1)}" for f in given]
            return _bracketed(f"{type(value).__name__}(", parts, ")")
        if isinstance(value, Mapping):
            return _bracketed("{", [f"{key!r}: {self._text(item, depth + 1)}" for key, item in value.items()], "}")
        if isinstance(value, np.ndarray | np.generic):
            if value.size > _MOST_VALUES:
                return f"<{value.size:,} values, SHA-256 {hashlib.sha256(value.tobytes()).hexdigest()[:16]}...>"
            return repr(value.tolist())
        if isinstance(value, list | tuple):
            if all(isinstance(item, numbers.Real) for item in value):
                return self._text(np.array(value), depth)
            return _bracketed("[", [self._text(item, depth + 1) for item in value], "]")
        if hasattr(value, "dist") and hasattr(value, "kwds"):  # a frozen SciPy law
            parts = [*map(repr, value.args), *(f"{key}={item!r}" for key, item in value.kwds.items())]
            return f"scipy.stats.{value.dist.name}({', '.join(parts)})"
        if callable(value):
            return self._function(value)
        return repr(value) if isinstance(value, str) else brief(value, 500)

    def _function(self, function: Any) -> str:
        function = getattr(function, "py_func", function)  # under Numba's decorator
        name = getattr(function, "__name__", None) or brief(function, 200)
        try:
            source, line = inspect.getsourcelines(function)
        except (OSError, TypeError):
            return f"<{name.strip('<>')}: its source is not available>"
        label = f"<{name.strip('<>')} of line {line}>"
        lines = [f"# {label}", textwrap.dedent("".join(source)).rstrip()]
        with contextlib.suppress(TypeError, ValueError):
            outside = inspect.getclosurevars(function)
            used = {**outside.globals, **outside.nonlocals}
            lines += [f"# where {key} is now {item!r}" for key, item in used.items() if isinstance(item, numbers.Real)]
        self._sources["\n".join(lines)] = None
        return label


def _is_unset(value: Any, field: dataclasses.Field[Any]) -> bool:
    if isinstance(value, dict | list | tuple):
        return not value
    return value is None or (isinstance(value, str | int | float) and value == field.default)


def _bracketed(opening: str, parts: list[str], closing: str) -> str:
    line = ", ".join(parts)
    if len(line) <= _LINE - 20 and "\n" not in line:
        return f"{opening}{line}{closing}"
    return "\n".join([opening, *(textwrap.indent(f"{part},", "    ") for part in parts), closing])


def record_part(subject: Subject) -> Html:
    result, rows = subject.result, []
    if subject.data_file is not None:
        rows += [("Data file", subject.data_file), *_digest(subject.data_file)]
    if subject.sort != "run":  # whose notes have it
        rows += [("Data read", str(each)) for each in getattr(subject.model or result, "data_read", ())]
    if subject.sort in ("run", "sweep", "design"):
        rows += [("Method", result.method)] if hasattr(result, "method") else []
        rows += [("Seed", str(result.seed))]
    if options := getattr(result, "options", None):
        rows.append(("Options", ", ".join(f"{name} = {value}" for name, value in options.items() if name != "seed")))
    versions = getattr(result, "versions", None) if subject.sort == "run" else _current_versions()
    if versions:
        rows.append(("Versions", ", ".join(f"{name} {version}" for name, version in versions.items())))
    return joined([facts(rows), _repeating(subject), _downloads(subject)])


def _current_versions() -> Mapping[str, str]:
    from mcsim.simulation.outcome import versions

    return versions()


def _digest(path: str) -> list[tuple[str, str]]:
    if os.path.isfile(path):  # a pipe cannot be read again
        with contextlib.suppress(OSError), open(path, "rb") as file:
            return [("Its SHA-256", hashlib.file_digest(file, "sha256").hexdigest())]
    return []


def _repeating(subject: Subject) -> Html:
    result, caveat = subject.result, ""
    if subject.sort == "run" and "options" in result.details:
        line, caveat = _run_again(result, subject.model), _caveat(result, subject.command)
    elif subject.command:
        seeded = not hasattr(result, "seed") or any(word.startswith("--seed") for word in subject.command)
        line = shlex.join([*subject.command, *([] if seeded else ["--seed", str(result.seed)])])
    else:
        return Html()
    return tag("div", tag("p", "To repeat it:"), listing(line), aside(caveat) if caveat else "", css="together")


def _run_again(result: Estimate, model: Any) -> str:
    options = dict(result.options)
    if result.status in _BY_THE_CLOCK and result.samples:
        options = {name: value for name, value in options.items() if name not in ("max_seconds", "target_cov")}
        options["samples"] = result.samples
    if model is None or model.source is None:
        return f"mcsim.simulate(model, {', '.join(f'{name}={value!r}' for name, value in options.items())})"
    name = model.source[0]
    words = ["mcsim", "run", f"./{name}" if name.startswith("-") else name]
    for name, value in options.items():
        flag = name.replace("_", "-")
        words += [f"--{flag}" if value else f"--no-{flag}"] if isinstance(value, bool) else [f"--{flag}", str(value)]
    return shlex.join(words)


def _caveat(result: Estimate, command: tuple[str, ...]) -> str:
    text = "With these versions on the same kind of processor, this gives the same figures for any number of workers."
    piloted = result.options["method"] != "crude"
    if result.status in _BY_THE_CLOCK:
        text = "The run was stopped by the clock or by hand, so this asks for as many samples as it took."
        if piloted:
            text += " The pilot may then differ, and the estimate with it, within its error."
        return text
    if piloted and any(word.startswith("--checkpoint") for word in command):
        text += (
            " If the run was extended from its checkpoint, it kept its first pilot, and agrees only within its error."
        )
    return text


def _downloads(subject: Subject) -> Html:
    links = []
    if subject.model is not None and subject.model.source is not None:
        links.append(download("Save the model file", *subject.model.source))
    if hasattr(subject.result, "to_json"):
        links.append(download("Save the result as JSON", "result.json", subject.result.to_json() + "\n"))
    return tag("p", *links, css="downloads") if links else Html()
