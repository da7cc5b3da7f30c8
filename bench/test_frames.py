"""Frames: the decision for each sample against general linear programming, and how its cost grows with size."""

import time
import tomllib

import highspy
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse import csc_array

import mcsim
from harness import CASES, Work, duration
from models.frames.builders import building
from models.frames.independent import Program

CASE = CASES / "frames" / "three_storey_two_bay.toml"


class Programs:
    """The linear programs of some samples, assembled before the clock starts: maximise the load factor."""

    def __init__(self, frame, count):
        program = Program(tomllib.loads(CASE.read_text())["frame"])
        u = np.random.default_rng(1).normal(size=(frame.dimension, count))
        self.values = dict(zip(frame.joint.names, frame.joint.values(u), strict=True))
        self.matrix, self.limits, self.loads = program.matrix, [], []
        for j in range(count):

            def value(text, j=j):
                return text and (-1 if text[0] == "-" else 1) * self.values[text.lstrip("-")][j]

            self.limits.append(np.column_stack([program.limits(value), (0, np.inf)]))
            self.loads.append(sum(program.vector(load, value) for load in program.frame["loads"]))
        self.cost = np.append(np.zeros(self.matrix.shape[1]), -1)

    def by_linprog(self, count):
        return [
            -linprog(self.cost, A_eq=np.column_stack([self.matrix, -loads]), b_eq=0 * loads, bounds=limits.T).fun
            for limits, loads in zip(self.limits[:count], self.loads, strict=False)
        ]

    def by_highspy(self):
        """One model, changed in place, so that each solve starts from the last basis."""
        solver, matrix = highspy.Highs(), csc_array(np.column_stack([self.matrix, -self.loads[0]]))
        for option, value in (("output_flag", False), ("presolve", "off"), ("solver", "simplex")):
            solver.setOptionValue(option, value)
        (rows, columns), nothing = matrix.shape, np.zeros(0, np.int32)
        solver.addRows(rows, np.zeros(rows), np.zeros(rows), 0, nothing, nothing, np.zeros(0))
        solver.addCols(columns, self.cost, *self.limits[0], matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
        every, loaded, factors = np.arange(columns, dtype=np.int32), np.flatnonzero(self.loads[0]).tolist(), []
        for limits, loads in zip(self.limits, self.loads, strict=True):
            solver.changeColsBounds(columns, every, *limits)
            for row in loaded:
                solver.changeCoeff(row, columns - 1, -loads[row])
            solver.run()
            factors.append(-solver.getObjectiveValue())
        return factors


def crude(frame, samples, n_jobs=1):
    return mcsim.simulate(frame, method="crude", samples=samples, seed=1, n_jobs=n_jobs)


@pytest.fixture(scope="module")
def frame():
    return mcsim.load(CASE)


@pytest.fixture(scope="module")
def baselines(frame):
    programs = Programs(frame, 2000)
    factors = frame.load_factor(programs.values)
    assert programs.by_highspy() == pytest.approx(factors, rel=1e-7)
    assert programs.by_linprog(20) == pytest.approx(factors[:20], rel=1e-7)
    return {"linprog": Work(lambda: programs.by_linprog(100), 100), "warm highspy": Work(programs.by_highspy, 2000)}


def test_three_storeys(race, frame, baselines):
    """Ours is a whole run, with its random numbers and its count of mechanisms. The baselines only solve."""
    race("three_storey_two_bay", Work(lambda: crude(frame, 2e6), 2e6), baselines)


def test_load_factors(race, frame, baselines):
    race("three_storey_two_bay, load factors", Work(lambda: frame.sample_load_factors(4e4), 4e4), baselines)


@pytest.mark.parametrize(
    ("storeys", "bays", "line_loads"),
    [(1, 1, False), (3, 2, False), (5, 3, False), (7, 4, False), (10, 5, False), (10, 5, True)],
)
def test_growth(figure, storeys, bays, line_loads):
    """A first run, so building the frame and finding its mechanisms count."""
    crude(building(1, 1), 10)
    start = time.perf_counter()
    frame = building(storeys, bays, line_loads=line_loads)
    result = crude(frame, 1e6, n_jobs=2)
    whole = time.perf_counter() - start
    decision = Work(lambda: crude(frame, 1e5), 1e5).seconds_per_unit()
    factor = Work(lambda: frame.sample_load_factors(1000), 1000).seconds_per_unit()
    figure(
        f"frame of {storeys} storeys by {bays} bays{', line loads' * line_loads} (pf {result.pf:.1e}): "
        f"a million samples in {duration(whole)} on two cores; "
        f"on one, {duration(decision)} a decision and {duration(factor)} a load factor"
    )
