"""The perspective bound for a quadratic program, by an active-set method on its Gram matrix.

This is the bound of `general.py`, with linear algebra in place of fits. Write the objective as
`z @ Q @ z / 2 + g @ z + c + ridge @ z**2`, with `Q` semidefinite. Any point `z` and multipliers `y`
put a plane with the slopes `s = Q z + g + C.T @ y` under its first part, and give the bound

    c - z @ Q @ z / 2 + y @ h - sum(gain, over the chosen and the `room` best open columns),    (1)

    gain[j] = -min(s[j] * u + ridge[j] * u**2 for u within its bounds).

That holds however `z` was found. The best one minimises the perspective relaxation, which has
`ridge * z**2 / t` in place of the ridge, for indicators `0 <= t <= 1` with `sum(t) <= room`. The
best `t` is in proportion to `sqrt(ridge) * abs(z)`, up to 1. The *fractional* columns, with
`t < 1`, then share the `places` that the others leave, and together cost

    (sqrt(ridge) @ abs(z))**2 / places.                                                        (2)

With fixed costs, the room may not be used up. Then `t` is `sqrt(ridge / cost) * abs(z)`, up to 1,
and a fractional column costs `2 * sqrt(ridge * cost) * abs(z)`. Each gain is net of its cost, and
of the program's own l1 term. Only the rules' main count is kept; branching sees to the others.

So for given signs, fractional columns and active constraints, the minimum takes one linear system.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv

from grasp_cvx._arrays import Floats, Indices, Mask
from grasp_cvx._search.proof.bound import Bound
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search
from grasp_cvx._tolerances import ROUNDING, TARGET
from grasp_cvx._types import Program

MOST_STEPS = 40  # of the active-set method
BOLD_STEPS = 4  # in which all columns that gain are released; later only the best, against cycling
SOFT = 1e-10  # a constraint gives by this times its multiplier, so that every system is regular
CALLS, ENTRY = 110.0, 2e-3  # the work of a step, and for each entry of the matrix


class ActiveSet(NamedTuple):
    """A point, and the guess at the active set."""

    z: Floats
    sign: Floats  # of each column that is in use, or about to be; else 0
    is_free: Mask  # the columns that are not held at zero or at a bound
    is_active: Mask  # of the constraints


class NodeColumns(NamedTuple):
    """One node of the proof, column by column."""

    is_open: Mask  # and in the main count
    is_undecided: Mask  # open, in that count or not
    room: int
    lower: Floats  # both are zero in the excluded columns
    upper: Floats


class Indicators(NamedTuple):
    """The best `t` for one point."""

    is_fractional: Mask
    places: float  # that the fractional columns share; infinite if there is room to spare
    level: Floats | float  # the `sqrt(ridge) * abs(z)` at which `t` reaches 1


class Perspective:
    """The bound for groups of one column each. `rounding` covers the Gram matrix's rounding."""

    def __init__(self, search: Search, program: Program, rounding: float) -> None:
        self.search, self.program, self.rules = search, program, search.rules
        self.column = search.groups.first_columns(np.arange(search.groups.count))  # by group
        self.Q = program.H - 2 * np.diag(program.ridge)
        self.constant = program.c - rounding
        self.costs = np.append(self.rules.fixed_costs, 0)[search.groups.labels]  # by column
        self.root_ridge = np.sqrt(program.ridge)
        self.all_columns = np.arange(len(program.g))

    def bound(
        self, chosen: Support, is_open: Mask, parent: ActiveSet | None, cutoff: float
    ) -> Bound:
        node = self._node(chosen, is_open)
        state, value = self._first_state(parent, node), -np.inf
        for steps in range(MOST_STEPS):
            self.search.work.add(CALLS + ENTRY * self.Q.size)
            t = self._indicators(state, node)
            z, y = self._minimizer(state, t)
            value = max(value, self._certified(z, y, node))
            if value >= cutoff:
                return Bound(value)
            last, state = state, self._held(state._replace(z=z), y, t, node)
            if steps < BOLD_STEPS or np.array_equal(state.is_free, last.is_free):
                slope = self.Q @ z + self.program.g + y @ self.program.C
                state = self._released(state, slope, node, 0.0 if steps < BOLD_STEPS else 0.999)
            is_same = all((a == b).all() for a, b in zip(state[1:], last[1:], strict=True))
            if is_same and (self._indicators(state, node).is_fractional == t.is_fractional).all():
                break
        return self._result(value, state, chosen, node)

    def _node(self, chosen: Support, is_open_group: Mask) -> NodeColumns:
        rules, (is_counted, most) = self.rules, self.rules.main_count
        is_open, is_undecided = np.zeros((2, len(self.all_columns)), bool)
        is_open[self.column], is_undecided[self.column] = is_open_group & is_counted, is_open_group
        is_left = is_undecided.copy()
        taken = is_counted[rules.groups_of(chosen)].sum()
        room = min(rules.room(chosen, is_open_group), most - taken)
        is_left[self.column[rules.groups_of(chosen)]] = is_left[rules.groups.free] = True
        box = rules.box(self.all_columns, chosen)
        lower, upper = (np.where(is_left, side * self.program.scale, 0) for side in box)
        return NodeColumns(is_open, is_undecided, int(room), lower, upper)

    def _first_state(self, parent: ActiveSet | None, node: NodeColumns) -> ActiveSet:
        """The parent's, or the best point's, moved within the node's bounds."""
        if parent is None:
            assert self.search.incumbent is not None
            z = self.search.incumbent.on(self.all_columns) * self.program.scale
            parent = ActiveSet(z, np.sign(z), z != 0, self.program.is_equality)
        z = parent.z.clip(node.lower, node.upper)
        is_same = z == parent.z
        sign = np.where(is_same, parent.sign, np.sign(z))
        return ActiveSet(z, sign, parent.is_free & is_same, parent.is_active)

    def _indicators(self, state: ActiveSet, node: NodeColumns) -> Indicators:
        """If the smallest columns share `k` places, the right `k` gives the least `level`."""
        used: Indices = (node.is_open & (state.sign != 0)).nonzero()[0]
        is_fractional = np.zeros(len(state.z), bool)
        room = node.room
        sizes = self.root_ridge[used] * np.abs(state.z[used])
        if self.rules.has_fixed_costs:
            level = np.sqrt(self.costs)
            if np.fmin(sizes / level[used], 1).sum() < room:
                is_fractional[used] = sizes < level[used]
                return Indicators(is_fractional, np.inf, level)
        if len(used) < room or not room:
            return Indicators(is_fractional, np.inf, 0.0)
        order = sizes.argsort()
        levels = sizes[order].cumsum()[-room:] / np.arange(1, room + 1)
        places = int(levels.argmin()) + 1
        is_fractional[used[order[: len(used) - room + places]]] = len(used) > room
        return Indicators(is_fractional, places, float(levels[places - 1]))

    def _minimizer(self, state: ActiveSet, t: Indicators) -> tuple[Floats, Floats]:
        """`z` and `y` from the KKT system in the free columns, with the active constraints.

        With `a = sign * sqrt(ridge)` in the fractional columns, (2) is `(a @ z)**2 / places`.
        """
        program = self.program
        free, active = state.is_free.nonzero()[0], state.is_active.nonzero()[0]
        z = state.z * ~state.is_free
        y = np.zeros(len(program.h))
        k = len(free)
        if not k + len(active):
            return z, y
        a, Q, C = t.is_fractional * state.sign * self.root_ridge, self.Q[free], program.C[active]
        b = 2 / t.places * a[free]
        system = np.zeros((k + len(active),) * 2)
        system[:k, :k] = Q[:, free] + b[:, None] * a[free]
        system[k:, :k] = C[:, free]
        system[:k, k:] = system[k:, :k].T
        diagonal = system.reshape(-1)[:: len(system) + 1]
        diagonal[:k] += 2 * (program.ridge * ~t.is_fractional)[free]
        diagonal[k:] = -SOFT
        slope = program.g + state.sign * program.l1 + (2 * t.level * a if t.places == np.inf else 0)
        right = np.concatenate([Q @ z + slope[free] + b * (a @ z), C @ z + program.h[active]])
        solution = dgesv(system, -right)[2]
        z[free], y[active] = solution[:k], solution[k:]
        return z, y

    def _certified(self, z: Floats, y: Floats, node: NodeColumns) -> float:
        """(1), less what rounding may have added. The data have entries of at most about one."""
        program, ridge = self.program, self.program.ridge
        y = np.where(program.is_equality, y, np.maximum(y, 0))
        Qz = self.Q @ z
        s = Qz + program.g + y @ program.C
        beyond_l1 = s - np.minimum(np.maximum(s, -program.l1), program.l1)
        u = np.minimum(np.maximum(-beyond_l1 / (2 * ridge), node.lower), node.upper)
        gains = -u * (s + ridge * u) - program.l1 * np.abs(u)
        gains = np.where(node.is_undecided, np.maximum(gains - self.costs, 0), gains)
        gain = gains @ ~node.is_open + np.sort(gains[node.is_open])[::-1][: node.room].sum()
        z_sum, y_sum, u_sum = (np.abs(vector).sum() for vector in (z, y, u))
        size = (z_sum + y_sum) * (z_sum + u_sum) + np.abs(y) @ np.abs(program.h)
        return float(self.constant - z @ Qz / 2 + y @ program.h - gain - ROUNDING * size)

    def _held(self, state: ActiveSet, y: Floats, t: Indicators, node: NodeColumns) -> ActiveSet:
        """Hold the columns that have passed a bound, or changed sign while fractional.

        Violated constraints become active, and those with a negative multiplier inactive.
        """
        program = self.program
        has_crossed_zero = (t.is_fractional | (program.l1 > 0)) & (state.sign * state.z < 0)
        z = np.minimum(np.maximum(state.z, node.lower), node.upper) * ~has_crossed_zero
        is_violated = program.C @ state.z + program.h > TARGET * np.abs(program.h)
        is_active = program.is_equality | np.where(state.is_active, y > 0, is_violated)
        return ActiveSet(z, np.sign(z), state.is_free & (z == state.z), is_active)

    def _released(
        self, state: ActiveSet, slope: Floats, node: NodeColumns, share: float
    ) -> ActiveSet:
        """Free the held columns along which the relaxation falls by this share of the most."""
        z, level = state.z, self._indicators(state, node).level
        # The slope of the perspective term in `abs(z)`, which has a kink at zero.
        rise = 2 * self.root_ridge * np.maximum(level * node.is_open, self.root_ridge * np.abs(z))
        rise += self.program.l1
        is_up = np.where(z == 0, slope < 0, slope + state.sign * rise < 0)
        fall = np.where(z == 0, np.abs(slope) - rise, np.abs(slope + state.sign * rise))
        fall *= np.where(is_up, z < node.upper, z > node.lower) & ~state.is_free
        is_released = fall > max(TARGET * np.abs(slope).max(), share * fall.max())
        sign = np.where(is_released & (z == 0), 2.0 * is_up - 1, state.sign)
        return ActiveSet(z, sign, state.is_free | is_released, state.is_active)

    def _result(self, value: float, state: ActiveSet, chosen: Support, node: NodeColumns) -> Bound:
        """Branch on the largest open column; and offer the support, if the rules allow it."""
        sizes = (np.abs(state.z) * node.is_undecided)[self.column]
        used = sizes.nonzero()[0]
        support = None
        if self.rules.allows([*chosen, *used]):
            is_negative = self.rules.is_negative(self.column[used], state.z[self.column[used]])
            support = chosen | set((used + len(sizes) * is_negative).tolist())
        counted = sizes * node.is_open[self.column]
        branch = int((counted if counted.any() else sizes).argmax()) if len(used) else None
        return Bound(value, state, 2 * len(sizes), branch, support=support)
