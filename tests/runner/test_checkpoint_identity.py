"""A checkpoint belongs to one model, and to one run at a time."""

import functools
import math
import subprocess
import sys
import threading
import time
import types

import numpy as np
import pytest
from scipy import stats

import mcsim
from mcsim import Exceedance, LimitState, ModelError, Normal, Pulses
from mcsim.results.saved import checkpoint_text, read_checkpoint
from mcsim.runner.fingerprint import fingerprint
from support import CASES

ONE = {"u": Normal(0, 1)}
TABLE = {"strength": 3.0}
SETTINGS = types.SimpleNamespace(strength=3.0)
STRENGTH = 3.0


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.json"


def crude(model, path, samples=2000):
    return mcsim.simulate(model, method="crude", samples=samples, seed=1, checkpoint=path)


def untraced(u):
    return math.fsum([u])


def strength():
    return STRENGTH


def assert_refused_after(change, build, path, message="another model"):
    first = crude(build(), path)
    assert crude(build(), path) == first
    change()
    before = path.read_bytes()
    with pytest.raises(ModelError, match=message):
        crude(build(), path)
    assert path.read_bytes() == before


@pytest.fixture
def weaken(monkeypatch):
    def change():
        monkeypatch.setitem(TABLE, "strength", 2.99)
        monkeypatch.setattr(SETTINGS, "strength", 2.99)
        monkeypatch.setitem(globals(), "STRENGTH", 2.99)

    return change


def history(g="R - L", intensity=None):
    pulses = Pulses(rate=1, intensity=intensity or Normal(0, 1))
    return Exceedance(g, variables={"R": Normal(7, 0.1)}, processes={"L": pulses}, duration=50)


MODELS = {
    "a dict": lambda: LimitState(lambda u: TABLE["strength"] - untraced(u), ONE),
    "an attribute": lambda: LimitState(lambda u: SETTINGS.strength - untraced(u), ONE),
    "a helper's global": lambda: LimitState(lambda u: strength() - untraced(u), ONE),
    "only in the tail": lambda: LimitState(lambda u: 3 - untraced(u) * (TABLE["strength"] if u > 4 else 1), ONE),
    "a mode that never governs": lambda: LimitState({"a": "2 - u", "b": lambda u: 9 * strength() - u}, ONE),
    "a parameter": lambda: LimitState(lambda x: untraced(x), {"k": 2, "x": Normal(lambda k: k * strength(), 1)}),
    "late in a history": lambda: history(lambda R, L, t: R - L - (strength() / 3 if t > 40 else 0)),
}


@pytest.mark.parametrize("name", MODELS)
def test_change_in_what_a_function_reads(name, weaken, path):
    assert_refused_after(weaken, MODELS[name], path)


@pytest.mark.parametrize(
    "law",
    [
        lambda: stats.Normal(mu=strength(), sigma=1),
        lambda: 2 * stats.Normal() + strength(),
        lambda: stats.rv_histogram(([1, strength()], [0, 1, 2]), density=False)(),
    ],
)
@pytest.mark.parametrize(
    "model", [lambda law: LimitState(lambda x: 5 + untraced(x), {"x": law}), lambda law: history("9 * R - L", law)]
)
def test_change_in_a_scipy_law(law, model, weaken, path):
    assert_refused_after(weaken, lambda: model(law()), path, "where it gave")


@pytest.mark.parametrize(
    "wrap", [lambda beam: beam.margin, lambda beam: beam, lambda beam: functools.partial(beam.margin)]
)
def test_change_in_the_code_of_a_method_where_no_point_lies(wrap, path):
    class Beam:
        def strength(self, u):
            return 3 if u < 50 else 0

        def margin(self, u):
            return self.strength(u) - untraced(u)

        __call__ = margin

    def change():
        Beam.strength = lambda self, u: 3 if u < 60 else 0

    assert_refused_after(change, lambda: LimitState(wrap(Beam()), ONE), path, "the code of g has changed")


def test_change_between_building_and_running(weaken, path):
    def build():
        return history(lambda R, L: R - L - 3.5 + 10 * (TABLE["strength"] - 3))

    first = build()
    weaken()
    second = build()
    crude(first, path, 20_000)
    with pytest.raises(ModelError, match="another"):
        crude(second, path, 20_000)


def test_counters_caches_and_noise_are_no_change(path):
    class Solver:
        def __init__(self):
            self.calls, self.seen = 0, {}

        def margin(self, u):
            self.calls += 1
            self.seen[u] = 3 - untraced(u) + 1e-5 * math.sin(self.calls**2)
            return self.seen[u]

    solver = Solver()
    crude(LimitState(solver.margin, ONE), path)
    assert crude(LimitState(solver.margin, ONE), path, 4000).samples == 4000


CALLS, SCRATCH = 0, ""


def counted(u):
    global CALLS
    CALLS += bool(SCRATCH)
    return STRENGTH - untraced(u)


def test_global_counter_and_scratch_folder_are_no_change(path, monkeypatch, weaken):
    def build():
        monkeypatch.setitem(globals(), "SCRATCH", str(path.parent / f"solver-{CALLS}"))
        return LimitState(counted, ONE)

    assert_refused_after(weaken, build, path)


def test_checkpoint_without_evaluations_knows_a_counter_by_its_value(path, monkeypatch):
    model = LimitState(counted, ONE)
    crude(model, path)
    earlier = {"model": fingerprint(model, with_state=True), "behaviour": None}
    assert earlier["model"] != fingerprint(model)
    path.write_text(checkpoint_text(read_checkpoint(path) | earlier))
    assert crude(model, path, 4000).samples == 4000


@pytest.mark.parametrize("size", [1e-9, 3e-8, 1e-7, 1e-6])
def test_noise_near_the_tolerance_is_no_change(path, size):
    noise = np.random.default_rng(1)
    model = LimitState(lambda u: 1 - untraced(u) + size * noise.random(), ONE)
    for samples in range(100, 600, 100):
        assert crude(model, path, samples).samples == samples


def test_slow_function_pays_for_few_points(path):
    calls = []

    def slow(u):
        calls.append(time.sleep(0.02))
        return 3 - untraced(u)

    model = LimitState(slow, ONE)
    calls.clear()
    crude(model, path, 16)
    assert len(calls) == 3 * 16  # the stored points, the check of the stream, and the run


def test_checkpoint_without_evaluations_resumes_and_says_so(path):
    model = MODELS["a dict"]()
    crude(model, path)
    path.write_text(checkpoint_text(read_checkpoint(path) | {"behaviour": None}))
    assert "only the function's own code was checked" in crude(model, path, 4000).warnings[-1]
    assert crude(model, path, 8000) == crude(model, None, 8000)


def test_second_process_is_refused_until_the_first_is_killed(path):
    file = CASES / "limit_states/floor_two_of_four.toml"
    arguments = ["run", file, "--method=crude", "--seed=1", "--samples=1e14", "--jobs=1", f"--checkpoint={path}"]
    with subprocess.Popen([sys.executable, "-m", "mcsim", *arguments]) as first:
        try:
            while first.poll() is None and not (path.exists() and read_checkpoint(path)["shards"]):
                time.sleep(0.01)
            (link := path.with_name("link.json")).symlink_to(path)
            for name in (path, link):
                with pytest.raises(ModelError, match="in use by another run"):
                    crude(mcsim.load(file), name)
            so_far = mcsim.load_result(path).samples
        finally:
            first.kill()
    assert mcsim.simulate(mcsim.load(file), max_seconds=0.1, checkpoint=path).samples >= so_far > 0
    assert not list(path.parent.glob("*.lock"))


def test_second_thread_is_refused(path):
    errors = []

    def second_run():
        with pytest.raises(ModelError) as error:
            crude(LimitState("3 - u", ONE), path)
        errors.append(str(error.value))

    def margin(u):
        if path.exists() and not errors:
            (thread := threading.Thread(target=second_run)).start()
            thread.join()
        return 3 - untraced(u)

    assert crude(LimitState(margin, ONE), path).samples == 2000 and "in use by another run" in errors[0]


def test_file_system_without_locks_warns(path, monkeypatch):
    def unsupported(*_):
        raise OSError(38, "Function not implemented")

    monkeypatch.setattr("mcsim.files.lock._lock", unsupported)
    assert "cannot be locked" in crude(LimitState("1 - u", ONE), path).warnings[-1]


def test_any_small_change_of_a_coefficient_is_seen(tmp_path):
    generator = np.random.default_rng(12)
    variables = {f"x{i}": Normal(1, 0.2) for i in range(6)}
    for trial in range(10):
        held = {"c": list(generator.uniform(0.5, 2, 6))}

        def change(held=held):
            held["c"][generator.integers(6)] *= 1 + 10 ** generator.uniform(-5, -1)

        def build(held=held):
            return LimitState(lambda *x: 20 - math.fsum(np.multiply(held["c"], x)), variables)

        assert_refused_after(change, build, tmp_path / f"{trial}.json")
