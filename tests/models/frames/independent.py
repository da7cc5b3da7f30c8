"""Independent answers for frames given as numbers: stiffness-method elastic forces, and linear programs in HiGHS.

A frame is a dict like a model file's [frame] table, with nodal loads only. Nothing here comes from mcsim.
"""

import itertools

import numpy as np
from scipy.optimize import linprog

HELD = {"fixed": (0, 1, 2), "pinned": (0, 1), "roller": (1,)}


def _both_ends(value):
    return list(value) if isinstance(value, list | tuple) else [value, value]


class Program:
    """Unknowns by member: tension, and the anticlockwise moments on its two ends."""

    def __init__(self, frame):
        self.frame = frame
        self.index = {name: 3 * i for i, name in enumerate(frame["nodes"])}
        matrix = np.zeros((3 * len(self.index), 3 * len(frame["members"])))
        self.lengths = []
        for i, member in enumerate(frame["members"]):
            a, b = (self.index[name] for name in member["nodes"])
            dx, dy = np.subtract(*(frame["nodes"][name] for name in member["nodes"][::-1]))
            self.lengths.append(length := np.hypot(dx, dy))
            matrix[[a, a + 1, b, b + 1], 3 * i] = np.array([-dx, -dy, dx, dy]) / length
            for end, node in enumerate((a, b)):
                if "mp" in member and member["nodes"][end] not in member.get("pinned", ()):
                    matrix[[a, a + 1, b, b + 1], 3 * i + 1 + end] = np.array([-dy, dx, dy, -dx]) / length**2
                    matrix[node + 2, 3 * i + 1 + end] = 1
        self.free = matrix.any(axis=1)
        for name, kind in frame["supports"].items():
            self.free[np.add(self.index[name], HELD[kind])] = False
        self.matrix = matrix[self.free]

    def limits(self, value=float):
        """Lower and upper limits of the unknowns. `value` turns an entry of the table into a number."""
        limits = []
        for member in self.frame["members"]:
            axial = "tension" in member
            limits.append((-value(member["compression"]), value(member["tension"])) if axial else (-np.inf, np.inf))
            first, second = (tuple(self.frame["nodes"][name]) for name in member["nodes"])
            for end in (0, 1):
                if "mp" not in member or member["nodes"][end] in member.get("pinned", ()):
                    limits.append((-np.inf, np.inf))
                    continue
                sagging = value(_both_ends(member["mp"])[end])
                hogging = value(_both_ends(member.get("mp_hogging", member["mp"]))[end])
                anticlockwise_sags = (end == 1) == (first < second)
                limits.append((-hogging, sagging) if anticlockwise_sags else (-sagging, hogging))
        return np.array(limits).T

    def vector(self, load, value=float):
        vector = np.zeros(len(self.free))
        vector[self.index[load["node"]] + np.arange(3)] = [value(load.get(key, 0)) for key in ("fx", "fy", "mz")]
        return vector[self.free]

    def _states(self):
        return [[factor * self.vector(load) for factor in set(load.get("varies", [1]))] for load in self.frame["loads"]]

    def _maximise(self, **constraints):
        result = linprog(np.append(np.zeros(self.matrix.shape[1]), -1), **constraints)
        assert result.status in (0, 3), result.message
        return np.inf if result.status == 3 else -result.fun

    def collapse(self):
        """The least factor over every corner of the load domain."""
        bounds = [*self.limits().T, (0, None)]
        return min(
            self._maximise(A_eq=np.column_stack([self.matrix, -sum(loads)]), b_eq=0 * loads[0], bounds=bounds)
            for loads in itertools.product(*self._states())
        )

    def _envelope(self):
        """Every member needs `ea`, and every beam `ei`."""
        stiffness = np.zeros((self.matrix.shape[1],) * 2)
        for i, (member, length) in enumerate(zip(self.frame["members"], self.lengths, strict=True)):
            stiffness[3 * i, 3 * i] = member["ea"] / length
            rigid = [name not in member.get("pinned", ()) for name in member["nodes"]]
            bending = np.array([[4, 2], [2, 4]]) if all(rigid) else 3 * np.diag(rigid)
            stiffness[3 * i + 1 : 3 * i + 3, 3 * i + 1 : 3 * i + 3] = member.get("ei", 0) / length * bending
        response = stiffness @ self.matrix.T @ np.linalg.inv(self.matrix @ stiffness @ self.matrix.T)
        forces = [np.array(states) @ response.T for states in self._states()]
        return sum(each.min(axis=0) for each in forces), sum(each.max(axis=0) for each in forces)

    def first_yield(self):
        (least, most), (lower, upper) = self._envelope(), self.limits()
        pushed, pulled = most > 1e-9, least < -1e-9
        return min([np.inf, *(upper[pushed] / most[pushed]), *(lower[pulled] / least[pulled])])

    def shakedown(self):
        (least, most), (lower, upper) = self._envelope(), self.limits()
        limited, identity = np.isfinite(upper), np.eye(len(upper))
        rows = [np.column_stack([identity, most])[limited], -np.column_stack([identity, least])[limited]]
        return self._maximise(
            A_ub=np.vstack(rows),
            b_ub=np.append(upper[limited], -lower[limited]),
            A_eq=np.column_stack([self.matrix, np.zeros(len(self.matrix))]),
            b_eq=np.zeros(len(self.matrix)),
            bounds=[(None, None)] * len(upper) + [(0, None)],
        )


def irregular_frame(rng, *, degenerate=False, varying=0):
    """A stable frame with sloping members, pins, braces and strengths by end and sense.

    A degenerate one is a regular grid whose strengths and loads are small whole numbers, zero among them.
    """

    def strength():
        return float(rng.choice([0, 1, 1, 1, 1, 1, 1, 2, 2, 2])) if degenerate else rng.uniform(0.5, 4)

    def force():
        return float(rng.choice([-1, 1])) if degenerate else rng.normal()

    def member(a, b, **properties):
        return {"nodes": [a, b][:: rng.choice([1, -1])], "ea": rng.uniform(20, 200), **properties}

    def beam(a, b, may_pin=False):
        properties = {"mp": strength() if rng.random() < 0.5 else [strength(), strength()], "ei": rng.uniform(1, 5)}
        if rng.random() < 0.3:
            properties["mp_hogging"] = [strength(), strength()]
        if rng.random() < 0.15:
            properties |= {"tension": 3 * strength(), "compression": 3 * strength()}
        if may_pin and rng.random() < 0.2:
            properties["pinned"] = [a]
        return member(a, b, **properties)

    storeys, bays, jitter = rng.integers(1, 5), rng.integers(1, 4), 0 if degenerate else 0.4
    nodes, members, supports = {}, [], {}
    for s, b in itertools.product(range(storeys + 1), range(bays + 1)):
        nodes[here := f"N{s}{b}"] = list(np.array([4.0 * b, 2.0 * s]) + jitter * rng.uniform(-1, 1, 2))
        if s == 0:
            supports[here] = str(rng.choice(["fixed", "fixed", "pinned", "roller"])) if b else "fixed"
            continue
        members.append(beam(f"N{s - 1}{b}", here))
        if b:
            left, middle = f"N{s}{b - 1}", f"M{s}{b}"
            nodes[middle] = list(np.add(nodes[left], nodes[here]) / 2 + jitter * rng.uniform(-1, 1, 2))
            members += [beam(left, middle, may_pin=True), beam(middle, here)]
            if rng.random() < 0.3:
                members.append(member(f"N{s - 1}{b - 1}", here, tension=strength(), compression=rng.choice([0, 0.5])))
    loaded = [name for name in nodes if name not in supports]
    loads = [{"node": str(name), "fx": force(), "fy": force()} for name in rng.choice(loaded, 2 + storeys * bays)]
    loads.append({"node": str(rng.choice(loaded)), "mz": force()})
    for load in loads[:varying]:
        load["varies"] = [float(rng.choice([-1, 0, 0.5])), 1.0]
    return {"nodes": nodes, "members": members, "supports": supports, "loads": loads}
