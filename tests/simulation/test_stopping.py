"""The time limit and Ctrl-C in each stage of a run. A stage that ignored them would never end."""

import json
import math
import signal
import time

import pytest

import mcsim
from mcsim import Exceedance, LimitState, ModelError, Normal, Pulses
from mcsim.cli.main import main
from mcsim.heartbeat import heartbeat

MODEL = LimitState("R - u", {"R": 2.0, "u": Normal(0, 1)})
RUN = {"method": "crude", "samples": 10_000, "seed": 1, "sensitivities": True}
PLANNING, SAMPLING = "mcsim.estimators.crude.plan", "mcsim.estimators.crude.Crude.run"
DETAILS, SENSITIVITIES = "mcsim.models.limit_state.LimitState.findings", "mcsim.simulation.outcome.sensitivity_findings"


@pytest.fixture(autouse=True)
def short_graces(monkeypatch):
    mcsim.simulate(MODEL, **RUN)
    monkeypatch.setattr("mcsim.runner.budget._GRACE_SECONDS", 0.3)
    monkeypatch.setattr("mcsim.runner.ctrl_c._GRACE_SECONDS", 0.2)
    yield
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def endless(*_, **__):
    while True:
        heartbeat("pondering")
        time.sleep(0.01)


def endless_after_ctrl_c(*_, **__):
    signal.raise_signal(signal.SIGINT)
    endless()


def deaf_after_ctrl_c(*_, **__):
    signal.raise_signal(signal.SIGINT)
    time.sleep(1e6)


@pytest.mark.parametrize("stage", [PLANNING, SAMPLING])
@pytest.mark.parametrize("saves", [False, True])
def test_time_runs_out_before_the_first_sample(stage, saves, monkeypatch, tmp_path):
    monkeypatch.setattr(stage, endless)
    result = mcsim.simulate(MODEL, max_seconds=0.1, checkpoint=tmp_path / "run" if saves else None, **RUN)
    assert math.isnan(result.pf) and (result.ci, result.samples, result.status) == ((0, 1), 0, "max_seconds")
    assert "max_seconds ran out while pondering" in result.warnings[0] and "unknown" in str(result)
    result.save(tmp_path / "result")
    assert mcsim.load_result(tmp_path / "result").to_dict() == result.to_dict()
    assert "unknown" in result._repr_html_()
    mcsim.write_report(result, tmp_path / "report.html")


@pytest.mark.parametrize("stage", [PLANNING, SAMPLING])
@pytest.mark.parametrize("stuck", [endless_after_ctrl_c, deaf_after_ctrl_c])
def test_ctrl_c_before_the_first_sample_raises(stage, stuck, monkeypatch):
    monkeypatch.setattr(stage, stuck)
    with pytest.raises(KeyboardInterrupt):
        mcsim.simulate(MODEL, **RUN)


def out_of_memory(*_, **__):
    raise MemoryError


@pytest.mark.parametrize("stage", [DETAILS, SENSITIVITIES])
@pytest.mark.parametrize(
    ("stuck", "status", "cause"),
    [
        (endless, "converged", "max_seconds ran out"),
        (endless_after_ctrl_c, "interrupted", "interrupted"),
        (deaf_after_ctrl_c, "interrupted", "interrupted"),
        (out_of_memory, "converged", "out of memory"),
    ],
)
def test_finished_estimate_outlives_its_details(stage, stuck, status, cause, monkeypatch):
    whole = mcsim.simulate(MODEL, **RUN)
    monkeypatch.setattr(stage, stuck)
    result = mcsim.simulate(MODEL, max_seconds=0.5, **RUN)
    assert (result.pf, result.ci, result.status) == (whole.pf, whole.ci, status)
    assert "the result lacks" in result.warnings[0] and cause in result.warnings[0]


def test_ctrl_c_while_paths_are_drawn(monkeypatch):
    loads = {"L": Pulses(rate=1, intensity=Normal(0, 1))}
    model = Exceedance("3 - L", processes=loads, duration=10, paths=100)
    whole = mcsim.simulate(model, **RUN)
    monkeypatch.setattr(Exceedance, "sample_paths", endless_after_ctrl_c)
    result = mcsim.simulate(model, **RUN)
    assert (result.pf, result.status) == (whole.pf, "interrupted") and "paths" not in result.details


def test_time_runs_out_while_the_data_are_studied(monkeypatch):
    strength = mcsim.Fitted("normal", [3.1, 2.7, 3.4, 2.9, 3.0, 3.3, 2.6, 3.2])
    monkeypatch.setattr("mcsim.simulation.data_uncertainty.extremes_on_sphere", endless)
    result = mcsim.simulate(LimitState("R - u", {"R": strength, "u": Normal(0, 1)}), max_seconds=0.5, **RUN)
    assert result.samples == 10_000 and "lacks what the data leave unknown" in result.warnings[-1]


def test_stuck_shard_leaves_the_earlier_ones():
    calls = []

    def margin(u):
        calls.append(u)
        if len(calls) == 1000:
            deaf_after_ctrl_c()
        return 1 - math.fsum([u])

    result = mcsim.simulate(LimitState(margin, {"u": Normal(0, 1)}), **RUN)
    assert result.status == "interrupted" and 800 < result.samples < 1000


def test_resumed_run_that_cannot_go_on_returns_what_was_saved(monkeypatch, tmp_path):
    first = mcsim.simulate(MODEL, checkpoint=tmp_path / "run", **RUN)
    monkeypatch.setattr(PLANNING, endless)
    again = mcsim.simulate(MODEL, checkpoint=tmp_path / "run", max_seconds=0.1)
    assert (again.pf, again.status) == (first.pf, "max_seconds") and mcsim.load_result(tmp_path / "run") == first


@pytest.mark.parametrize(("table", "flags"), [("[run]\nmax_seconds = 0.1", []), ("", ["--max-seconds=0.1"])])
def test_command_counts_the_building_of_the_model(table, flags, monkeypatch, tmp_path, capsys):
    (file := tmp_path / "model.toml").write_text(f'[limit_state]\ng = "1"\n{table}')
    monkeypatch.setattr("mcsim.modelfile.limit_state.from_table", endless)
    assert main(["run", str(file), *flags]) == 2
    assert "max_seconds ran out while pondering" in capsys.readouterr().err


def test_long_set_up_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr("mcsim.runner.progress._QUIET_SECONDS", 0)
    monkeypatch.setattr(PLANNING, endless)
    mcsim.simulate(MODEL, max_seconds=0.1, progress=True, **RUN)
    assert "pondering, 0 s" in capsys.readouterr().err


def test_design_search_ends_with_its_time(monkeypatch):
    monkeypatch.setattr("mcsim.design.fragility.varied", endless)
    with pytest.raises(ModelError, match="max_seconds ran out"):
        mcsim.sweep(MODEL, "R", [1, 2], max_seconds=0.1)


@pytest.mark.parametrize(("stuck", "status"), [(endless, "max_seconds"), (deaf_after_ctrl_c, "interrupted")])
def test_sweep_keeps_its_finished_points(stuck, status, monkeypatch):
    whole = mcsim.sweep(MODEL, "R", [1, 2, 3], method="lhs", samples=4096, seed=1)
    plan = mcsim.simulation.run.plan
    monkeypatch.setattr(
        "mcsim.simulation.run.plan", lambda m, *rest: (stuck if m.variables["R"] == 3 else plan)(m, *rest)
    )
    result = mcsim.sweep(MODEL, "R", [1, 2, 3], method="lhs", samples=4096, seed=1, max_seconds=1)
    assert (result.pf, result.status) == (whole.pf[:2], status) and "later points are missing" in result.warnings[-1]


def test_design_outlives_its_verification(monkeypatch):
    whole = mcsim.solve(MODEL, "R", beta=3, seed=1)
    plan = mcsim.simulation.run.plan

    def stuck_at_the_design(model, *rest):
        return (deaf_after_ctrl_c if model.variables["R"] == whole.value else plan)(model, *rest)

    monkeypatch.setattr("mcsim.simulation.run.plan", stuck_at_the_design)
    result = mcsim.solve(MODEL, "R", beta=3, seed=1)
    assert result.value == whole.value and not result.verified and "NOT VERIFIED" in str(result)
    assert json.loads(result.to_json())["verification"]["status"] == "interrupted"


def test_form_out_of_time_gives_no_pf_and_its_design_names_the_limit():
    result = mcsim.simulate(MODEL, method="form", max_seconds=1e-9)
    assert result.status == "max_seconds" and math.isnan(result.pf)
    with pytest.raises(ModelError, match="max_seconds"):
        mcsim.solve(MODEL, "R", beta=3, method="form", max_seconds=1e-9)
