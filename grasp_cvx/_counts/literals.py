"""Choose the literal that stands for each indicator, and give the literals slacks and columns.

That literal is 1 exactly where its group is in the support. Limits, costs and columns refer to it.
If its negation switches entries too, the two groups exclude each other.
"""

from collections.abc import Iterable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, Mask
from grasp_cvx._counts.columns import Entry
from grasp_cvx._counts.plain_bounds import Range
from grasp_cvx._counts.switches import Switches
from grasp_cvx._cvxpy import Rewriter
from grasp_cvx._types import Limits


class Literals:
    """Each indicator is `is_negated + signs * literal`. `limits` and `costs` are in the literals.

    A group is usually in the support only if it has a nonzero. One that `is_explicit` may be there
    with none, since a limit or its column gains from that.
    """

    def __init__(self, switches: Switches, costs: Floats, in_atoms: Mask) -> None:
        """`costs` are those of the indicators. `in_atoms` marks those that need a column."""
        self.switches = switches
        rows = switches.rows
        limits = rows.limits
        self.count = len(costs)
        linked = [literal for literal, group in switches.groups.items() if group]
        self.slacks = self._add_slacks()
        self.is_negated = self._negations(linked, limits, costs)
        self.signs = 1.0 - 2 * self.is_negated
        self.numbers = np.where(self.is_negated, ~np.arange(self.count), np.arange(self.count))
        weights = sp.csr_array(limits.weights @ sp.diags_array(self.signs))
        self.limits = Limits(weights, limits.most - limits.weights @ self.is_negated)
        self.costs = self.signs * costs
        self.constant = float(costs @ self.is_negated)

        is_left = ~switches.is_read & ~rows.has_big_m
        needs_column = in_atoms | (abs(rows.weights[is_left]).sum(axis=0) > 0) | (self.costs < 0)
        self.is_explicit = needs_column | (abs(weights[~self.limits.is_packing]).sum(axis=0) > 0)
        self.two_way = np.flatnonzero(self._has_entries(~self.numbers))
        self.exactly_one = np.fromiter(filter(self._must_complete, self.two_way.tolist()), np.intp)
        self.is_explicit[self.exactly_one] = True
        needs_column |= self.is_explicit & ~self._has_entries(self.numbers)
        needs_column[0] |= not any(switches.groups.values()) and not needs_column.any()
        self.columns: dict[int, Entry] = {
            k: switches.new_entry(int(self.numbers[k]), Range(1.0, 1.0))
            for k in np.flatnonzero(needs_column).tolist()
        }

    def substitutes(
        self, matrix: sp.csr_array, variable: cp.Variable | None, ties: list[cp.Constraint]
    ) -> Rewriter:
        """A rewriter that replaces the indicators, given that the literals are `matrix @ variable`.

        CVXPY's rules may need their sign, so each node gets a variable, and an equality in `ties`.
        """

        def substitute(node: cp.Expression) -> cp.Variable:
            own = self.switches.columns.indicators(node)
            z = cp.Variable(node.shape, nonneg=True)
            signed = cp.multiply(self.signs[own], matrix[own] @ variable) if matrix[own].nnz else 0
            ties.append(cp.vec(z, order="C") == 1.0 * self.is_negated[own] + signed)
            return z

        return self.switches.columns.replacing(substitute)

    def _add_slacks(self) -> list[tuple[int, Entry]]:
        """Give each row that is left with a big-M a slack for each literal that loosens it."""
        switches = self.switches
        rows = switches.rows
        slacks = []
        for row in np.flatnonzero(~switches.is_read & ~switches.is_norm & rows.has_big_m).tolist():
            for indicator, weight in rows.held_by(row).items():
                literal = indicator if weight < 0 else ~indicator
                slacks.append((row, switches.new_entry(literal, Range(0.0, abs(weight)))))
        return slacks

    def _negations(self, linked: list[int], limits: Limits, costs: Floats) -> Mask:
        """Choose the side with links, else with slacks, else the one that the limits hold down."""

        def merit(literals: Indices) -> Indices:
            return 1 * np.isin(literals, linked) + self._has_entries(literals)

        own, of_negation = merit(np.arange(self.count)), merit(~np.arange(self.count))
        is_held_down = (limits.weights.maximum(0).sum(axis=0) > 0) | (costs > 0)
        is_held_up = (limits.weights.minimum(0).sum(axis=0) < 0) | (costs < 0)
        breaks_tie = (own == of_negation) & (own > 0) & is_held_up & ~is_held_down
        is_negated = (of_negation > own) | breaks_tie
        is_negated[list(self.switches.columns.counted)] = False
        return is_negated

    def _has_entries(self, literals: Indices) -> Mask:
        groups = self.switches.groups
        return np.array([bool(groups.get(literal)) for literal in literals.tolist()], bool)

    def _must_complete(self, indicator: int) -> bool:
        """Whether the negation's group must be in the support wherever the literal's is not.

        A minimum size asks for that. So does a slack, since few supports are feasible without it.
        """
        group = self.switches.groups[~int(self.numbers[indicator])]
        return any(least or entry.direction < 0 for entry, least in group.items())


def incidence(pairs: Iterable[tuple[int, int]], shape: tuple[int, int]) -> sp.csr_array:
    """The matrix with a 1 at each of these pairs of a row and a column."""
    rows, columns = np.array(list(pairs), np.intp).reshape(-1, 2).T
    return sp.csr_array((np.ones(len(rows)), (rows, columns)), shape)
