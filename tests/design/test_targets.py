"""The target with the least total cost, against the minimum of the exact total."""

import math

import pytest
from scipy import integrate, optimize, special, stats

import mcsim

RUN = {"seed": 1, "n_jobs": 1}
#: Tang, Shah and Benjamin's dead and live moments.
MEMBER = mcsim.LimitState("R - S", {"R": mcsim.Normal(120, cov=0.1), "S": mcsim.Normal(62.4, math.hypot(2.22, 8.93))})


def member_pf(mean):
    return special.ndtr((62.4 - mean) / math.hypot(0.1 * mean, 2.22, 8.93))


def assert_best(result, total):
    best = optimize.minimize_scalar(total, bounds=(70, 250), method="bounded", options={"xatol": 1e-7})
    assert abs(result.value - best.x) <= result.ci[1] - result.ci[0] < 0.01 * best.x
    assert abs(result.pf - member_pf(best.x)) <= result.pf_ci[1] - result.pf_ci[0]
    assert result.total_cost == pytest.approx(best.fun, rel=4e-3) and result.verified


@pytest.mark.parametrize(("members", "fail_count"), [(1, 1), (20, 1), (4, 2)])
def test_tang_shah_and_benjamin(members, fail_count):
    result = mcsim.optimal_target(MEMBER, "R.mean", "R.mean", 1e6, members=members, fail_count=fail_count, **RUN)
    assert_best(result, lambda mean: mean + 1e6 * stats.binom.sf(fail_count - 1, members, member_pf(mean)))
    assert result.system_pf == pytest.approx(math.comb(members, fail_count) * result.pf**fail_count, rel=0.01)


def test_members_written_out_as_a_system():
    variables = {"size": 120} | {f"R{i}": mcsim.Normal("size", cov=0.1) for i in range(4)}
    variables |= {f"S{i}": MEMBER.variables["S"] for i in range(4)}
    floor = mcsim.LimitState({f"beam{i}": f"R{i} - S{i}" for i in range(4)}, variables, fail_count=2)
    whole = mcsim.optimal_target(floor, "size", "size", 1e4, target_cov=0.02, **RUN)
    one = mcsim.optimal_target(MEMBER, "R.mean", "R.mean", 1e4, members=4, fail_count=2, **RUN)
    assert whole.value == pytest.approx(one.value, rel=0.005) and whole.pf == pytest.approx(one.system_pf, rel=0.08)


@pytest.mark.parametrize(("life", "period"), [(50, None), (50, 1), (math.inf, 1)])
def test_discounting(life, period):
    def total(mean):
        hazard = -math.log1p(-member_pf(mean)) / (period or life)
        present = integrate.quad(lambda t: math.exp(-hazard * t) * 1.04**-t, 0, life)[0]
        return 10 + mean + (1e5 + 50 * mean) * hazard * present

    costs = (lambda R_mean: 10 + R_mean), "1e5 + 50 * R_mean"
    result = mcsim.optimal_target(MEMBER, "R.mean", *costs, discount_rate=0.04, life=life, period=period, **RUN)
    assert_best(result, total)


@pytest.mark.parametrize("start", [0.1, 30])
def test_any_start_will_do(start):
    model = mcsim.LimitState("a - 5 - X", {"a": start, "X": mcsim.Normal(0, 1)})
    result = mcsim.optimal_target(model, "a", "a", 1e4, **RUN)
    best = math.sqrt(2 * math.log(1e4 / math.sqrt(2 * math.pi)))  # where the density is 1e-4
    assert abs(result.beta - best) <= result.beta_ci[1] - result.beta_ci[0]


@pytest.mark.parametrize(
    ("cost", "failure_cost", "options", "message"),
    [
        ("R.mean", 10, {}, "failure costs so little"),
        ("R.mean", 1e6, {"between": (80, 100)}, "still falls at the end of the range, R.mean = 100"),
        ("5", 1e6, {}, "does not depend on R.mean"),
        ("R.mean", -1, {}, "must be positive"),
        ("R.mean", 1e6, {"discount_rate": 0.03}, "life is missing"),
        ("R.mean", 1e6, {"discount_rate": 3, "life": 50}, "such as 0.03"),
        ("R.mean", 1e6, {"life": math.inf}, "endless life"),
        ("R.mean", 1e6, {"fail_count": 2}, "more than the number of members"),
    ],
)
def test_no_number_where_there_is_no_answer(cost, failure_cost, options, message):
    with pytest.raises(mcsim.ModelError, match=message):
        mcsim.optimal_target(MEMBER, "R.mean", cost, failure_cost, **options, **RUN)
