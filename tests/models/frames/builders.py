"""Frames that the tests and the benchmarks share."""

import itertools

import mcsim
from mcsim import Frame, Load, Member


def build(table, **options):
    """The Frame of a dict like a model file's [frame] table."""
    members, loads = [Member(**each) for each in table["members"]], [Load(**each) for each in table["loads"]]
    return Frame(**table | {"members": members, "loads": loads} | options)


def beam(spans, supports, loads, limit="collapse", variables=None, **properties):
    """A continuous beam over nodes 0, 1, ..., with a plastic moment of 1 unless one is given."""
    nodes = {i: (x, 0) for i, x in enumerate(itertools.accumulate(spans, initial=0))}
    members = [Member((i, i + 1), **{"mp": 1} | properties) for i in range(len(spans))]
    held = {i: kind for i, kind in enumerate(supports) if kind}
    return Frame(nodes=nodes, members=members, supports=held, loads=loads, limit=limit, variables=variables or {})


def building(storeys, bays, *, line_loads=False, strength=1.0):
    """A regular frame in which every member's strength and every floor load is a variable of its own."""
    variables = {"H": mcsim.Gumbel(mean=7.5 * (bays + 1), cov=0.3)}
    nodes = {f"N{s}_{b}": (6 * b, 3.5 * s) for s in range(storeys + 1) for b in range(bays + 1)}
    members, loads = [], []
    for s, b in itertools.product(range(1, storeys + 1), range(bays + 1)):
        here, left, middle, at = f"N{s}_{b}", f"N{s}_{b - 1}", f"M{s}_{b}", f"{s}_{b}"
        variables["C" + at] = mcsim.LogNormal(mean=strength * 45 * (storeys - s + 2), cov=0.12)
        members.append(Member((f"N{s - 1}_{b}", here), mp="C" + at))
        if b == 0:
            loads.append(Load(node=here, fx="H"))
            continue
        variables["B" + at] = mcsim.LogNormal(mean=strength * (190 + 10 * (storeys - s)), cov=0.12)
        variables["V" + at] = mcsim.Gumbel(mean=95, cov=0.2)
        if line_loads:
            members.append(Member((left, here), mp="B" + at))
            loads.append(Load(member=(left, here), qy=f"-V{at} / 3"))
        else:
            nodes[middle] = (6 * b - 3, 3.5 * s)
            members += [Member((left, middle), mp="B" + at), Member((middle, here), mp="B" + at)]
            loads.append(Load(node=middle, fy="-V" + at))
    supports = {f"N0_{b}": "fixed" for b in range(bays + 1)}
    return Frame(nodes=nodes, members=members, supports=supports, loads=loads, variables=variables)
