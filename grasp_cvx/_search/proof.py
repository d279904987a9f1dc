"""Branch and bound over supports: take a group or leave it out, the lowest bound first.

At a node, each group is *chosen*, *excluded* or still *open*. A relaxation bounds the loss on all
the node's supports from below. The node is *closed* if that bound is above the cutoff, or if one
fit settles it. The lowest bound of all nodes, closed or waiting, holds for the whole problem.
"""

import heapq
from collections.abc import Iterator
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from grasp_cvx._arrays import Mask
from grasp_cvx._search.protocol import Stop
from grasp_cvx._search.relaxations.bound import Bound, Completions
from grasp_cvx._search.relaxations.choice import relaxation_for
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search, Step

MOST_STORED = 3_000_000  # numbers in the waiting nodes; from there on the search goes depth first
JUST_UNDER = 1 - 1e-6  # so that rounding cannot leave the reported gap above the one asked for
REPORT_EVERY = 25  # nodes between two chances for the callback to stop the proof


class Node(NamedTuple):
    """The supports that have all of `chosen`, and none of `excluded`."""

    bound: float
    number: int  # breaks ties: the youngest first
    chosen: Support
    excluded: tuple[int, ...]
    parent: Any  # the relaxation's state at the parent node, to start from
    size: int  # about how many numbers it holds


class Proof:
    """Raises `search.bound` to within `gap` of the best value, which may fall meanwhile."""

    def __init__(self, search: Search, gap: float) -> None:
        self.search, self.rules, self.gap = search, search.rules, gap
        self.relaxation, self.numbers = relaxation_for(search), count(0, -1)
        self.waiting: list[Node] = []  # a heap
        self.stack: list[Node] = []  # for the nodes that the heap has no room for
        self.stored = 0
        self.closed = np.inf  # the lowest bound of the closed nodes

    @property
    def cutoff(self) -> float:
        """A node with this bound is closed. Half the tolerance is kept for polishing the point."""
        search, value = self.search, self.search.value
        if value == np.inf:
            return np.inf
        return value - max(self.gap * abs(value) * JUST_UNDER, search.tolerance / 2)

    def steps(self) -> Iterator[None]:
        """Visit the nodes, with a pause before each."""
        search, nothing = self.search, Step(np.zeros(0, np.intp), np.zeros(0, np.intp))
        self._push(search.sign_bound, frozenset(), (), Bound(-np.inf))
        for visited in count():
            if search.has_no_objective and search.value < np.inf:
                return
            if not (self.waiting or self.stack):
                return self._update_bound()
            shown = search.best if visited % REPORT_EVERY == 1 else None
            if shown is not None or not self.stack:
                self._update_bound()
            if shown is not None and search.observer.iteration(shown, nothing, again=True):
                raise Stop("stopped")
            yield
            node = self.stack.pop() if self.stack else heapq.heappop(self.waiting)
            self.stored -= node.size
            self._visit(node)

    def _update_bound(self) -> None:
        lowest = (node.bound for node in (*self.waiting[:1], *self.stack))
        self.search.bound = min(self.closed, self.search.value, *lowest)

    def _visit(self, node: Node) -> None:
        """Bound a node, and then close it or branch."""
        if self._closes(node.bound):
            return
        self.search.check_limits()
        is_open = self._open(node)
        if (support := self._only_support(node, is_open)) is not None:
            return self._settle(support, node.bound)
        fixed_cost = self.rules.fixed_cost(node.chosen)
        found = self.relaxation.bound(node.chosen, is_open, node.parent, self.cutoff - fixed_cost)
        if found.support is not None:
            self._try(found.support)
        if self._closes(bound := max(found.value + fixed_cost, node.bound)):
            return
        if found.completions is not None:
            return self._complete(node, found.completions)
        group = int(is_open.argmax()) if found.branch is None else found.branch
        bound_without = max(bound, found.without + fixed_cost)
        self._push(bound_without, node.chosen, (*node.excluded, group), found)
        for choice in self.rules.sides(group):
            self._push(bound, node.chosen | {choice}, node.excluded, found)

    def _only_support(self, node: Node, is_open: Mask) -> Support | None:
        """The node's best support, if no group is open, or if all have room and none can hurt."""
        rules = self.rules
        if np.count_nonzero(is_open) > rules.sparsity - len(node.chosen):
            return None
        support = node.chosen | set(np.flatnonzero(is_open).tolist())
        may_hurt = rules.has_min_sizes or rules.has_fixed_costs
        return support if not is_open.any() or (not may_hurt and rules.allows(support)) else None

    def _complete(self, node: Node, completions: Completions) -> None:
        """Close a node by fitting each way to fill it that may beat the best point."""
        self.closed = min(self.closed, completions.others + self.rules.forced_cost)
        for way in completions.values.argsort():
            support = node.chosen.union(completions.groups[way])
            bound = completions.values[way] + self.rules.forced_cost
            if self.rules.allows(support) and not self._closes(bound):
                self._settle(support, max(bound, node.bound))

    def _settle(self, support: Support, bound: float) -> None:
        """Close a node whose best support is this one."""
        self.closed = min(self.closed, max(bound, self._try(support)))

    def _open(self, node: Node) -> Mask:
        """The groups that are undecided, and that the rules would let join the chosen ones."""
        taken = self.rules.groups_of(node.chosen)
        is_open = self.rules.additions(taken, np.arange(self.rules.groups.count))
        is_open[taken] = is_open[list(node.excluded)] = False
        return is_open

    def _try(self, support: Support) -> float:
        """Fit a support, keep it if it is the best, and return its certified bound."""
        search, before = self.search, self.search.best
        fit = search.fit(support, before, search.value)
        if fit.feasible and (before is None or fit.beats(before)):
            search.record(fit, support, support)
        return fit.bound + self.rules.fixed_cost(support)

    def _closes(self, bound: float) -> bool:
        """Whether a node with this bound is closed. If so, its bound is recorded."""
        if closes := bound >= self.cutoff:
            self.closed = min(self.closed, bound)
        return closes

    def _push(
        self, bound: float, chosen: Support, excluded: tuple[int, ...], parent: Bound
    ) -> None:
        if self._closes(bound):
            return
        size = 100 + len(excluded) + parent.size
        node = Node(bound, next(self.numbers), chosen, excluded, parent.state, size)
        self.stored += size
        if self.stack or self.stored > MOST_STORED:
            self.stack.append(node)
        else:
            heapq.heappush(self.waiting, node)
