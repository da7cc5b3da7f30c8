"""The frames, load histories and fatigue models of bench/limits.py."""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

import mcsim
from mcsim import Load, Member

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "models" / "frames"))
import builders

STRENGTH = {"R": mcsim.Normal(mean=1, cov=0.1)}
SCALE = {"B": mcsim.LogNormal(mean=1, cov=0.2)}
CURVE = {"m": [3, 5], "k": 1e12, "knees": [1e7]}
WAVES = mcsim.GaussianProcess(std=1, spectrum=mcsim.Spectrum(hz=[0.1, 0.5], density=[1, 1]))


def building(n: int, bays: int, line_loads: bool) -> mcsim.Frame:
    """About n members. Each strength and each floor load is a variable of its own."""
    storeys = round(n / ((2 if line_loads else 3) * bays + 1))
    return builders.building(storeys, bays, line_loads=line_loads, strength=1.15)


def beam(n: int) -> mcsim.Frame:
    variables = {f"M{i}": mcsim.LogNormal(mean=1, cov=0.1) for i in range(n)}
    variables |= {f"w{i}": mcsim.Gumbel(mean=5, cov=0.2) for i in range(n)}
    return mcsim.Frame(
        variables=variables,
        nodes={i: (i, 0) for i in range(n + 1)},
        supports={0: "fixed", **dict.fromkeys(range(1, n), "roller"), n: "fixed"},
        members=[Member((i, i + 1), mp=f"M{i}") for i in range(n)],
        loads=[Load(member=(i, i + 1), qy=f"-w{i}") for i in range(n)],
    )


def truss(n: int) -> mcsim.Frame:
    """A girder with crossed diagonals, on a support at every tenth panel."""
    panels = n // 5
    nodes = {f"{chord}{i}": (i, y) for chord, y in (("L", 0), ("U", 1)) for i in range(panels + 1)}
    bars = [(f"{a}{i}", f"{b}{i + 1}") for i in range(panels) for a, b in itertools.product("LU", repeat=2)]
    bars += [(f"L{i}", f"U{i}") for i in range(1, panels + 1)]
    variables = {f"N{k}": mcsim.LogNormal(mean=10, cov=0.1) for k in range(len(bars))}
    variables |= {f"P{i}": mcsim.Gumbel(mean=0.9, cov=0.3) for i in range(panels + 1)}
    return mcsim.Frame(
        variables=variables,
        nodes=nodes,
        supports={"L0": "pinned", "U0": "pinned"} | {f"L{i}": "roller" for i in (*range(10, panels, 10), panels)},
        members=[Member(bar, tension=f"N{k}", compression=f"N{k}") for k, bar in enumerate(bars)],
        loads=[Load(node=f"U{i}", fy=f"-P{i}") for i in range(panels + 1)],
    )


def girder(spans: int, loads: list[Load], limit: str = "collapse") -> mcsim.Frame:
    supports = ["fixed", *["roller"] * (spans - 1), "fixed"]
    return builders.beam([1] * spans, supports, loads, limit, STRENGTH | SCALE, mp="R")


def loads(n: int) -> mcsim.Frame:
    return girder(20, [Load(member=(i % 20, i % 20 + 1), qy=f"-B * {200 / (n + i / n)}") for i in range(n)])


def varying_loads(n: int) -> mcsim.Frame:
    return girder(n, [Load(member=(i, i + 1), qy="-9 * B", varies=(0, 1)) for i in range(n)], "shakedown")


def moving_load(n: int) -> mcsim.Frame:
    return girder(n, [Load(along=range(n + 1), fy="-5 * B")])


def gaussian_life(n: int, paths: int = 0) -> mcsim.Exceedance:
    return mcsim.Exceedance(
        f"{math.sqrt(2 * math.log(n)) + 1} * R - X", STRENGTH, {"X": WAVES}, duration=n, paths=paths
    )


def spectrum(n: int) -> mcsim.Exceedance:
    hz = np.linspace(0, 1, n)
    waves = mcsim.GaussianProcess(std=1, spectrum=mcsim.Spectrum(hz=hz, density=hz**2 * np.exp(-10 * hz)))
    return mcsim.Exceedance("5 * R - X", STRENGTH, {"X": waves}, duration=600)


def processes(n: int) -> mcsim.Exceedance:
    kinds = (WAVES, mcsim.Renewal(rate=1, intensity=mcsim.Normal(0, 1)))
    given = {f"X{i}": kinds[i % 2] for i in range(n)}
    return mcsim.Exceedance(f"{5 * math.sqrt(n)} * R - ({' + '.join(given)})", STRENGTH, given, duration=20)


def pulses(n: int) -> mcsim.Exceedance:
    storms = mcsim.Pulses(rate=1, intensity=mcsim.Exponential(scale=1), duration=0.1)
    return mcsim.Exceedance(f"{math.log(n) + 8} * R - X", STRENGTH, {"X": storms}, duration=n)


def crowd(n: int) -> mcsim.Exceedance:
    """So many pulses act at once."""
    people = mcsim.Pulses(rate=n, intensity=mcsim.Normal(1, 0.2), duration=1)
    return mcsim.Exceedance(f"{n + 5 * math.sqrt(n)} - X", {}, {"X": people}, duration=2)


def influence(n: int) -> mcsim.Exceedance:
    x = np.linspace(0, 30, n)
    lorries = mcsim.Traffic(rate=0.01, weight=mcsim.Normal(1, 0.2), influence={"x": x, "y": np.sin(np.pi * x / 30)})
    return mcsim.Exceedance("6 * R - X", STRENGTH, {"X": lorries}, duration=1e4)


def noise(n: int) -> dict[str, mcsim.Record]:
    return {"X": mcsim.Record(values=np.random.default_rng(1).standard_normal(n), step=1)}


def record(n: int) -> mcsim.Exceedance:
    return mcsim.Exceedance(f"{math.sqrt(2 * math.log(n)) + 2} * R - X", STRENGTH, noise(n), duration=n - 1)


def switches(n: int) -> mcsim.Exceedance:
    steps = " + ".join(f"where(t > {i + 0.5}, {(-1) ** i}, 0)" for i in range(n))
    return mcsim.Exceedance(f"6 * R - X - ({steps})", STRENGTH, {"X": WAVES}, duration=n)


def table(n: int) -> dict:
    ranges = np.geomspace(300, 10, n)
    return {"ranges": ranges, "cycles": 1e12 / ranges**3 * (1 + (40 / ranges) ** 2)}


def sn_table(n: int) -> mcsim.Fatigue:
    return mcsim.Fatigue(variables=SCALE, ranges="50 * B", cycles=2e6, curve=table(n))


def sn_table_law(n: int) -> mcsim.Fatigue:
    return mcsim.Fatigue(variables=SCALE, ranges=mcsim.Weibull(shape=1, scale="8 * B"), cycles=1e8, curve=table(n))


def sn_table_history(n: int) -> mcsim.Fatigue:
    given = {"stress": "15 * B * X", "processes": {"X": WAVES}, "duration": 1e3}
    return mcsim.Fatigue(variables=SCALE, **given, curve=table(n), critical_damage=3e-4)


def histogram(n: int) -> mcsim.Fatigue:
    ranges = np.linspace(1, 100, n)
    return mcsim.Fatigue(
        variables=SCALE | STRENGTH, ranges=ranges, cycles=np.full(n, 3e6 / n), curve=CURVE | {"k": "1e12 * R"}
    )


def blocks(n: int, curve: dict = CURVE) -> mcsim.Fatigue:
    """Each is random in its own way."""
    ranges = [f"{100 * (i + 1) / n} * B + R" for i in range(n)]
    return mcsim.Fatigue(variables=SCALE | STRENGTH, ranges=ranges, cycles=[1e6 / n] * n, curve=curve)


def fatigue_record(n: int, stress: str = "15 * B * X") -> mcsim.Fatigue:
    return mcsim.Fatigue(variables=SCALE, stress=stress, processes=noise(n), repeats=1e7 / n, curve=CURVE)


def fatigue_life(n: int, route: str) -> mcsim.Fatigue:
    given = {"stress": "15 * B * X", "processes": {"X": WAVES}, "duration": n, "route": route}
    return mcsim.Fatigue(variables=SCALE, **given, curve=CURVE, critical_damage=n * 1e-7)


def two_sines(n: int) -> mcsim.Fatigue:
    stress = "20 * B * (sin(t) + sin(sqrt(2) * t))"
    return mcsim.Fatigue(variables=SCALE, stress=stress, duration=n, curve=CURVE, critical_damage=n * 1e-7)


def details(n: int) -> mcsim.Fatigue:
    given = {"details": n, "independent": ["B", "R"], "critical_damage": "R"}
    return mcsim.Fatigue(variables=SCALE | STRENGTH, ranges="20 * B", cycles=2e6, curve=CURVE, **given)


def geometry(n: int) -> mcsim.CrackGrowth:
    """A table of n steps."""
    factor = "1 + " + " + ".join(f"where(a > {0.5 + 19 * (i + 1) / n}, {0.3 / n}, 0)" for i in range(n))
    given = {"initial": 0.5, "critical": 20, "geometry": factor, "paris": {"c": 2e-13, "m": 3}}
    return mcsim.CrackGrowth(variables=SCALE, ranges="50 * B", cycles=2e6, **given)


def rainflow(n: int) -> None:
    mcsim.rainflow(np.random.default_rng(1).standard_normal(n)).damage(mcsim.SNCurve(**CURVE))


CASES: dict[str, tuple[Callable[[int], object], tuple[int, ...]]] = {
    "building": (lambda n: building(n, 10, line_loads=True), (42, 504)),
    "building_point_loads": (lambda n: building(n, 10, line_loads=False), (62, 496)),
    "tower": (lambda n: building(n, 12, line_loads=True), (1000, 1025)),
    "beam": (beam, (5, 50, 500, 1000)),
    "truss": (truss, (50, 500, 1000)),
    "loads": (loads, (20, 200, 5000, 5001)),
    "varying_loads": (varying_loads, (5, 50, 200, 1000)),
    "moving_load": (moving_load, (3, 30, 60, 100)),
    "gaussian_life": (gaussian_life, (10**3, 10**4, 10**6, 10**8, 10**9)),
    "paths": (lambda n: gaussian_life(10**5, n), (3, 30, 100, 101)),
    "spectrum": (spectrum, (100, 1000, 10**6, 5_000_001)),
    "processes": (processes, (3, 30, 200, 201)),
    "pulses": (pulses, (100, 1000, 10**8, 10**9)),
    "crowd": (crowd, (10, 100, 40_000, 60_000)),
    "influence": (influence, (30, 300, 10_000)),
    "record": (record, (10**4, 10**5, 10**7)),
    "switches": (switches, (5, 50, 500)),
    "sn_table": (sn_table, (10, 100, 20_000)),
    "sn_table_law": (sn_table_law, (10, 100, 20_000)),
    "sn_table_history": (sn_table_history, (10, 100, 20_000)),
    "histogram": (histogram, (100, 1000, 10**6)),
    "blocks": (blocks, (10, 100, 1000, 1001)),
    "blocks_on_table": (lambda n: blocks(n, table(n)), (10, 100, 1000)),
    "fatigue_record": (fatigue_record, (10**4, 10**5, 10**7)),
    "recounted_record": (lambda n: fatigue_record(n, "15 * abs(X + B)"), (10**4, 10**5, 10**6, 10**7)),
    "fatigue_moments": (lambda n: fatigue_life(n, "auto"), (10**8, 10**12)),
    "fatigue_histories": (lambda n: fatigue_life(n, "histories"), (10**3, 10**4, 10**8, 10**9)),
    "two_sines": (two_sines, (10**3, 10**4, 10**7, 10**9)),
    "details": (details, (100, 1000, 10**9)),
    "geometry": (geometry, (5, 50, 500)),
    "rainflow": (rainflow, (10**5, 10**6, 10**7)),
}
