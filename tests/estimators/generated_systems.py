"""Seeded systems that mislead estimators of rare failures, with answers from closed forms or one-dimensional sums."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

import mcsim

GRID = np.linspace(-11, 11, 4401)
MASS = stats.norm.pdf(GRID) * (GRID[1] - GRID[0])
NUMPY = {name: getattr(np, name) for name in ("abs", "exp", "floor", "hypot", "log", "sin", "sqrt", "tanh", "where")}
NUMPY |= {"max": np.maximum, "min": np.minimum}


class System(NamedTuple):
    name: str
    model: mcsim.LimitState
    pf: float
    #: The modes' own probabilities, if it has modes.
    modes: tuple = ()


def tail(beta):
    return special.ndtr(-beta)


def untraced(text):
    """The same margin as a function that has no graph."""
    code = compile(text, "margin", "eval")
    return lambda **values: eval(code, NUMPY, {name: np.asarray(x, dtype=float) for name, x in values.items()})


class Maker:
    """Draws the parts of one system. Each kind returns the text of a margin, or of modes, and its answer."""

    def __init__(self, seed):
        self.random, self.variables = np.random.default_rng(seed), {}
        #: The index of one part of pf, from 1e-3 to 1e-12.
        self.beta = float(-special.ndtri(10 ** self.random.uniform(-12, -3.3)))

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def add(self, law):
        self.variables[name := f"v{len(self.variables)}"] = law
        return name

    def normal(self):
        """The text of a standard normal number, made of a new variable in any unit."""
        unit = self.pick(1.0, 1.0, 2e-9, 35.0, 4e11)
        if self.random.random() < 0.5:
            return f"({self.add(mcsim.Normal(10 * unit, unit))} / {unit} - 10)"
        return f"(log({self.add(mcsim.LogNormal(mu=np.log(unit), sigma=0.2))} / {unit}) / 0.2)"

    def spread(self, count):
        """A standard normal number, made of several."""
        return f"(({' + '.join(self.normal() for _ in range(count))}) / {count**0.5})"

    def accident(self, chance):
        """The text of something that is 1 with this chance, and else 0."""
        level = float(-special.ndtri(chance))
        match self.pick("empirical", "empirical", "scipy", "threshold", "sum", "floor"):
            case "empirical":
                return self.add(mcsim.Empirical([0, 1], weights=[1 - chance, chance]))
            case "scipy":
                return f"({self.add(stats.poisson(-np.log1p(-chance)))} >= 1)"
            case "threshold":
                return f"({self.normal()} < {-level})"
            case "sum":
                return f"where({self.spread(2)} > {level}, 1, 0)"
        return f"floor({self.add(mcsim.Uniform(low=chance, high=1 + chance))})"

    def rare_chance(self):
        """The chance of an event that is far likelier than failure, and still rare."""
        return min(tail(self.beta) * 10 ** self.random.uniform(1, 3.5), 0.02)

    def beside_smooth(self, effect, values, masses):
        """A smooth way to fail, and an effect with the given law that makes pf 1.2 to 8 times as large."""
        beta, gain = self.beta, self.pick(1.2, 2, 2, 8)

        def pf(size):
            return tail(beta) + masses @ (tail(beta - size * values) - tail(beta))

        size = 2 * beta
        if pf(size) > gain * tail(beta):
            size = optimize.brentq(lambda x: np.log(pf(x) / tail(beta) / gain), 0, size)
        unit = self.pick(1.0, 1e-12, 1e9)
        return f"{unit} * ({beta} - {self.spread(self.pick(1, 3, 10, 30, 100))} - {size} * {effect})", pf(size)

    def accidents(self):
        count, chance = self.pick(1, 2, 3, 5, 7), self.rare_chance()
        effect = " * ".join(self.accident(chance ** (1 / count)) for _ in range(count))
        return self.beside_smooth(effect, np.ones(1), np.array([chance]))

    def some_of_many_accidents(self):
        n, k = self.pick((4, 2), (6, 4), (10, 3), (20, 4))
        each = optimize.brentq(lambda p, wanted: stats.binom.sf(k - 1, n, p) - wanted, 0, 1, (self.rare_chance(),))
        effect = f"(({' + '.join(f'1.0 * {self.accident(each)}' for _ in range(n))}) >= {k})"
        return self.beside_smooth(effect, np.ones(1), stats.binom.sf([k - 1], n, each))

    def accident_with_own_load(self):
        count, chance = self.pick(1, 2, 4), self.rare_chance()
        happens = " * ".join(self.accident(chance ** (1 / count)) for _ in range(count))
        own = float(-special.ndtri(min(2 * tail(self.beta) / chance, 0.4)))
        g = f"where({happens} > 0, {own} - {self.spread(3)}, {self.beta} - {self.spread(self.pick(2, 40))})"
        return g, chance * tail(own) + (1 - chance) * tail(self.beta)

    def mixtures(self):
        count, mean, std = self.pick(1, 2, 3), self.pick(2.0, 3.0, 4.5), self.pick(0.1, 0.5, 1.0)
        weight, shift = self.rare_chance() ** (1 / count), mean / count
        law = mcsim.Mixture([mcsim.Normal(0, 0.1), mcsim.Normal(shift, std / count)], [1 - weight, weight])
        g = f"{self.beta} - {self.spread(self.pick(1, 10, 50))} - {' - '.join(self.add(law) for _ in range(count))}"
        k = np.arange(count + 1)
        scatter = np.sqrt(1 + (count - k) * 0.01 + k * (std / count) ** 2)
        return g, stats.binom.pmf(k, count, weight) @ tail((self.beta - k * shift) / scatter)

    def _narrow_place(self):
        """(standard normal text, centre, half-width) of a band with a rare chance."""
        chance, width = self.rare_chance(), 10 ** self.random.uniform(-3.3, -1.3)
        centre = np.sqrt(max(-2 * np.log(chance / (0.8 * width)), 0.25)) * self.pick(-1, 1)
        return self.spread(self.pick(1, 1, 2, 4)), float(centre), width

    def band(self):
        w, centre, width = self._narrow_place()
        effect = self.pick(
            f"(abs({w} - {centre}) < {width})",
            f"({w} > {centre - width}) * ({w} < {centre + width})",
            f"where(({w} - {centre})**2 > {width**2}, 0, 1)",
        )
        chance = tail(abs(centre) - width) - tail(abs(centre) + width)
        return self.beside_smooth(effect, np.ones(1), np.array([chance]))

    def resonance(self):
        w, centre, width = self._narrow_place()
        form = self.pick("1 / hypot({x}, 1)", "1 / (1 + {x}**2)", "exp(-{x}**2 / 2)", "max(1 - abs({x}), 0)")
        steps = np.linspace(-11, 11, 40_001)
        x = np.sinh(steps)
        masses = stats.norm.pdf(centre + width * x) * width * np.cosh(steps) * (steps[1] - steps[0])
        values = eval(form.format(x="x"), NUMPY, {"x": x})
        return self.beside_smooth(form.format(x=f"(({w} - {centre}) / {width})"), values, masses)

    def bump(self):
        """A Gaussian bump in two or three variables, whose squared distance is a noncentral chi-square."""
        count, width = self.pick(2, 3), self.pick(0.03, 0.1, 0.3)
        square = max(-2 * np.log(self.rare_chance() / width**count), 1)
        terms = " + ".join(f"({self.normal()} - {self.pick(-1, 1) * (square / count) ** 0.5})**2" for _ in range(count))
        edges = np.linspace(0, 7, 2001)
        masses = np.diff(stats.ncx2.cdf((width * edges) ** 2, count, square))
        values = np.exp(-(((edges[1:] + edges[:-1]) / 2) ** 2) / 2)
        return self.beside_smooth(f"exp(-({terms}) / {2 * width**2})", values, masses)

    def skewed_sum(self):
        """By convolution of the law, rounded to a lattice. All terms are positive, so the far tail is exact."""
        n = self.pick(5, 20, 50, 100, 150)
        law, own = self.pick(
            (stats.lognorm(0.5), mcsim.LogNormal(mu=0, sigma=0.5)),
            (stats.lognorm(0.7), mcsim.LogNormal(mu=0, sigma=0.7)),
            (stats.lognorm(1.0), mcsim.LogNormal(mu=0, sigma=1.0)),
            (stats.weibull_min(0.7), mcsim.Weibull(shape=0.7, scale=1)),
            (stats.invweibull(8), mcsim.Frechet(shape=8, scale=1)),
            (stats.gamma(0.5), mcsim.Gamma(shape=0.5, scale=1)),
        )
        beta = min(self.beta, 5.5)
        top = n * law.mean() + max(1.25 * beta * law.std() * n**0.5, 1.1 * law.isf(tail(beta) / n))
        size = 6000
        beyond = law.sf((np.arange(size + 1) - 0.5) * top / (size - 0.5))

        def added(a, b):
            """Masses on the lattice, and last the mass beyond it."""
            both = np.convolve(a, b)
            return np.append(both[:size], both[size:].sum())

        one = total = np.append(-np.diff(beyond), beyond[-1])
        for bit in bin(n)[3:]:
            total = added(total, total)
            total = added(total, one) if bit == "1" else total
        return f"{top} - ({' + '.join(self.add(own) for _ in range(n))})", total[-1]

    def _system(self, n, k):
        """Unequal modes under one common load, given which they are independent."""
        common, offsets = self.pick(0.0, 0.3, 0.7), self.pick(0, 0.5, 2.5) * self.random.random(n)
        own = (1 - common**2) ** 0.5

        def pf(index):
            counts = np.eye(k + 1, 1) * np.ones(len(GRID))  # of failures so far; the last row is k or more
            for chance in tail(((index + offsets)[:, None] - common * GRID) / own):
                moved = counts[:-1] * chance
                counts[:-1] -= moved
                counts[1:] += moved
            return counts[-1] @ MASS

        index = optimize.brentq(lambda x: np.log(pf(x) / tail(self.beta) + 1e-300), -2, 9, xtol=0.01)
        load = self.spread(self.pick(1, 4))
        modes = {f"m{i}": f"{index + offsets[i]} - {common} * {load} - {own} * {self.normal()}" for i in range(n)}
        return modes, pf(index), k, tuple(tail(index + offsets))

    def series(self):
        return self._system(self.pick(3, 12, 40, 120), 1)

    def parallel(self):
        n = self.pick(2, 4, 8)
        return self._system(n, n)

    def k_of_n(self):
        return self._system(*self.pick((5, 2), (12, 3), (12, 8), (40, 2), (40, 4), (110, 2), (100, 3)))


KINDS = (
    *("series", "parallel", "k_of_n", "skewed_sum", "mixtures", "accidents", "some_of_many_accidents"),
    *("accident_with_own_load", "band", "resonance", "bump"),
)


def system(seed, *, traced=True):
    """Consecutive seeds take the kinds in turn."""
    maker, kind = Maker(seed), KINDS[seed % len(KINDS)]
    g, pf, *rest = getattr(maker, kind)()
    fail_count, modes = rest or (1, ())
    if not traced:
        g = {name: untraced(text) for name, text in g.items()} if modes else untraced(g)
    model = mcsim.LimitState(g, maker.variables, fail_count=fail_count)
    return System(f"{kind} {seed}", model, float(pf), modes)
