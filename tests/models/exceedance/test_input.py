"""Data files, and the errors for bad input."""

import numpy as np
import pytest

import mcsim

GAUSSIAN = 'type = "gaussian"\nstd = 1\n'
TRAFFIC = 'type = "traffic"\nrate = 1\nweight = 1\n'


@pytest.fixture
def load(tmp_path):
    def write_and_load(process, g="3 - X", duration=10, variables=""):
        text = f'[variables]\n{variables}\n[processes.X]\n{process}\n[exceedance]\nduration = {duration}\ng = "{g}"'
        (tmp_path / "model.toml").write_text(text)
        return mcsim.load(tmp_path / "model.toml")

    (tmp_path / "data.csv").write_text("time,level\n1,0\n2,4\n4,1\n")
    return write_and_load


def test_a_record_from_a_file(load):
    (path,) = load('type = "record"\nfile = "data.csv"', duration=3).sample_paths()
    assert np.interp([0, 1, 2, 3], path["t"], path["processes"]["X"]).tolist() == [0, 4, 2.5, 1]
    (path,) = load(
        'type = "record"\nfile = "data.csv"\ncolumn = 2\nstep = 2\nbetween = "hold"', duration=6
    ).sample_paths()
    assert np.interp([1, 3, 5], path["t"], path["processes"]["X"]).tolist() == [0, 4, 1]


def test_a_spectrum_and_an_influence_line_from_files(load):
    model = load('type = "gaussian"\nspectrum = { file = "data.csv" }')
    assert [float(each) for each in model.processes["X"].moments({}, [0, 1])] == pytest.approx([7, 52 / 3])
    line = load(TRAFFIC + 'influence = { file = "data.csv", x = "time", y = "level" }').processes["X"].influence
    assert line["y"].tolist() == [0, 4, 1]


@pytest.mark.parametrize(
    ("process", "others", "message"),
    [
        (GAUSSIAN + "spectrum = { hz = [0, 1], density = [1, -2] }", {}, r"processes.X.*density must not be negative"),
        (GAUSSIAN + "spectrum = { hz = [0, 2, 1], density = [1, 1, 1] }", {}, "hz is out of order: entry 3"),
        (GAUSSIAN + "spectrum = { hz = [0, 1], density = [1, 1, 1] }", {}, "must match"),
        (GAUSSIAN + "spectrum = { hz = [0, 1], density = [0, 0] }", {}, "area under density"),
        (GAUSSIAN + 'spectrum = { hz = [0, "a"], density = [1, 1] }', {}, "list of at least 2 numbers"),
        (GAUSSIAN + 'spectrum = { name = "jonswop" }', {}, "did you mean 'jonswap'"),
        (GAUSSIAN + 'spectrum = { name = "jonswap", tp = 8, speed = 3 }', {}, "speed has no use"),
        (GAUSSIAN + 'spectrum = { name = "kaimal", speed = 3, length = 9 }', {}, "needs cutoff"),
        (GAUSSIAN + "spectrum = 3", {}, "spectrum must be a table"),
        (GAUSSIAN, {}, "either spectrum or correlation"),
        (GAUSSIAN + 'correlation = "exp(-lag)"', {}, "corner at a lag of 0"),
        (GAUSSIAN + 'correlation = "exp(-lag**2 - lag**6)"', {}, "spectrum is negative"),
        (GAUSSIAN + 'correlation = { name = "exponential", time = 0 }', {}, "time must be positive"),
        (
            GAUSSIAN + 'correlation = { name = "exponential", time = 1 }',
            {"duration": 1e9},
            r"needs 4e\+10 .* 1e\+09. Short",
        ),
        ('type = "gaussian"\ncorrelation = { name = "gaussian", time = 1 }', {}, "std is missing"),
        ('type = "pulses"\nrate = -1\nintensity = 1', {}, "processes.X: rate must not be negative, not -1"),
        ('type = "pulses"\nrate = 1\nintensity = 1\nduration = -1', {}, "duration must be positive"),
        ('type = "pulses"\nrate = 1\nintensity = 1\nduration = { dist = "normal", mean = 1, std = 1 }', {}, "truncate"),
        ('type = "pulses"\nrate = 1\nintensity = 1', {"g": "3 - Y"}, "g: unknown name 'Y'"),
        ('type = "pulses"\nrate = 1\nintensity = 1', {"duration": 0}, "duration must be positive"),
        ('type = "pulses"\nrate = 1\nintensity = 1', {"variables": "X = 1"}, "both a variable and a process"),
        ('type = "pulses"\nrate = 1\nintensity = 1', {"variables": "t = 1"}, "t is the time"),
        ('type = "pulses"\nrate = 1', {}, "intensity is missing"),
        ('type = "pulse"', {}, "did you mean 'pulses'"),
        ("rate = 1", {}, "type is missing"),
        ('type = "blocks"\ninterval = 1\nintensity = 1\nflip = 2', {}, "flip must be a probability"),
        ('type = "blocks"\ninterval = 1\nintensity = 1\nrate = 2', {}, "unknown key 'rate'"),
        ('type = "oscillator"\nomega = 1\nzeta = 0.1\ns0 = -1', {}, "s0 must not be negative"),
        (TRAFFIC + "span = 9\nspacing = 2", {}, "do not fit"),
        (TRAFFIC, {}, "either influence"),
        ('type = "record"\nvalues = [1, 2]', {}, "give step"),
        ('type = "record"\nfile = "data.csv"', {}, "ends at t = 3, .* repeat = true"),
        ('type = "record"\nfile = "data.csv"\ncolumn = "x"', {}, "level"),
    ],
)
def test_bad_model(load, process, others, message):
    with pytest.raises(mcsim.ModelError, match=message):
        load(process, **others)


@pytest.mark.parametrize(
    ("process", "g", "message"),
    [
        (
            'type = "pulses"\nrate = "U"\nintensity = 1',
            "3 - X",
            "processes.X: a parameter is out of its range at U = -",
        ),
        ('type = "renewal"\nrate = 1\nintensity = { dist = "normal", mean = 0, std = "U" }', "3 - X", "processes.X"),
        ('type = "blocks"\ninterval = 1\nintensity = "U"', "sqrt(X)", "NaN at U = -"),
        (GAUSSIAN + 'correlation = { name = "gaussian", time = 1 }', "log(X + 1)", r"g \(with t = .*, X = -"),
    ],
)
def test_a_bad_draw_never_counts_as_safe(load, process, g, message):
    with pytest.raises(mcsim.ModelError, match=message):
        model = load(process, g, variables='U = { dist = "normal", mean = 1, std = 1 }')
        mcsim.simulate(model, method="crude", samples=1000, seed=1, n_jobs=1)


def test_an_unused_process_is_reported(load):
    result = mcsim.simulate(load('type = "pulses"\nrate = 1\nintensity = 1', "5 - t"), samples=10, seed=1, n_jobs=1)
    assert result.pf == 1 and "the process X is not used in g" in result.warnings
