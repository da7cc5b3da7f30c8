"""Checkpoints: a run's whole shards so far, and what it takes to plan the same run again."""

from __future__ import annotations

import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mcsim.errors import ModelError, located
from mcsim.estimators import APPROXIMATIONS
from mcsim.files.atomic import replace_file
from mcsim.files.saved import checkpoint_text, digest_of, read_checkpoint, tally_from_json, tally_to_json
from mcsim.models.base import Model
from mcsim.models.fingerprint import fingerprint
from mcsim.runner.budget import Budget
from mcsim.runner.loop import Run, State
from mcsim.runner.options import Options
from mcsim.runner.sampler import Sampler
from mcsim.runner.workers import run_shard
from mcsim.statistics.estimate import Estimate
from mcsim.statistics.tally import FAILED_POINTS, Tally
from mcsim.stream import SHARDS, Stream

_SECONDS_BETWEEN_SAVES = 1.0
#: Options that a resumed run must share; the limits and the workers may change.
_FIXED = ("seed", "method", "confidence", "interval", "sensitivities")
_LEFT_ALONE = "it is left as it is; name another file to start afresh"


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], model: Model) -> None:
        self.path = Path(path)
        #: Set if a save failed and none has succeeded since.
        self.trouble: str | None = None
        self._last_save = time.perf_counter()
        self._identity: dict[str, Any] = {"model": fingerprint(model)}
        self._saved: dict[str, Any] | None = None
        if self.path.exists():
            with located(str(path)):
                self._saved = read_checkpoint(self.path)
            same = self._saved["model"] == self._identity["model"]
            self._require(same, "is of another model, or from a version of mcsim that computed it differently")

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

    def planning(self, options: Options) -> tuple[Options, Budget]:
        """The first run's options and clock readings, so that the pilot repeats exactly."""
        if options.method in APPROXIMATIONS:
            raise ModelError(f"the method {options.method!r} would ignore checkpoint")
        if self._saved is None:
            return options, Budget(options)
        first = Options(**self._saved["options"], n_jobs=options.n_jobs)
        return first, Budget(first, replay=self._saved["clock"])

    def attach(self, run: Run, planned_with: Options) -> None:
        """Restore the run's state, or start the file."""
        first_tally = _first_tally(run.sampler)
        self._identity |= {
            "options": {name: value for name, value in vars(planned_with).items() if name != "n_jobs"},
            "clock": list(run.budget.readings),
            "stream": _stream_digest(run.sampler, first_tally),
        }
        if self._saved is None:
            self.save(run, None)
            if self.trouble:
                raise ModelError(self.trouble)
            return
        same = self._saved["stream"] == self._identity["stream"]
        self._require(same, "has another random stream: it is from another version of mcsim or kind of processor")
        history, tally = tuple(map(tuple, self._saved["history"])), tally_from_json(self._saved["tally"])
        if tally:
            self._require(first_tally.keys() <= tally.keys(), "is from a version of mcsim that kept fewer figures")
        if FAILED_POINTS in first_tally and len(tally.get(FAILED_POINTS, ())) != len(first_tally[FAILED_POINTS]):
            tally.pop(FAILED_POINTS, None)  # an earlier version showed fewer rows; later failures serve as well
        state = State(self._saved["shards"], tally, history)
        self._require(state.samples <= run.limit, f"already has {state.samples:,} samples, more than this run may take")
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
            "result": result and result.to_dict(),
        }
        try:
            replace_file(self.path, checkpoint_text(content))
            self.trouble = None
        except OSError as error:
            self.trouble = f"cannot write the checkpoint {self.path}: {error.strerror or error}"
        self._last_save = time.perf_counter()


def _first_tally(sampler: Sampler) -> Tally:
    tally = run_shard(sampler, next(sampler.shards()))[1]
    if isinstance(tally, ModelError):
        raise tally
    return tally


def _stream_digest(sampler: Sampler, first_tally: Tally) -> str:
    """The generator's first numbers, and the first shard run again: any change of plan or kernel shows in these."""
    numbers, size = Stream(sampler.options.seed, SHARDS, 0).normal(4096).tolist(), next(sampler.shards()).size
    return digest_of([numbers, sampler.method, size, tally_to_json({"pf": first_tally["pf"]})])
