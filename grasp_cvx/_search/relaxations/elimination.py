"""The bound for a quadratic, by rank-one updates of its inverse Hessian.

With `K` that inverse and `x` the minimiser on the columns that are left, dropping column `j` costs

    x[j]**2 / (2 K[j, j]),    and leaves    K - outer(K[j], K[j]) / K[j, j].

All but `room` of the open columns must go, so the minimum rises by at least the `room + 1`-th
largest of those costs. Equalities count through the penalty that `H` holds for them. Inequalities
and bounds are left to the fits of the supports that survive.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.lapack import dposv

from grasp_cvx._arrays import Floats, Indices, Mask
from grasp_cvx._search.protocol import Program
from grasp_cvx._search.relaxations.bound import Bound, Completions
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search

MOST_COMPLETIONS = 20  # that may beat the cutoff; for more, branching is cheaper than their fits
CALLS, ENTRY = 40.0, 3e-3  # the work of a node, and for each entry of its matrix


class State(NamedTuple):
    K: Floats
    x: Floats
    value: float
    is_left: Mask  # by group: chosen or open


class Elimination:
    """For groups of one column each. `allowance` covers all rounding errors."""

    def __init__(self, search: Search, program: Program, allowance: float) -> None:
        self.search, self.program, groups = search, program, search.groups
        self.column = groups.table(np.arange(groups.count))[:, 0]
        K = cho_solve(cho_factor(program.H), np.eye(len(program.g)))
        x, self.constant = -K @ program.g, program.c - allowance
        value = self.constant + float(program.g @ x) / 2
        own = np.ix_(self.column, self.column)
        self.root = State(K[own], x[self.column], value, np.ones(groups.count, bool))

    def bound(self, chosen: Support, open_: Mask, parent: State | None, cutoff: float) -> Bound:
        is_left, room = open_.copy(), self.search.rules.sparsity - len(chosen)
        is_left[list(chosen)] = True
        state = self._dropped(parent or self.root, is_left)
        candidates = open_.nonzero()[0]
        costs = state.x[candidates] ** 2 / (2 * state.K.diagonal()[candidates])
        order = costs.argsort()
        value = state.value + self._least_rise(costs[order], candidates[order], room)
        if value >= cutoff:
            return Bound(value)
        is_last = room <= 2 and not self.search.rules.has_fixed_costs
        completions = self._completions(chosen, candidates, room, cutoff) if is_last else None
        dearest, without = int(candidates[order[-1]]), state.value + costs[order[-1]]
        return Bound(value, state, state.K.size // 2, dearest, without, None, completions)

    def _least_rise(self, costs: Floats, groups: Indices, room: int) -> float:
        """If the `k` dearest stay, their fees are due, and the next one's cost. `costs` ascend."""
        if not self.search.rules.has_fixed_costs:
            return float(costs[-room - 1]) if room < len(costs) else 0.0
        fixed_costs = np.append(0, self.search.rules.fixed_costs[groups[::-1]].cumsum())
        return float((fixed_costs + np.append(costs[::-1], 0))[: room + 1].min())

    def _dropped(self, state: State, is_left: Mask) -> State:
        K, x, value, was_left = state
        self.search.oracle.spend(CALLS + ENTRY * K.size)
        for j in (was_left > is_left).nonzero()[0]:
            along = K[j] / K[j, j]
            value += x[j] ** 2 / (2 * K[j, j])
            K, x = K - along[:, None] * K[j], x - along * x[j]
        return State(K, x, value, is_left)

    def _completions(
        self, chosen: Support, candidates: Indices, room: int, cutoff: float
    ) -> Completions | None:
        """Every single column and, if there is room, every pair, by the Schur complement `S`."""
        H, g, taken = self.program.H, self.program.g, self.column[list(chosen)]
        taken, others = np.append(taken, self.search.groups.free), self.column[candidates]
        S, slope, value = H[others][:, others], g[others], self.constant
        self.search.oracle.spend(2 * CALLS + 4 * ENTRY * S.size)
        if len(taken):
            rows = H[taken]
            cross = np.column_stack([rows[:, others], g[taken]])
            reduced = cross.T @ dposv(rows[:, taken], cross)[1]
            S, slope, value = (
                S - reduced[:-1, :-1],
                slope - reduced[-1, :-1],
                value - reduced[-1, -1] / 2,
            )
        own = S.diagonal()
        gains = slope[:, None] ** 2 / own[:, None]
        if room == 2:  # what a second column adds to the first; on the diagonal, nothing
            along = S / own[:, None]
            left = own - along * S
            np.fill_diagonal(left, np.inf)
            gains = gains + (slope - along * slope[:, None]) ** 2 / left
        needed = 2 * (value - cutoff)
        if (most := gains.max()) <= needed:
            return Completions(np.zeros(0), [], value - most / 2)
        first, second = (np.triu(gains > needed) if room == 2 else gains > needed).nonzero()
        if len(first) > MOST_COMPLETIONS:
            return None
        pairs = np.column_stack([first, second if room == 2 else first])
        return Completions(value - gains[first, second] / 2, candidates[pairs].tolist(), cutoff)
