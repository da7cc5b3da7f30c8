"""Rare failures that mislead estimators, each with an answer from a closed form or quadrature."""

import functools

import numpy as np
from scipy import integrate, special, stats

import mcsim
from mcsim import LimitState, Normal

#: name -> a function that returns (model, pf).
HARD_CASES = {}


def case(function):
    HARD_CASES[function.__name__] = functools.cache(function)
    return function


def normals(count):
    return {f"x{i}": Normal(0, 1) for i in range(1, count + 1)}


def total(count, form="x{}"):
    return "(" + " + ".join(form.format(i) for i in range(1, count + 1)) + ")"


def tail(beta):
    return special.ndtr(-beta)


def over_normal(conditional, low=-12.0, high=12.0):
    """The integral of conditional(u) phi(u)."""
    u = np.linspace(low, high, 400_001)
    return integrate.trapezoid(conditional(u) * stats.norm.pdf(u), u)


@case
def four_hyperbolas():
    return LimitState("12.5 - abs(x1 * x2)", normals(2)), 4 * over_normal(lambda u: tail(12.5 / u), 0.01)


@case
def product_of_two():
    model = LimitState("a * b - 146.14", {"a": Normal(78064, 11710), "b": Normal(0.0104, 0.00156)})

    def conditional(u):
        a = 78064 + 11710 * u
        return special.ndtr(np.sign(a) * (146.14 / a - 0.0104) / 0.00156)

    return model, over_normal(conditional)


@case
def pascals():
    variables = {
        "fy": mcsim.LogNormal(mu=np.log(355e6), sigma=0.07),
        "area": mcsim.LogNormal(mu=np.log(2e-3), sigma=0.03),
        "load": mcsim.Gumbel(loc=2e5, scale=2.5e4),
    }
    strength = np.log(355e6 * 2e-3), np.hypot(0.07, 0.03)
    pf = over_normal(lambda u: stats.gumbel_r.sf(np.exp(strength[0] + strength[1] * u), 2e5, 2.5e4))
    return LimitState("fy - load / area", variables), pf


@case
def concave():
    return LimitState("8 - x1**2 / 3 - x2", normals(2)), over_normal(lambda u: tail(8 - u**2 / 3))


@case
def wavy():
    return LimitState("5.5 + sin(4 * x1) - x2", normals(2)), over_normal(lambda u: tail(5.5 + np.sin(4 * u)))


@case
def outside_a_circle():
    return LimitState("30 - x1**2 - x2**2", normals(2)), np.exp(-15)


@case
def outside_a_sphere_5():
    return LimitState(f"40 - {total(5, 'x{}**2')}", normals(5)), stats.chi2.sf(40, 5)


@case
def outside_a_sphere_50():
    return LimitState(f"115 - {total(50, 'x{}**2')}", normals(50)), stats.chi2.sf(115, 50)


@case
def inside_a_sphere_20():
    return LimitState(f"{total(20, 'x{}**2')} - 2", normals(20)), stats.chi2.cdf(2, 20)


@case
def small_island():
    return LimitState("(x1 - 3)**2 + (x2 + 2)**2 + x3**2 - 0.04", normals(3)), stats.ncx2.cdf(0.04, 3, 13)


@case
def island_with_no_slope_to_it():
    model = LimitState("where((x1 + 3)**2 + (x2 - 3)**2 < 0.25, -1, 5 - x1)", normals(2))
    return model, stats.ncx2.cdf(0.25, 2, 18) + tail(5)


@case
def thin_slanting_slab():
    model = LimitState("max(abs(x1 - x2) / sqrt(2) - 0.002, 3.5 - (x1 + x2) / sqrt(2))", normals(2))
    return model, (1 - 2 * tail(0.002)) * tail(3.5)


@case
def five_in_parallel():
    return LimitState({name: f"2 - {name}" for name in normals(5)}, normals(5), fail_count=5), tail(2) ** 5


@case
def three_of_ten():
    model = LimitState({name: f"3 - {name}" for name in normals(10)}, normals(10), fail_count=3)
    return model, stats.binom.sf(2, 10, tail(3))


@case
def two_of_thirty():
    model = LimitState({name: f"4 - {name}" for name in normals(30)}, normals(30), fail_count=2)
    return model, stats.binom.sf(1, 30, tail(4))


@case
def sixty_in_series():
    return LimitState(f"5.3 - max({', '.join(normals(60))})", normals(60)), stats.binom.sf(0, 60, tail(5.3))


@case
def hidden_series():
    """Forty regions behind a smooth maximum, so that they cannot be read off the expression."""
    model = LimitState(f"exp(200) - {total(40, 'exp(40 * x{})')}", normals(40))
    return model, stats.binom.sf(0, 40, tail(5))


@case
def step():
    return LimitState("where(x1 + x2 > 7, -1, 1)", normals(2)), tail(7 / np.sqrt(2))


@case
def two_sided_step_30():
    return LimitState(f"where(abs{total(30)} > 5 * sqrt(30), -1, 1)", normals(30)), 2 * tail(5)


@case
def staircase():
    return LimitState(f"10 - floor{total(4)}", normals(4)), tail(5)


@case
def steep_second_region_40():
    """The margin leads to the lesser region until the last moment."""
    g = f"min((5.6 - x1) / 100, 1 - exp(6 * ({total(40)} / sqrt(40) - 4.8)) + 0 * x1)"
    return LimitState(g, normals(40)), tail(4.8) + tail(5.6)


@case
def sum_of_200_exponentials():
    variables = {name: mcsim.Exponential(mean=1) for name in normals(200)}
    return LimitState(f"280 - {total(200)}", variables), stats.gamma.sf(280, 200)


@case
def one_big_jump():
    """A sum of Cauchy variables, which fails by any one of them."""
    variables = {name: mcsim.Student(df=1, scale=1) for name in normals(12)}
    return LimitState(f"1e7 - {total(12)}", variables), stats.cauchy.sf(1e7, scale=12)


@case
def corner_of_uniforms():
    variables = {name: mcsim.Uniform(low=0, high=1) for name in normals(4)}
    return LimitState(f"{total(4)} - 0.03", variables), 0.03**4 / 24


@case
def counts():
    variables = {name: stats.poisson(2) for name in normals(3)}
    return LimitState(f"22 - {total(3)}", variables), stats.poisson.sf(21, 6)


@case
def three_unequal_regions():
    model = LimitState("min(4.6 - x1, (4.4 + x2) * 1e6, 1e-6 * (22 - x3**2))", normals(3))
    return model, 1 - (1 - tail(4.6)) * (1 - tail(4.4)) * (1 - 2 * tail(np.sqrt(22)))


def accidents(count, chance):
    return {f"e{i}": mcsim.Empirical([0, 1], weights=[1 - chance, chance]) for i in range(1, count + 1)}


@case
def accidents_with_one_that_protects():
    model = LimitState(f"5.5 - {total(20)} / sqrt(20) - 4 * (1 - e1) * e2 * e3 * e4", normals(20) | accidents(4, 0.01))
    chance = 0.99 * 0.01**3
    return model, chance * tail(1.5) + (1 - chance) * tail(5.5)


@case
def threshold_on_an_accidental_load():
    g = f"where(e1 * e2 * y > 3, -1, 5.5 - {total(20)} / sqrt(20))"
    return LimitState(g, normals(20) | accidents(2, 0.005) | {"y": Normal(0, 1)}), 0.005**2 * tail(3) + tail(5.5)


@case
def product_of_ramps():
    g = f"min(5.5 - {total(20)} / sqrt(20), 1 - 30 * max(a - 3.2, 0) * max(b - 3.2, 0))"
    pf = over_normal(lambda u: tail(3.2 + 1 / (30 * (u - 3.2))), 3.2001) + tail(5.5)
    return LimitState(g, normals(20) | {"a": Normal(0, 1), "b": Normal(0, 1)}), pf


@case
def steep_logistic():
    g = f"6 - {total(20)} / sqrt(20) - 5 / (1 + exp(-60 * (a + b - 8)))"
    pf = over_normal(lambda u: tail(6 - 5 * special.expit(60 * (np.sqrt(2) * u - 8))))
    return LimitState(g, normals(20) | {"a": Normal(0, 1), "b": Normal(0, 1)}), pf


@case
def undamped_pole():
    model = LimitState(f"5.5 - {total(10)} / sqrt(10) - 0.001 / (w - 0.8)", normals(10) | {"w": Normal(1, 0.05)})
    return model, over_normal(lambda u: tail(5.5 - 0.001 / (0.05 * u + 0.2 + 1e-12)))


@case
def resonance_of_stiffness_and_mass():
    """The band is curved in normal space. P(k / m < r) is that of the normal number k - r m."""
    variables = normals(10) | {"k": Normal(4e6, 3e5), "m": Normal(1e4, 8e2)}
    model = LimitState(f"5.5 - {total(10)} / sqrt(10) - 0.01 / hypot(1 - 250 * m / k, 0.002)", variables)
    edges = np.linspace(100, 1200, 400_001)
    masses = np.diff(special.ndtr((edges * 1e4 - 4e6) / np.hypot(3e5, edges * 8e2)))
    return model, masses @ tail(5.5 - 0.01 / np.hypot(1 - 500 / (edges[1:] + edges[:-1]), 0.002))


@case
def resonance_that_scales_the_load():
    model = LimitState("6 - x1 * (1 + 0.01 / hypot(w - 0.8, 0.001))", {"x1": Normal(0, 1), "w": Normal(1, 0.04)})
    return model, over_normal(lambda u: tail(6 / (1 + 0.01 / np.hypot(0.2 + 0.04 * u, 0.001))))


@case
def resonance_after_an_accident():
    g = f"6 - {total(10)} / sqrt(10) - 5 * e1 * exp(-((w - 3) / 0.01)**2)"
    pf = over_normal(lambda u: tail(6 - 5 * np.exp(-(((u - 3) / 0.01) ** 2))))
    return LimitState(g, normals(10) | accidents(1, 0.001) | {"w": Normal(0, 1)}), 0.001 * pf + 0.999 * tail(6)


@case
def accident_to_a_strong_mode():
    """The mode in small units has the least margin at the medians, with or without the accident."""
    modes = {"small": "1e-6 * (5.5 - x1)", "strong": f"9 - {total(20)} / sqrt(20) + x1 / sqrt(20) - 7 * e1 * e2"}
    pf = 1e-6 * tail(2 / np.sqrt(19 / 20)) + tail(5.5)
    return LimitState(modes, normals(20) | accidents(2, 0.001)), pf


@case
def two_of_three_with_accidents():
    modes = {f"m{i}": f"4.2 - x{i} - 4 * e{i} * e{i + 3}" for i in (1, 2, 3)}
    each = 0.005**2 * tail(0.2) + (1 - 0.005**2) * tail(4.2)
    return LimitState(modes, normals(3) | accidents(6, 0.005), fail_count=2), stats.binom.sf(1, 3, each)


@case
def many_curved_modes():
    """Linearised at the medians, every mode seems far safer than it is."""
    loads = {f"q{i}": mcsim.Gumbel(loc=10, scale=1 + i % 3 / 20) for i in range(80)}
    pf = sum(stats.gumbel_r.sf(30, 10, 1 + i % 3 / 20) for i in range(80))
    return LimitState({name: f"30 - {name}" for name in loads}, loads), pf


@case
def thirty_counts():
    return LimitState(f"28 - {total(30)}", dict.fromkeys(normals(30), stats.poisson(0.3))), stats.poisson.sf(27, 9)
