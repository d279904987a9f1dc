"""Branch and bound over supports: take a group or leave it out, the lowest bound first."""

import heapq
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np

from grasp_cvx._arrays import Indices, Mask
from grasp_cvx._search.protocol import Fit, Outcome, Stop
from grasp_cvx._search.relaxation import Bound, Relaxation
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search

MOST_STORED = 3_000_000  # numbers in the waiting nodes; from there on the search goes depth first
ROOT_ROUNDS, NODE_ROUNDS = 60, 1  # of work on a bound that will not close its node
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
        return value - self.gap * abs(value) * (1 - 1e-6) if value < np.inf else np.inf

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
            if visited % REPORT_EVERY == 1 and search.observer.iteration(
                search.best, nothing, nothing, True
            ):  # type: ignore[arg-type]
                raise Stop("stopped")
            node = self.stack.pop() if self.stack else heapq.heappop(self.waiting)
            self.stored -= node.size
            self._visit(node, NODE_ROUNDS if visited else ROOT_ROUNDS)

    def _visit(self, node: Node, rounds: int) -> None:
        if self._closes(Bound(node.bound, 0.0, None)):
            return
        rules, taken = self.rules, self.rules.groups_of(node.chosen)
        open_ = self._open(node.chosen, node.excluded)
        everything = (
            node.chosen | set(np.flatnonzero(open_).tolist())
            if open_.sum() <= rules.sparsity
            else None
        )
        if not open_.any() or (everything and not rules.has_sizes and rules.allows(everything)):
            fit = self._try(everything or node.chosen, node.fit)
            if fit.outcome not in (Outcome.INFEASIBLE, Outcome.OUTSIDE):
                own = fit.loss - fit.error if fit.outcome is Outcome.MINIMAL else -np.inf
                self._close(max(node.bound, own), fit.error * (own > -np.inf))
            return

        found = Bound(node.bound, 0.0, node.fit)
        if not node.is_own:
            found = self.relaxation.bound(node.chosen, open_, node.fit, self.cutoff, rounds)
            found = found._replace(value=max(found.value, node.bound))
        strongest = (
            []
            if found.fit is None
            else [g for g in self.search.strongest(found.fit).tolist() if open_[g]]
        )
        if (
            found.value < self.cutoff
            and found.fit is not None
            and rules.allows([*taken, *strongest])
        ):
            self._try(node.chosen | set(rules.choices(strongest, found.fit).tolist()), found.fit)
        if not self._closes(found):
            self._branch(node, found, self._worst(strongest, found.fit, open_), open_)

    def _worst(self, strongest: list[int], fit: Fit | None, open_: Mask) -> int:
        """The group to branch on."""
        return strongest[0] if strongest else int(open_.argmax())

    def _branch(self, node: Node, found: Bound, group: int, open_: Mask) -> None:
        rules = self.rules
        child = replace(node, bound=found.value, fit=found.fit, is_own=False)
        self._push(replace(child, excluded=np.append(node.excluded, group)))
        column = rules.groups.table(np.array([group]))[:, 0]
        sides = {bool(rules.is_negative(column, np.array([leaning]))[0]) for leaning in (-1.0, 1.0)}
        for negative in sorted(sides):
            chosen = node.chosen | {group + negative * rules.groups.count}
            same = (
                self._open(chosen, node.excluded).sum() == open_.sum() - 1
                and not rules.least[column].any()
            )
            self._push(
                replace(
                    child,
                    chosen=chosen,
                    is_own=same and not self.relaxation.depends_on_room(found.fit),
                )
            )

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
        if closes := found.value >= min(self.cutoff, self.search.value - tie):
            self._close(found.value, found.error)
        return closes

    def _close(self, bound: float, error: float) -> None:
        if bound < self.search.value:
            self.search.blur = max(self.search.blur, error)
        self.closed = min(self.closed, bound)

    def _push(self, node: Node) -> None:
        node.number = next(self.numbers)
        self.stored += node.size
        if self.stack or self.stored > MOST_STORED:
            self.stack.append(node)
        else:
            heapq.heappush(self.waiting, node)
