"""Choose the literal that stands for each indicator, and give the literals slacks and columns.

That literal is 1 exactly where its group is in the support. Limits, costs and columns refer to it.
If its negation switches entries too, the two groups exclude each other.
"""

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, Mask
from grasp_cvx._counts.columns import Entry
from grasp_cvx._counts.switches import Range, Switches
from grasp_cvx._types import Limits


class Literals:
    """Each indicator is `is_negated + signs * literal`. `limits` and `costs` are in the literals.

    A group is usually in the support only if it has a nonzero. One that `is_explicit` may be there
    with none, since a limit or its column gains from that.
    """

    def __init__(self, switches: Switches, limits: Limits, costs: Floats, in_atoms: Mask) -> None:
        """`limits` and `costs` are in the indicators. `in_atoms` marks those that need a column."""
        self.switches, rows = switches, switches.rows
        self.count = len(costs)
        linked = {literal for literal, group in switches.groups.items() if group}
        self.slacks = self._add_slacks()
        self.is_negated = self._negations(linked, limits, costs)
        self.signs = 1.0 - 2 * self.is_negated
        self.numbers = np.where(self.is_negated, ~np.arange(self.count), np.arange(self.count))
        weights = sp.csr_array(limits.weights @ sp.diags_array(self.signs))
        self.limits = Limits(weights, limits.most - limits.weights @ self.is_negated)
        self.costs, self.constant = self.signs * costs, float(costs @ self.is_negated)

        is_left = ~switches.is_read & ~rows.has_big_m
        needs_column = in_atoms | _held(rows.weights[is_left]) | (self.costs < 0)
        self.is_explicit = needs_column | _held(weights[~self.limits.is_packing])
        self.two_way = np.flatnonzero(self._has_entries(~self.numbers))
        self.exactly_one = np.array(
            [k for k in self.two_way.tolist() if self._must_complete(k)], np.intp
        )
        self.is_explicit[self.exactly_one] = True
        needs_column |= self.is_explicit & ~self._has_entries(self.numbers)
        needs_column[0] |= not any(switches.groups.values()) and not needs_column.any()
        self.columns: dict[int, Entry] = {
            k: switches.new_entry(int(self.numbers[k]), Range(1.0, 1.0))
            for k in np.flatnonzero(needs_column).tolist()
        }

    def _add_slacks(self) -> list[tuple[int, Entry]]:
        """In each row that is left with a big-M: one for each literal that loosens it."""
        switches, rows, slacks = self.switches, self.switches.rows, []
        for row in np.flatnonzero(~switches.is_read & ~switches.is_norm & rows.has_big_m).tolist():
            for indicator, weight in rows.held_by(row).items():
                literal = indicator if weight < 0 else ~indicator
                slacks.append((row, switches.new_entry(literal, Range(0.0, abs(weight)))))
        return slacks

    def _negations(self, linked: set[int], limits: Limits, costs: Floats) -> Mask:
        """The side with links, or else with slacks; or the one that limits and costs hold down."""
        indicators = np.arange(self.count)

        def merit(literals: Indices) -> Indices:
            has_links = np.array([literal in linked for literal in literals.tolist()])
            return 1 * has_links + self._has_entries(literals)

        own, of_negation = merit(indicators), merit(~indicators)
        is_held_down = _held(limits.weights.maximum(0)) | (costs > 0)
        is_held_up = _held(limits.weights.minimum(0)) | (costs < 0)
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


def _held(weights: sp.csr_array) -> Mask:
    """The indicators that these rows hold."""
    return np.bincount(weights.indices[weights.data != 0], minlength=weights.shape[1]) > 0
