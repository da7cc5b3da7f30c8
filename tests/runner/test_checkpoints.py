"""Checkpoints and saved results, under the faults that they exist for."""

import errno
import json
import math
import random
import subprocess
import sys
import time
from pathlib import Path

import pytest

import mcsim
from mcsim import LimitState, ModelError, Normal
from mcsim.results.saved import checkpoint_text, read_checkpoint, tally_from_json, tally_to_json
from mcsim.statistics.tally import FAILED_POINTS
from support import CASES, ROOT, assert_near, command, reference

SAMPLES = Path(__file__).parent / "saved"
FLOOR = CASES / "limit_states/floor_two_of_four.toml"
ONE = {"u": Normal(0, 1)}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.checkpoint"


def crude(model, **options):
    return mcsim.simulate(model, **{"method": "crude", "samples": 10**5, "seed": 1} | options)


def test_kill_at_any_moment_then_resume(path):
    model = mcsim.load(FLOOR)
    crude(model)
    # Saving after every shard, so that kills also land inside a save. The seed is drawn once, and kept.
    code = "import mcsim.runner.checkpoint as c, mcsim.cli.main as m; c._SECONDS_BETWEEN_SAVES = 0; m.main()"
    arguments = ["run", FLOOR, "--method=crude", "--samples=4e8", "--json", f"--checkpoint={path}"]
    pauses, shards = random.Random(1), [-1]
    for _ in range(4):
        process = subprocess.Popen([sys.executable, "-c", code, *arguments], stdout=subprocess.DEVNULL)
        while process.poll() is None and (not path.exists() or read_checkpoint(path)["shards"] <= shards[-1]):
            time.sleep(0.005)
        time.sleep(pauses.uniform(0, 0.1))
        process.kill()
        process.wait()
        shards.append(read_checkpoint(path)["shards"])
    assert shards == sorted(shards) and mcsim.load_result(path).status == "interrupted"
    resumed = mcsim.Estimate.from_dict(json.loads(command(*arguments).stdout))
    assert resumed == crude(model, samples=4e8, seed=resumed.seed) == mcsim.load_result(path)


@pytest.mark.parametrize(
    ("case", "method"),
    [
        ("limit_states/portal_modes", "auto"),
        ("rare/rp25", "subset"),
        ("frames/portal", "crude"),
        ("frames/two_storey_rare", "importance"),
    ],
)
def test_resumed_and_extended_runs_equal_unbroken_ones(case, method, path, monkeypatch):
    def run(**options):
        return mcsim.simulate(mcsim.load(CASES / f"{case}.toml"), method=method, seed=1, **options)

    def crash(self):
        if self.state.shards == 2:
            raise SystemExit

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr("mcsim.runner.checkpoint._SECONDS_BETWEEN_SAVES", 0)
        patch.setattr("mcsim.runner.loop.Run._status", crash)
        run(target_cov=0.03, checkpoint=path)
    assert read_checkpoint(path)["shards"] == 1
    unbroken = run(target_cov=0.03)
    assert run(target_cov=0.03, checkpoint=path) == unbroken == run(target_cov=0.03, checkpoint=path)
    longer = run(target_cov=0.02, checkpoint=path)
    assert longer.samples > unbroken.samples and longer.cov <= 0.02
    assert method == "auto" or longer == run(target_cov=0.02)


def test_extending_by_samples_redoes_the_cut_shard(path):
    model = mcsim.load(FLOOR)
    for samples in (1000, 1000, 123_457, 10**6):
        assert crude(model, samples=samples, checkpoint=path) == crude(model, samples=samples)


@pytest.mark.parametrize(
    ("first", "then"), [({"target_cov": 0.1}, {"samples": 65_536}), ({"samples": 3000}, {"target_cov": 0.03})]
)
def test_rare_history_extends_under_another_kind_of_limit(path, first, then):
    case = "lifetime/combined_loads_rare"
    model = mcsim.load(CASES / f"{case}.toml")
    short = mcsim.simulate(model, method="conditional", seed=1, checkpoint=path, **first)
    longer = mcsim.simulate(model, checkpoint=path, **then)
    assert longer.samples > short.samples and longer.status == "converged"
    assert_near(longer, *reference(case))


def test_pilot_that_the_clock_cut_short_is_repeated(path):
    def slow(u):
        time.sleep(0.001)
        return 4 - math.fsum([u])

    model = LimitState(slow, ONE)
    first = mcsim.simulate(model, max_seconds=0.5, checkpoint=path)
    assert mcsim.simulate(model, max_seconds=1, checkpoint=path).samples > first.samples


def shifted(shift):
    return LimitState(lambda u: shift - math.fsum([u]), ONE)


@pytest.mark.parametrize(
    ("first", "second", "options", "message"),
    [
        (LimitState("2 - u", ONE), LimitState("2.001 - u", ONE), {}, "another model"),
        (LimitState("2 - u", ONE), LimitState("2 - u", {"u": Normal(0, 1, truncate=(-9, 9))}), {}, "another model"),
        (shifted(2), shifted(3), {}, "another model"),
        (LimitState("2 - u", ONE), None, {"seed": 2}, "has seed 1, not 2"),
        (LimitState("2 - u", ONE), None, {"method": "subset"}, "has method crude"),
        (shifted(2), None, {"samples": 10}, "already has"),
    ],
)
def test_another_run_is_refused(path, first, second, options, message):
    crude(first, samples=2000, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ModelError, match=message):
        crude(second or first, checkpoint=path, **options)
    assert path.read_bytes() == before


def test_title_and_place_are_not_the_model_but_data_are(path, tmp_path):
    def model(folder, title, last):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "x.csv").write_text(f"x\n1\n2\n{last}\n")
        text = (
            f'title = "{title}"\n[variables]\nX = {{ dist = "empirical", file = "x.csv" }}\n[limit_state]\ng = "X - 1"'
        )
        (tmp_path / folder / "model.toml").write_text(text)
        return mcsim.load(tmp_path / folder / "model.toml")

    assert crude(model("a", "one", 3), checkpoint=path).pf == crude(model("b", "two", 3), checkpoint=path).pf
    with pytest.raises(ModelError, match="another model"):
        crude(model("c", "one", 4), checkpoint=path)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: text.replace('"shards": ', '"shards": 1'), "checksum"),
        (lambda text: text.replace('"format_version": 2', '"format_version": 99', 1), "newer mcsim"),
        (lambda text: '{"my": "notes"}', "not an mcsim checkpoint"),
        (lambda text: checkpoint_text(json.loads(text)["content"] | {"stream": "0"}), "another random stream"),
    ],
)
def test_spoilt_checkpoint_is_refused_and_untouched(path, spoil, message):
    model = mcsim.load(FLOOR)
    crude(model, checkpoint=path)
    path.write_text(spoilt := spoil(path.read_text()))
    with pytest.raises(ModelError, match=message):
        crude(model, checkpoint=path)
    assert path.read_text() == spoilt


def test_full_disk_loses_nothing(path, monkeypatch):
    def full(_descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    model = mcsim.load(FLOOR)
    crude(model, checkpoint=path)
    before = path.read_bytes()
    monkeypatch.setattr("os.fsync", full)
    result = crude(model, samples=10**6, checkpoint=path)
    assert result.samples == 10**6 and "No space left" in result.warnings[-1]
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_unusable_path_is_refused_before_the_run(tmp_path):
    for place in (tmp_path / "absent" / "file", tmp_path):
        with pytest.raises(ModelError):
            crude(mcsim.load(FLOOR), samples=10**15, checkpoint=place)


@pytest.mark.parametrize(
    ("case", "method"), [("frames/portal", "auto"), ("rare/far_tail", "crude"), ("rare/rp22", "sorm")]
)
def test_saved_result_loads_back(case, method, path):
    limits = {} if method == "sorm" else {"samples": 5000}
    result = mcsim.simulate(mcsim.load(CASES / f"{case}.toml"), method=method, seed=1, **limits)
    result.save(path)
    loaded = mcsim.load_result(path)
    assert loaded.to_dict() == result.to_dict() and str(loaded) == str(result)


@pytest.mark.parametrize("name", sorted(each.name for each in SAMPLES.iterdir()))
def test_every_released_format_opens_whole(name):
    document = json.loads((SAMPLES / name).read_text())
    stored = document["content"]["result"] if "content" in document else document
    assert mcsim.load_result(SAMPLES / name).to_dict().items() >= stored.items()


@pytest.mark.parametrize("version", [1, 2])
def test_released_checkpoint_resumes(version, path):
    """A change of the random stream will fail this test. Such a checkpoint must then still open, and be refused."""
    path.write_bytes((SAMPLES / f"checkpoint-{version}.json").read_bytes())
    model = mcsim.load(FLOOR)
    assert crude(model, samples=10**6, checkpoint=path) == crude(model, samples=10**6)


def test_released_checkpoint_of_a_history_resumes(path):
    path.write_bytes((SAMPLES / "checkpoint-1-history.json").read_bytes())
    model = mcsim.load(ROOT / "examples/floor.toml")
    resumed, unbroken = (crude(model, samples=20_000, sensitivities=True, checkpoint=each) for each in (path, None))
    assert resumed.pf == unbroken.pf
    assert resumed.time_to_failure["mean"] == pytest.approx(unbroken.time_to_failure["mean"], rel=1e-12)


def rewrite_tally(path, change):
    """As an earlier version would have saved it."""
    content = read_checkpoint(path)
    path.write_text(checkpoint_text(content | {"tally": tally_to_json(change(tally_from_json(content["tally"])))}))


def test_checkpoint_that_lacks_a_figure_is_refused_and_still_opens(path):
    model = mcsim.load(CASES / "traps/random_duration.toml")
    first = crude(model, samples=3000, checkpoint=path)
    rewrite_tally(path, lambda tally: {name: sums for name, sums in tally.items() if name != "time_at_risk"})
    with pytest.raises(mcsim.ModelError, match="kept fewer figures"):
        crude(model, samples=6000, checkpoint=path)
    assert mcsim.load_result(path).pf == first.pf


def test_checkpoint_without_the_row_of_sn_scatter_resumes(path):
    curve = mcsim.SNCurve(m=3, k=3e12, scatter=0.2)
    model = mcsim.Fatigue(variables={"B": mcsim.LogNormal(1, cov=0.1)}, ranges="100 * B", cycles=1e6, curve=curve)
    crude(model, samples=50_000, sensitivities=True, checkpoint=path)
    rewrite_tally(path, lambda tally: tally | {FAILED_POINTS: tally[FAILED_POINTS][:-1]})
    resumed = crude(model, samples=200_000, sensitivities=True, checkpoint=path)
    assert resumed.pf == crude(model, samples=200_000).pf and resumed.sensitivities[0]["name"] == "S-N scatter"
