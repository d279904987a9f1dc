"""Branch and bound over supports: take a group or leave it out, the lowest bound first.

At a node, each group is *chosen*, *excluded* or still *open*. A relaxation bounds the loss on all
the node's supports from below. The node is *closed* if that bound is above the cutoff, or if one
fit settles it. The lowest bound of all nodes, closed or waiting, holds for the whole problem.
"""

import heapq
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from grasp_cvx._arrays import Mask
from grasp_cvx._search.proof.bound import Bound, Completions, rounded_up
from grasp_cvx._search.proof.selection import relaxation_for, small_program
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search

NODE_WORK = 20.0  # of the bookkeeping
PROPAGATION, ENTRY = 80.0, 0.03  # the work of following the logic, and for each of its weights
MOST_STORED = 3_000_000  # numbers in the waiting nodes; from there on the search goes depth first
JUST_UNDER = 1 - 1e-6  # so that rounding cannot leave the reported gap above the one asked for


class Node(NamedTuple):
    """The supports that have all of `chosen`, and none of `excluded`."""

    bound: float
    number: int  # breaks ties: the youngest first
    chosen: Support
    excluded: tuple[int, ...]
    parent: Any  # the relaxation's state at the parent node, to start from
    size: int  # about how many numbers it holds


class Tree:
    """Raises its bound to within the gap that was asked for, while the incumbent may improve."""

    def __init__(self, search: Search) -> None:
        self.search, self.rules = search, search.rules
        self.relaxation = relaxation_for(search)
        self.numbers = count(0, -1)
        self.waiting: list[Node] = []  # a heap
        self.stack: list[Node] = []  # for the nodes that the heap has no room for
        self.stored = 0
        self.closed = np.inf  # the lowest bound of the closed nodes
        self._had_point = search.value < np.inf
        self._push(search.sign_bound, frozenset(), (), Bound(-np.inf))

    @property
    def is_outdated(self) -> bool:
        """Whether a first point has made a better relaxation possible."""
        search = self.search
        if self._had_point or search.value == np.inf:
            return False
        return search.traits.has_logic or small_program(search) is not None

    @property
    def gap(self) -> float:
        return self.search.settings.gap or 0.0

    @property
    def cutoff(self) -> float:
        """A node with this bound is closed. Half the tolerance is kept for polishing the point."""
        search, value = self.search, self.search.value
        if value == np.inf:
            return np.inf
        return value - max(self.gap * abs(value) * JUST_UNDER, search.tolerance / 2)

    @property
    def has_nodes(self) -> bool:
        return bool(self.waiting or self.stack)

    @property
    def bound(self) -> float:
        lowest = (node.bound for node in (*self.waiting[:1], *self.stack))
        return min(self.closed, self.search.value, *lowest)

    def visit_next(self) -> None:
        """If the visit is cut short, the node goes back, so that the bound still holds."""
        node = self.stack[-1] if self.stack else self.waiting[0]
        try:
            self.stored -= (self.stack.pop() if self.stack else heapq.heappop(self.waiting)).size
            self._visit(node)
        except BaseException:
            self._store(node)
            raise

    def _visit(self, node: Node) -> None:
        """Bound a node, and then close it or branch."""
        if self._closes(node.bound):
            return
        self.search.check_limits()
        self.search.work.add(NODE_WORK)
        is_open = self._open(node)
        if self.rules.logic and self._follows_logic(node, is_open):
            return
        support = self._only_support(node, is_open)
        if support is not None:
            return self._settle(support, node.bound)
        fixed_cost = self.rules.fixed_cost(node.chosen)
        found = self.relaxation.bound(node.chosen, is_open, node.parent, self.cutoff - fixed_cost)
        if found.support is not None and self.search.may_pay(found.support):
            self._try(found.support)
        bound = max(rounded_up(self.search, found.value + fixed_cost), node.bound)
        if self._closes(bound):
            return
        if found.completions is not None:
            return self._complete(node, found.completions)
        group = int(is_open.argmax()) if found.branch is None else found.branch
        bound_without = max(bound, found.without + fixed_cost)
        self._push(bound_without, node.chosen, (*node.excluded, group), found)
        for choice in self.rules.sides(group):
            self._push(bound, node.chosen | {choice}, node.excluded, found)

    def _follows_logic(self, node: Node, is_open: Mask) -> bool:
        """Close what the logic rules out. Returns whether the node is done with.

        It is so if it has no support, or if it is replaced by nodes with the groups that it needs.
        """
        rules = self.rules
        is_chosen = np.zeros(len(is_open), bool)
        is_chosen[rules.groups_of(node.chosen)] = True
        self.search.work.add(PROPAGATION + ENTRY * rules.logic.limits.weights.nnz)
        implied = rules.logic.implied(is_chosen, is_open, rules.sparsity - len(node.chosen))
        if implied is None:
            return True
        is_needed, is_open[:] = implied
        needed = [rules.sides(group) for group in np.flatnonzero(is_needed).tolist()]
        if not needed:
            return False
        chosen = node.chosen.union(sides[0] for sides in needed if len(sides) == 1)
        with_two_signs = [sides for sides in needed if len(sides) > 1]
        for support in [chosen | {c} for c in with_two_signs[0]] if with_two_signs else [chosen]:
            if rules.allows(support):
                self._push(node.bound, support, node.excluded, Bound(node.bound, node.parent))
        return True

    def _only_support(self, node: Node, is_open: Mask) -> Support | None:
        """The node's best support, if no group is open, or if all have room and none can hurt."""
        rules = self.rules
        if np.count_nonzero(is_open) > rules.sparsity - len(node.chosen):
            return None
        support = node.chosen | set(np.flatnonzero(is_open).tolist())
        if is_open.any() and (rules.more_may_hurt or not rules.allows(support)):
            return None
        return support

    def _complete(self, node: Node, completions: Completions) -> None:
        """Close a node by fitting each way to fill it that may beat the best point."""
        self.closed = min(self.closed, completions.others + self.rules.forced_cost)
        for way in completions.values.argsort():
            support = node.chosen.union(completions.groups[way])
            bound = completions.values[way] + self.rules.forced_cost
            if self.rules.allows(support) and not self._closes(bound):
                self._settle(support, max(bound, node.bound))
        if self.rules.logic.has_upper_limits and len(completions.values):  # all may be forbidden
            self._settle(node.chosen, node.bound)

    def _settle(self, support: Support, bound: float) -> None:
        """Close a node whose best support is this one."""
        if not self.rules.violation(support):
            self.closed = min(self.closed, max(bound, self._try(support)))

    def _open(self, node: Node) -> Mask:
        """The groups that are undecided, and that the rules would let join the chosen ones."""
        taken = self.rules.groups_of(node.chosen)
        is_open = self.rules.additions(taken, np.arange(self.rules.groups.count))
        is_open[taken] = is_open[list(node.excluded)] = False
        if self.rules.has_fixed_costs:  # so that a group's cost alone may rule it out
            bounds = self._cost_bound(node.chosen) + self.rules.fixed_costs
            is_too_dear = is_open & (bounds >= self.cutoff)
            self.closed = bounds[is_too_dear].min(initial=self.closed)
            is_open &= ~is_too_dear
        return is_open

    def _try(self, support: Support) -> float:
        """Fit a support, keep it if it is the best, and return its certified bound."""
        search = self.search
        fit = search.fit(support, search.incumbent, needs_bound=True)
        return fit.bound + self.rules.fixed_cost(support)

    def _cost_bound(self, chosen: Support) -> float:
        return self.search.traits.sign_bound + self.rules.fixed_cost(chosen)

    def _closes(self, bound: float) -> bool:
        """Whether a node with this bound is closed. If so, its bound is recorded."""
        closes = bound >= self.cutoff
        if closes:
            self.closed = min(self.closed, bound)
        return closes

    def _push(
        self, bound: float, chosen: Support, excluded: tuple[int, ...], parent: Bound
    ) -> None:
        bound = max(bound, self._cost_bound(chosen))
        if self._closes(bound):
            return
        size = 100 + len(excluded) + parent.size
        self._store(Node(bound, next(self.numbers), chosen, excluded, parent.state, size))

    def _store(self, node: Node) -> None:
        self.stored += node.size
        if self.stack or self.stored > MOST_STORED:
            self.stack.append(node)
        else:
            heapq.heappush(self.waiting, node)
