"""S-N lines."""

import tomllib

import numpy as np
import pytest
from scipy import stats

import mcsim

STRESSES, CYCLES = [200, 200, 100, 100, 100], [1e5, 2e5, 1e6, 2e6, 2e6]


def test_run_outs_are_censored():
    for runouts in ([0, 0, 0, 1, 1], 2e6):
        assert mcsim.fit_sn(STRESSES, CYCLES, runouts).m == pytest.approx(3.890, abs=5e-4)
    assert "are they run-outs?" in mcsim.fit_sn(STRESSES, CYCLES).warnings[0]
    in_pascals = mcsim.fit_sn(np.multiply(STRESSES, 1e6), CYCLES, 2e6)
    assert in_pascals.life(150e6) == pytest.approx(mcsim.fit_sn(STRESSES, CYCLES, 2e6).life(150))


def specimens(count):
    stresses = np.tile([80.0, 100, 140, 200], count // 4)
    return stresses, 10 ** (12.3 - 3 * np.log10(stresses) + np.random.default_rng(1).normal(0, 0.2, count))


def test_without_run_outs_it_is_least_squares():
    stresses, cycles = specimens(40)
    result, line = mcsim.fit_sn(stresses, cycles), stats.linregress(np.log10(stresses), np.log10(cycles))
    assert [result.m, result.log10_k] == pytest.approx([-line.slope, line.intercept])
    assert result.std_errors["m"] == pytest.approx(line.stderr * np.sqrt(38 / 40), rel=1e-4)
    pasted = tomllib.loads(result.model_line())
    k = mcsim.LogNormal(mu=pasted["K"]["mu"], sigma=pasted["K"]["sigma"])
    assert k.ppf(0.05) * 100 ** -pasted["curve"]["m"] == pytest.approx(result.life(100, survival=0.95), rel=1e-5)


def test_heavy_censoring_does_not_bias_the_line():
    stresses, cycles = specimens(2000)
    result = mcsim.fit_sn(stresses, np.minimum(cycles, 2e6), 2e6)
    for name, true in {"m": 3, "log10_k": 12.3, "std_log10_n": 0.2}.items():
        assert abs(result.parameters[name] - true) < 4 * result.std_errors[name]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([100] * 5, CYCLES), "one stress level"),
        (([200, 200, 200, 100], [1e5, 2e5, 3e5, 2e6], 2e6), "all failures are at one stress level"),
        (([100, 200], [1e6, 1e5]), "too few"),
        ((STRESSES, CYCLES, 1e6), "too few failures"),
        (([10, 100, 1000], [1e6, 1e5, 1e4]), "no scatter"),
        ((STRESSES, CYCLES[::-1]), "does not fall"),
        ((STRESSES, CYCLES[1:]), "5 stresses but 4"),
        ((STRESSES, [0, *CYCLES[1:]]), "positive"),
        ((STRESSES, CYCLES, [3, 4]), "True or False"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(mcsim.ModelError, match=message):
        mcsim.fit_sn(*arguments)
