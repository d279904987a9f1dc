"""Branch and bound over supports: take a group or leave it out, the lowest bound first."""

import heapq
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np

from grasp_cvx._arrays import Indices, Mask
from grasp_cvx._search.lower_bound import Bound, Relaxation
from grasp_cvx._search.protocol import Fit, Stop
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search

MOST_STORED = 3_000_000  # numbers in the waiting nodes; from there on the search goes depth first
ROOT_ROUNDS, NODE_ROUNDS = 60, 1  # of work on a bound that will not close its node
JUST_UNDER = 1 - 1e-6  # so that rounding cannot leave the reported gap above the one asked for
REPORT_EVERY = 25  # nodes between two chances for the callback to stop the proof


@dataclass(order=True)
class Node:
    """The supports that have all of `chosen`, and none of `excluded`."""

    bound: float
    number: int  # breaks ties: the youngest first
    chosen: Support = field(compare=False)
    excluded: Indices = field(compare=False)
    fit: Fit | None = field(compare=False)  # behind its parent's bound ...
    is_own: bool = field(compare=False)  # ... which may be its own too

    @property
    def size(self) -> int:
        return 100 + len(self.excluded) + (0 if self.fit is None else 2 * len(self.fit.columns))


def prove(search: Search, gap: float) -> None:
    """Raise `search.bound` until it is within `gap` of the best value, which may fall meanwhile."""
    Proof(search, gap).run()


class Proof:
    def __init__(self, search: Search, gap: float) -> None:
        self.search, self.rules, self.gap = search, search.rules, gap
        self.relaxation, self.numbers = Relaxation(search), count(0, -1)
        self.waiting: list[Node] = []  # a heap
        self.stack: list[Node] = []  # for the nodes that the heap has no room for
        self.stored = 0
        self.closed = np.inf  # the lowest bound of the nodes that are done with

    @property
    def cutoff(self) -> float:
        value = self.search.value
        return value - self.gap * abs(value) * JUST_UNDER if value < np.inf else np.inf

    def run(self) -> None:
        search, nothing = self.search, np.zeros(0, np.intp)
        self._push(Node(search.oracle.floor, 0, frozenset(), nothing, search.best, False))
        for visited in count():
            if search.any_feasible and search.value < np.inf:
                return
            lowest = [node.bound for node in (*self.waiting[:1], *self.stack[:1])]
            search.bound = min(self.closed, search.value, *lowest)
            if not lowest:
                return
            shown = search.best if visited % REPORT_EVERY == 1 else None
            if shown is not None and search.observer.iteration(shown, nothing, nothing, again=True):
                raise Stop("stopped")
            node = self.stack.pop() if self.stack else heapq.heappop(self.waiting)
            self.stored -= node.size
            self._visit(node, NODE_ROUNDS if visited else ROOT_ROUNDS)

    def _visit(self, node: Node, rounds: int) -> None:
        found = Bound(node.bound, 0.0, node.fit)
        if self._closes(found):
            return
        rules, open_ = self.rules, self._open(node.chosen, node.excluded)
        if open_.sum() <= rules.sparsity:
            everything = node.chosen | set(np.flatnonzero(open_).tolist())
            if not open_.any() or (not rules.has_sizes and rules.allows(everything)):
                return self._settle(node, everything)
        if not node.is_own:
            found = self.relaxation.bound(node.chosen, open_, node.fit, self.cutoff, rounds)
            found = found._replace(value=max(found.value, node.bound))
        used = []
        if found.fit is not None and found.value < self.cutoff:
            used = [group for group in self.search.strongest(found.fit).tolist() if open_[group]]
            if rules.allows([*node.chosen, *used]):
                self._try(node.chosen | set(rules.choices(used, found.fit).tolist()), found.fit)
        if not self._closes(found):
            self._branch(node, found, used[0] if used else int(open_.argmax()), open_)

    def _settle(self, node: Node, support: Support) -> None:
        """Close a node whose best support is this one."""
        fit = self._try(support, node.fit)
        self.closed = min(self.closed, max(node.bound, fit.bound))

    def _branch(self, node: Node, found: Bound, group: int, open_: Mask) -> None:
        """Leave the group out; or take it, on each side that its minimum size allows."""
        rules, column = self.rules, self.rules.groups.table(np.array([group]))[:, 0]
        child = replace(node, bound=found.value, fit=found.fit, is_own=False)
        self._push(replace(child, excluded=np.append(node.excluded, group)))
        inherits = not (found.fit is None or self.relaxation.uses_room or rules.least[column].any())
        for choice in rules.sides(group):
            chosen = node.chosen | {choice}
            shuts_others = self._open(chosen, node.excluded).sum() < open_.sum() - 1
            self._push(replace(child, chosen=chosen, is_own=inherits and not shuts_others))

    def _open(self, chosen: Support, excluded: Indices) -> Mask:
        taken = self.rules.groups_of(chosen)
        open_ = self.rules.additions(taken, np.arange(self.rules.groups.count))
        open_[taken] = open_[excluded] = False
        return open_

    def _try(self, support: Support, near: Fit | None) -> Fit:
        search, before = self.search, self.search.best
        fit = search.fit(support, near)
        if fit.feasible and (before is None or fit.beats(before)):
            search.record(fit, support, support)
        return fit

    def _closes(self, found: Bound) -> bool:
        best = self.search.best
        tie = 2 * found.error + (best.error if best is not None and best.feasible else 0.0)
        tie = min(tie, self.search.tolerance / 2)  # half, as the last touches may move the value
        if closes := found.value >= min(self.cutoff, self.search.value - tie):
            self.closed = min(self.closed, found.value)
        return closes

    def _push(self, node: Node) -> None:
        node.number = next(self.numbers)
        self.stored += node.size
        if self.stack or self.stored > MOST_STORED:
            self.stack.append(node)
        else:
            heapq.heappush(self.waiting, node)
