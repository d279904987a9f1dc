"""The perspective bound for a quadratic program, by an active-set method on its Gram matrix.

Write the objective as `q(z) + ridge @ z**2`, with `q` convex. Any point and any multipliers put a
plane with slopes `s` under `q` on the feasible set. What is left is a parabola for each column,

    gain[j] = -min(s[j] * u + ridge[j] * u**2 for u within its bounds),

and only `room` of the open columns may have theirs. That is a bound, however the point was found.

The best plane is that at the minimum of `q(z) + sum(ridge * z**2 / t)`, over shares `t` of at most
one that add up to `room`. The columns with a *part* of a place then cost

    (sqrt(ridge) @ abs(z))**2 / (the room that the others leave).

So for given signs, shares and tight constraints, that minimum takes one linear system.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv

from grasp_cvx._arrays import Floats, Indices, Mask
from grasp_cvx._search.protocol import Program
from grasp_cvx._search.relaxations.bound import Bound
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search
from grasp_cvx._tolerances import ROUNDING, TARGET

MOST_STEPS = 40  # of the active-set method
BOLD_STEPS = 4  # in which all columns that gain are released; later only the best, against cycling
SOFT = 1e-10  # a constraint gives by this times its multiplier, so that every system is regular
CALLS, ENTRY = 110.0, 2e-3  # the work of a step, and for each entry of the matrix


class State(NamedTuple):
    z: Floats
    sign: Floats  # of each column that is in use, or about to be; else 0
    is_moving: Mask  # the columns that no bound holds
    is_tight: Mask  # of the constraints


class Perspective:
    """For groups of one column each. `allowance` covers the rounding errors of the Gram matrix."""

    def __init__(self, search: Search, program: Program, allowance: float) -> None:
        self.search, self.program, self.rules = search, program, search.rules
        self.column = search.groups.table(np.arange(search.groups.count))[:, 0]
        self.Q, self.constant = program.H - 2 * np.diag(program.ridge), program.c - allowance
        self.root_ridge, self.everything = np.sqrt(program.ridge), np.arange(len(program.g))

    def bound(self, chosen: Support, open_: Mask, parent: State | None, cutoff: float) -> Bound:
        room, is_open = self.rules.sparsity - len(chosen), np.zeros(len(self.everything), bool)
        is_open[self.column] = open_
        lower, upper = self._box(chosen, is_open)
        state, value = self._first_state(parent, lower, upper), -np.inf
        for steps in range(MOST_STEPS):
            self.search.oracle.spend(CALLS + ENTRY * self.Q.size)
            is_part, places, _ = self._shares(state, is_open, room)
            z, y = self._minimizer(state, is_part, places)
            slope = self.Q @ z + self.program.g + y @ self.program.C
            value = max(value, self._certified(z, y, is_open, room, lower, upper))
            if value >= cutoff:
                return Bound(value)
            last = state
            state = self._held(state._replace(z=z), y, is_part, lower, upper)
            if steps < BOLD_STEPS or np.array_equal(state.is_moving, last.is_moving):
                state = self._released(
                    state, slope, is_open, room, lower, upper, steps < BOLD_STEPS
                )
            is_same = all((a == b).all() for a, b in zip(state[1:], last[1:], strict=True))
            if is_same and (self._shares(state, is_open, room)[0] == is_part).all():
                break
        return self._bound(value, state, chosen, is_open)

    def _box(self, chosen: Support, is_open: Mask) -> tuple[Floats, Floats]:
        is_left = is_open.copy()
        is_left[self.column[self.rules.groups_of(chosen)]] = is_left[self.rules.groups.free] = True
        lower, upper = self.rules.box(self.everything, chosen)
        return np.where(is_left, lower * self.program.scale, 0), np.where(
            is_left, upper * self.program.scale, 0
        )

    def _first_state(self, parent: State | None, lower: Floats, upper: Floats) -> State:
        if parent is None:
            assert self.search.best is not None
            z = self.search.best.on(self.everything) * self.program.scale
            parent = State(z, np.sign(z), z != 0, self.program.is_equality)
        z = parent.z.clip(lower, upper)
        is_same = z == parent.z
        return State(
            z,
            np.where(is_same, parent.sign, np.sign(z)),
            parent.is_moving & is_same,
            parent.is_tight,
        )

    def _shares(self, state: State, is_open: Mask, room: int) -> tuple[Mask, int, float]:
        """The columns with a part of a place, the places that they share, and the size that fills
        one place. Shares are in proportion to `sqrt(ridge) * abs(z)`."""
        used: Indices = (is_open & (state.sign != 0)).nonzero()[0]
        is_part = np.zeros(len(is_open), bool)
        if len(used) < room:
            return is_part, 1, 0.0
        sizes = self.root_ridge[used] * np.abs(state.z[used])
        order = sizes.argsort()
        levels = sizes[order].cumsum()[-room:] / np.arange(1, room + 1)
        places = int(levels.argmin()) + 1
        is_part[used[order[: len(used) - room + places]]] = len(used) > room
        return is_part, places, float(levels[places - 1])

    def _minimizer(self, state: State, is_part: Mask, places: int) -> tuple[Floats, Floats]:
        """Of the moving columns, with the tight constraints as equalities; and its multipliers."""
        _, g, _, C, h, *_ = self.program
        moving, tight = state.is_moving.nonzero()[0], state.is_tight.nonzero()[0]
        z, y, k = state.z * ~state.is_moving, np.zeros(len(h)), len(moving)
        if not k + len(tight):
            return z, y
        a, rows, E = is_part * state.sign * self.root_ridge, self.Q[moving], C[tight]
        pull = 2 / places * a[moving]
        system = np.zeros((k + len(tight),) * 2)
        system[:k, :k] = rows[:, moving] + pull[:, None] * a[moving]
        system[k:, :k] = E[:, moving]
        system[:k, k:] = system[k:, :k].T
        diagonal = system.reshape(-1)[:: len(system) + 1]
        diagonal[:k] += 2 * (self.program.ridge * ~is_part)[moving]
        diagonal[k:] = -SOFT
        right = np.concatenate([rows @ z + g[moving] + pull * (a @ z), E @ z + h[tight]])
        solution = dgesv(system, -right)[2]
        z[moving], y[tight] = solution[:k], solution[k:]
        return z, y

    def _certified(
        self, z: Floats, y: Floats, is_open: Mask, room: int, lower: Floats, upper: Floats
    ) -> float:
        _, g, _, C, h, is_equality, _, ridge, *_ = self.program
        y, Qz = np.where(is_equality, y, np.maximum(y, 0)), self.Q @ z
        slope = Qz + g + y @ C
        u = np.minimum(np.maximum(-slope / (2 * ridge), lower), upper)
        gains = -u * (slope + ridge * u)
        gain = gains @ ~is_open + np.sort(gains[is_open])[-room:].sum()
        length, price = np.abs(z).sum(), np.abs(y)
        size = (length + price.sum()) * (length + np.abs(u).sum()) + price @ np.abs(h)
        return float(self.constant - z @ Qz / 2 + y @ h - gain - ROUNDING * size)

    def _held(self, state: State, y: Floats, is_part: Mask, lower: Floats, upper: Floats) -> State:
        """Hold the columns that have passed a bound, or zero with a part of a place."""
        _, _, _, C, h, is_equality, *_ = self.program
        z = np.minimum(np.maximum(state.z, lower), upper) * ~(is_part & (state.sign * state.z < 0))
        is_missed = C @ state.z + h > TARGET * np.abs(h)
        is_tight = is_equality | np.where(state.is_tight, y > 0, is_missed)
        return State(z, np.sign(z), state.is_moving & (z == state.z), is_tight)

    def _released(
        self,
        state: State,
        slope: Floats,
        is_open: Mask,
        room: int,
        lower: Floats,
        upper: Floats,
        is_bold: bool,
    ) -> State:
        """Release the held columns along which the relaxed objective falls."""
        z, level = state.z, self._shares(state, is_open, room)[2]
        price = 2 * self.root_ridge * np.maximum(level * is_open, self.root_ridge * np.abs(z))
        is_up = np.where(z == 0, slope < 0, slope + state.sign * price < 0)
        fall = np.where(z == 0, np.abs(slope) - price, np.abs(slope + state.sign * price))
        fall *= np.where(is_up, z < upper, z > lower) & ~state.is_moving
        is_released = fall > max(TARGET * np.abs(slope).max(), 0 if is_bold else fall.max() * 0.999)
        sign = np.where(is_released & (z == 0), 2.0 * is_up - 1, state.sign)
        return State(z, sign, state.is_moving | is_released, state.is_tight)

    def _bound(self, value: float, state: State, chosen: Support, is_open: Mask) -> Bound:
        sizes = (np.abs(state.z) * is_open)[self.column]
        used, support = sizes.nonzero()[0], None
        if self.rules.allows([*chosen, *used]):
            is_negative = self.rules.is_negative(self.column[used], state.z[self.column[used]])
            support = chosen | set((used + len(sizes) * is_negative).tolist())
        branch = int(sizes.argmax()) if len(used) else None
        return Bound(value, state, 2 * len(sizes), branch, support=support)
