"""Checkpoints: a run's whole shards so far, and what it takes to plan the same run again."""

from __future__ import annotations

import dataclasses
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mcsim.errors import ModelError, brief, located
from mcsim.files.atomic import replace_file
from mcsim.files.lock import exclusive_use
from mcsim.heartbeat import heartbeat
from mcsim.models.base import Model
from mcsim.results.estimate import Estimate
from mcsim.results.findings import Findings
from mcsim.results.saved import checkpoint_text, digest_of, read_checkpoint, tally_from_json, tally_to_json
from mcsim.runner.behaviour import Behaviour
from mcsim.runner.budget import Budget
from mcsim.runner.fingerprint import fingerprint
from mcsim.runner.loop import Run, State
from mcsim.runner.options import APPROXIMATIONS, Options
from mcsim.runner.sampler import Sampler, Shard
from mcsim.runner.workers import run_shard
from mcsim.statistics.tally import FAILED_POINTS, Tally
from mcsim.stream import SHARDS, Stream

_SECONDS_BETWEEN_SAVES = 1.0
#: Options that a resumed run must share; the limits and the workers may change.
_FIXED = ("seed", "method", "confidence", "interval", "sensitivities")
_LEFT_ALONE = "it is left as it is; name another file to start afresh"


@contextmanager
def open_checkpoint(path: str | os.PathLike[str]) -> Iterator[Checkpoint]:
    """The checkpoint, which no other run can open meanwhile."""
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"checkpoint must be the name of a file, not {brief(path)}")
    with exclusive_use(Path(path), "checkpoint") as is_locked:
        yield Checkpoint(Path(path), is_locked)


class Checkpoint:
    def __init__(self, path: Path, is_locked: bool) -> None:
        self.path = path
        #: Set if a save failed and none has succeeded since.
        self._trouble: str | None = None
        self._cautions = [] if is_locked else [f"the checkpoint {path} cannot be locked; let no other run use it"]
        self._last_save = time.perf_counter()
        self._identity: dict[str, Any] = {}
        self._saved: dict[str, Any] | None = None
        if path.exists():
            with located(str(path)):
                self._saved = read_checkpoint(path)

    @property
    def warnings(self) -> tuple[str, ...]:
        return (f"{self._trouble}; it still holds its last save",) if self._trouble else tuple(self._cautions)

    def _require(self, holds: bool, otherwise: str) -> None:
        if not holds:
            raise ModelError(f"the checkpoint {self.path} {otherwise}; {_LEFT_ALONE}")

    @property
    def earlier_seconds(self) -> float:
        return self._saved["seconds"] if self._saved else 0.0

    def options(self, model: Model, given: Mapping[str, Any]) -> Options:
        """This run's options. A resumed run inherits the fixed ones that it does not state."""
        if self._saved is None:
            return Options.over(model.run, given)
        fixed = {name: self._saved["options"][name] for name in _FIXED}
        options = Options.over({**fixed, **model.run}, given)
        for name, value in fixed.items():
            self._require(getattr(options, name) == value, f"has {name} {value}, not {getattr(options, name)}")
        return options

    def check_model(self, model: Model) -> None:
        """Refuse a model that is not the saved one, by its definition or by what its functions and laws give."""
        heartbeat("checking the model for its checkpoint")
        digest, behaviour = fingerprint(model), Behaviour(model)
        if self._saved is not None:
            same = self._saved["model"] == digest or self._saved["model"] == fingerprint(model, with_state=True)
            self._require(same, "is of another model, or from a version of mcsim that computed it differently")
        if self._saved is None or self._saved["behaviour"] is None:
            record = behaviour.record()
            if self._saved is not None and model.opaque:
                self._cautions.append("the checkpoint held no evaluations, so only the function's own code was checked")
        elif change := behaviour.change_from(record := self._saved["behaviour"]):
            self._require(False, f"is of another model: {change}")
        self._identity = {"model": digest, "behaviour": record}

    def replay(self, options: Options, budget: Budget) -> Options:
        """The first run's options; the budget is given its clock readings, so that the pilot repeats exactly."""
        if options.method in APPROXIMATIONS:
            raise ModelError(f"the method {options.method!r} would ignore checkpoint")
        if self._saved is None:
            return options
        first = Options(**self._saved["options"], n_jobs=options.n_jobs)
        budget.replay(first, self._saved["clock"])
        return first

    def estimate_so_far(self, budget: Budget) -> Estimate | None:
        """The saved result, for a run that was stopped before it could go on; None until the model is checked."""
        if not (self._identity and self._saved and self._saved["result"]):
            return None
        result = Estimate.from_dict(self._saved["result"])
        warning = f"{budget.stop_cause}, before the run could go on; this is the estimate in the checkpoint"
        return dataclasses.replace(result, status=budget.stop_status).including(Findings(warnings=(warning,)))

    def attach(self, run: Run, planned_with: Options) -> None:
        """Restore the run's state, or start the file."""
        first_tally = _tally_of(run.sampler, next(run.sampler.shards()))
        self._identity |= {
            "options": {name: value for name, value in vars(planned_with).items() if name != "n_jobs"},
            "clock": list(run.budget.readings),
            "stream": _stream_digest(run.sampler, first_tally),
        }
        if self._saved is None:
            self.save(run, None)
            if self._trouble:
                raise ModelError(self._trouble)
            return
        same = self._saved["stream"] == self._identity["stream"]
        cause = "it is from another version of mcsim or kind of processor"
        if run.sampler.model.opaque and planned_with.method != "crude":
            cause += ', or the function has noise of its own, which only method="crude" can resume with'
        self._require(same, f"has another random stream: {cause}")
        history, tally = tuple(map(tuple, self._saved["history"])), tally_from_json(self._saved["tally"])
        if tally:
            self._require(first_tally.keys() <= tally.keys(), "is from a version of mcsim that kept fewer figures")
        if FAILED_POINTS in first_tally and len(tally.get(FAILED_POINTS, ())) != len(first_tally[FAILED_POINTS]):
            tally.pop(FAILED_POINTS, None)  # an earlier version showed fewer rows; later failures serve as well
        state = State(self._saved["shards"], tally, history, tuple(self._saved["last_shard"]))
        self._require(state.samples <= run.limit, f"already has {state.samples:,} samples, more than this run may take")
        if state.last_shard and not run.sampler.model.opaque:  # a function's shard could take hours
            size, *sums = state.last_shard
            again = _tally_of(run.sampler, Shard(state.shards - 1, int(size), state.samples - int(size)))
            same = np.allclose(again["pf"], sums, rtol=1e-9, atol=0)
            self._require(same, "is of another model, or another version of mcsim: its last samples fail differently")
        run.state = run.resumable = state

    def due(self) -> bool:
        return time.perf_counter() - self._last_save >= _SECONDS_BETWEEN_SAVES

    def save(self, run: Run, result: Estimate | None) -> None:
        """A failure is noted, and the run goes on: the file still holds the last save."""
        state = run.resumable
        content = self._identity | {
            "seconds": self.earlier_seconds + run.budget.elapsed,
            "shards": state.shards,
            "tally": tally_to_json(state.tally),
            "history": state.history,
            "last_shard": state.last_shard,
            "result": result and result.to_dict(),
        }
        try:
            replace_file(self.path, checkpoint_text(content))
            self._trouble = None
        except OSError as error:
            self._trouble = f"cannot write the checkpoint {self.path}: {error.strerror or error}"
        self._last_save = time.perf_counter()


def _tally_of(sampler: Sampler, shard: Shard) -> Tally:
    tally = run_shard(sampler, shard)[1]
    if isinstance(tally, ModelError):
        raise tally
    return tally


def _stream_digest(sampler: Sampler, first_tally: Tally) -> str:
    """The generator's first numbers, and the first shard run again: any change of plan or kernel shows in these."""
    numbers, size = Stream(sampler.options.seed, SHARDS, 0).normal(4096).tolist(), next(sampler.shards()).size
    return digest_of([numbers, sampler.method, size, tally_to_json({"pf": first_tally["pf"]})])
