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
from grasp_cvx._search.proof.bound import Bound, Completions
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search
from grasp_cvx._types import Program

MOST_COMPLETIONS = 20  # that may beat the cutoff; for more, branching is cheaper than their fits
CALLS, ENTRY = 40.0, 3e-3  # the work of a node, and for each entry of its matrix


class Minimum(NamedTuple):
    """The minimum over the columns that are left, which is a bound, and its `K` and `x`."""

    K: Floats
    x: Floats
    value: float
    is_left: Mask  # by group: chosen or open


class Elimination:
    """The bound for groups of one column each. `rounding` covers all rounding errors."""

    def __init__(self, search: Search, program: Program, rounding: float) -> None:
        self.search, self.program, groups = search, program, search.groups
        self.column = groups.first_columns(np.arange(groups.count))
        K = cho_solve(cho_factor(program.H), np.eye(len(program.g)))
        x, self.constant = -K @ program.g, program.c - rounding
        value = self.constant + float(program.g @ x) / 2
        own = np.ix_(self.column, self.column)
        self.root = Minimum(K[own], x[self.column], value, np.ones(groups.count, bool))

    def bound(self, chosen: Support, is_open: Mask, parent: Minimum | None, cutoff: float) -> Bound:
        is_left = is_open.copy()
        room = self.search.rules.room(chosen, is_open)
        is_left[list(chosen)] = True
        state = self._dropped(parent or self.root, is_left)
        candidates = is_open.nonzero()[0]
        costs = state.x[candidates] ** 2 / (2 * state.K.diagonal()[candidates])
        order = costs.argsort()
        value = state.value + self._least_rise(costs[order], candidates[order], room)
        if value >= cutoff:
            return Bound(value)
        is_last = room <= 2 and not self.search.rules.has_fixed_costs
        completions = self._completions(chosen, candidates, room, cutoff) if is_last else None
        costliest = int(candidates[order[-1]])
        without = state.value + costs[order[-1]]
        return Bound(value, state, state.K.size // 2, costliest, without, None, completions)

    def _least_rise(self, costs: Floats, groups: Indices, room: int) -> float:
        """The least rise in the value, for ascending `costs` of dropping these groups.

        If the `k` costliest stay, their fixed costs are due, and the next one must go.
        """
        if not self.search.rules.has_fixed_costs:
            return float(costs[-room - 1]) if room < len(costs) else 0.0
        fixed_costs = np.append(0, self.search.rules.fixed_costs[groups[::-1]].cumsum())
        return float((fixed_costs + np.append(costs[::-1], 0))[: room + 1].min())

    def _dropped(self, state: Minimum, is_left: Mask) -> Minimum:
        """The state with only these groups left."""
        K, x, value, was_left = state
        self.search.work.add(CALLS + ENTRY * K.size)
        for j in (was_left > is_left).nonzero()[0]:
            along = K[j] / K[j, j]
            value += x[j] ** 2 / (2 * K[j, j])
            K, x = K - along[:, None] * K[j], x - along * x[j]
        return Minimum(K, x, value, is_left)

    def _completions(
        self, chosen: Support, candidates: Indices, room: int, cutoff: float
    ) -> Completions | None:
        """The minimum for each way to fill the last one or two places; None if many are low."""
        S, slope, value = self._schur_complement(chosen, candidates)
        gains = _twice_gains_of_pairs(S, slope) if room == 2 else (slope**2 / S.diagonal())[:, None]
        needed = 2 * (value - cutoff)
        most = gains.max()
        if most <= needed:
            return Completions(np.zeros(0), [], value - most / 2)
        first, second = (np.triu(gains > needed) if room == 2 else gains > needed).nonzero()
        if len(first) > MOST_COMPLETIONS:
            return None
        pairs = np.column_stack([first, second if room == 2 else first])
        return Completions(value - gains[first, second] / 2, candidates[pairs].tolist(), cutoff)

    def _schur_complement(
        self, chosen: Support, candidates: Indices
    ) -> tuple[Floats, Floats, float]:
        """The candidates' Hessian and gradient, and the value, with the chosen ones refitted."""
        H, g = self.program.H, self.program.g
        taken = np.append(self.column[list(chosen)], self.search.groups.free)
        others = self.column[candidates]
        S, slope = H[others][:, others], g[others]
        self.search.work.add(2 * CALLS + 4 * ENTRY * S.size)
        if not len(taken):
            return S, slope, self.constant
        rows = H[taken]
        B = np.column_stack([rows[:, others], g[taken]])
        reduced = B.T @ dposv(rows[:, taken], B)[1]
        return S - reduced[:-1, :-1], slope - reduced[-1, :-1], self.constant - reduced[-1, -1] / 2


def _twice_gains_of_pairs(S: Floats, slope: Floats) -> Floats:
    """`slope @ inv(S) @ slope` on each pair of columns; on the diagonal, on each single one."""
    own = S.diagonal()
    first_on_second = S / own[:, None]
    curvature_left = own - first_on_second * S
    np.fill_diagonal(curvature_left, np.inf)
    slope_left = slope - first_on_second * slope[:, None]
    return slope[:, None] ** 2 / own[:, None] + slope_left**2 / curvature_left
