"""mcsim beside the plain simulator on the first generated models. bench/test_generated.py runs many more."""

import pytest

from generated import models, verdicts


@pytest.mark.parametrize("seed", range(28))
def test_generated_model(seed):
    for each in verdicts.check(seed, relations=8 <= seed < 16):
        assert each.verdict in (verdicts.RIGHT, verdicts.SLOW), f"{each}\n{each.text}"


def test_a_wrong_answer_is_found():
    case, (pf, error) = models.generate(15)
    assert verdicts.judge("", case.model, (1.15 * pf, error), seed=1).verdict == verdicts.WRONG
