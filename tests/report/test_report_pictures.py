"""Pictures show the result's own numbers, and leave matplotlib as they found it."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.stats

import mcsim
from support import ROOT

matplotlib = pytest.importorskip("matplotlib")
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

U = mcsim.Normal(mean=0, std=1)


def crude(model, samples=20_000):
    return mcsim.simulate(model, method="crude", samples=samples, seed=1, n_jobs=1)


def lines(figure, label):
    """The points of the lines whose label starts so, after a real drawing."""
    figure.draw_without_rendering()
    found = [line.get_xydata() for axes in figure.axes for line in axes.lines if line.get_label().startswith(label)]
    return np.vstack(found)


@pytest.mark.parametrize(
    ("name", "kinds"),
    [
        ("portal_frame", ["frame", "mechanisms", "load_factor", "convergence", "modes"]),
        ("crane_girder", ["frame", "mechanisms"]),
        ("floor", ["histories", "time", "extremes"]),
        ("cracked_weld", ["time", "life", "deterioration", "cycles"]),
    ],
)
def test_each_kind_of_model_from_its_saved_result(name, kinds, tmp_path):
    model = mcsim.load(ROOT / "examples" / f"{name}.toml")
    crude(model, 3000).save(tmp_path / "result.json")
    result = mcsim.load_result(tmp_path / "result.json")
    figure = mcsim.plot(result, kinds, model=model)
    assert len(figure.subfigs) == len(kinds) and figure._repr_png_().startswith(b"\x89PNG")
    mcsim.write_report(result, tmp_path / "report.html", model)
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<svg") >= len(kinds)


def test_convergence_ends_at_the_estimate_and_shows_the_bounds():
    result = crude(mcsim.LimitState({"a": "2 - a", "b": "2 - b"}, {"a": U, "b": U}), 10**6)
    figure = mcsim.plot(result, "convergence")
    assert lines(figure, "Estimate")[-1].tolist() == [10**6, result.pf]
    levels = [line.get_ydata()[0] for line in figure.axes[0].lines if list(line.get_xdata()) == [0, 1]]
    assert pytest.approx(0.044983, rel=1e-4) in levels


def test_hinges_stand_on_the_deflected_beam():
    """A propped cantilever under a line load hinges at the wall and at 2 - sqrt(2) of its span."""
    frame = mcsim.Frame(
        variables={"w": mcsim.Normal(mean=1, std=0.3)},
        nodes={"$A$": (0, 0), "_B": (10, 0)},
        supports={"$A$": "fixed", "_B": "roller"},
        members=[mcsim.Member(["$A$", "_B"], mp=12)],
        loads=[mcsim.Load(member=["$A$", "_B"], qy="-w")],
    )
    for result in (crude(frame), mcsim.simulate(frame, method="form")):
        wall, span = lines(mcsim.plot(result, "mechanisms", model=frame), "Plastic hinge")[:2]
        assert wall[0] < 0.05 and span[0] == pytest.approx(2 - 2**0.5, abs=0.02) and span[1] < -0.05
    labels = {text.get_text(): text for text in mcsim.plot(result, "frame", model=frame).axes[0].texts}
    assert {"$A$", "_B", "w"} <= labels.keys() and labels["w"].xy[1] > 0 and not labels["$A$"].get_parse_math()


def test_pf_against_time_and_histories():
    loads = {"S": mcsim.Blocks(interval=1, intensity=U)}
    result = crude(mcsim.Exceedance("2 - S", processes=loads, duration=10, paths=2))
    end = lines(mcsim.plot(result, "time"), "Estimate")[100]
    assert end[0] == 10 and abs(end[1] - (1 - scipy.stats.norm.cdf(2) ** 10)) < 4 * result.std_error
    assert lines(mcsim.plot(result, "histories"), "Life 2")[:, 1].tolist() == result.paths[1]["g"]


def test_cycles_stand_on_the_curve():
    cycles = mcsim.rainflow(np.random.default_rng(1).normal(0, 30, 5000))
    figure = mcsim.plot(cycles, curve=mcsim.SNCurve(3, 1e12, cutoff=20))
    lives, ranges = lines(figure, "S-N curve")[1:].T
    assert lives == pytest.approx(1e12 / ranges**3) and ranges.min() == pytest.approx(20, rel=0.01)
    assert lines(figure, "In that bin or above")[:, 0].max() == cycles.counts.sum()
    assert figure.axes[1].patches[0].get_data().values.sum() == pytest.approx(100)


def test_fits_stand_against_their_data():
    values = np.random.default_rng(1).gumbel(4, 0.2, 60)
    fit = mcsim.fit(values, "gumbel")
    figure, law = mcsim.plot(fit), scipy.stats.gumbel_r(**fit.parameters)
    (x, density), (periods, levels) = (np.split(lines(figure, "Fitted law"), [240])[k].T for k in (0, 1))
    assert density == pytest.approx(law.pdf(x), rel=1e-3) and levels == pytest.approx(law.isf(1 / periods))
    assert lines(figure, "Data")[:, 1].tolist() == sorted(values)


def test_a_fragility_curve_is_in_order_and_marks_what_was_not_seen():
    model = mcsim.LimitState("r - u", {"r": 1, "u": U})
    sweep = mcsim.sweep(model, "r", [1, 9, 0], method="crude", samples=1000, seed=1)
    figure = mcsim.plot(sweep)
    assert lines(figure, "Estimate")[:3].tolist() == [[0, sweep.pf[2]], [1, sweep.pf[0]], [9, 0]]
    assert lines(figure, "No failure seen").tolist() == [[9, pytest.approx(0.003682, rel=1e-3)]]


def test_names_are_neither_mathematics_nor_empty_boxes():
    """Either slip would raise or warn when the figure is drawn."""
    model = mcsim.LimitState(
        {"$x^$": "1 - a", "_b": "1 + a", "橋\U0010fffd": "2 - b"}, {"a": U, "b": U}, title="$\\no$"
    )
    figure = mcsim.plot(crude(model), "modes")
    figure.draw_without_rendering()
    assert {"$x^$", "_b"} <= {text.get_text() for text in figure.axes[0].texts} and figure.get_suptitle() == "$\\no$"


def test_matplotlib_is_left_as_it_was(tmp_path):
    script = """
import sys, matplotlib, mcsim
matplotlib.rcParams.update({"font.size": 14, "svg.fonttype": "path"})
before = dict(dict.items(matplotlib.rcParams))
result = mcsim.load_result(sys.argv[1])
mcsim.plot(result)._repr_png_()
mcsim.write_report(result, "report.html")
assert dict(dict.items(matplotlib.rcParams)) == before and "matplotlib.pyplot" not in sys.modules
assert callable(mcsim.report.plot) and callable(mcsim.report.write_report)
"""
    subprocess.run([sys.executable, "-c", script, ROOT / "tests/runner/saved/result-1.json"], cwd=tmp_path, check=True)


def test_bad_input():
    model = mcsim.LimitState("1 - u", {"u": U}, title="one")
    result = crude(model, 100)
    for message, call in {
        "did you mean 'convergence'": lambda: mcsim.plot(result, "convergance"),
        "give its exceedance model": lambda: mcsim.plot(result, "histories"),
        "is not a result": lambda: mcsim.plot(model),
        "is not a model": lambda: mcsim.plot(result, model="one.toml"),
        "not of this model": lambda: mcsim.plot(result, model=mcsim.LimitState("u", {"u": U})),
        "curve goes with counted cycles": lambda: mcsim.plot(result, curve=mcsim.SNCurve(3, 1e12)),
        "needs a curve": lambda: mcsim.plot(mcsim.rainflow([0, 1]), goodman=400),
        "nothing to draw": lambda: mcsim.plot(mcsim.rainflow([])),
        "must be a file name": lambda: mcsim.write_report(result, model),
    }.items():
        with pytest.raises(mcsim.ModelError, match=message):
            call()
