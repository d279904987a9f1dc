"""The allowed supports next to one support, ranked by the change that its `SwapModel` predicts.

A single move drops a member, adds a candidate, or swaps one for the other. `pairs.py` proposes
moves that add two, and `compound.py` those that the logic or a knapsack calls for.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, Indices, Mask, ranked
from grasp_cvx._search.methods.local.compound import compound_moves
from grasp_cvx._search.methods.local.pairs import pair_moves
from grasp_cvx._search.methods.local.tabu_list import TabuList
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search
from grasp_cvx._search.swap_model import SwapModel

CALLS, ENTRY = 500.0, 0.02  # the work of checking the logic, and for each weight and member
SHORTLIST = 40  # moves of whole groups to work out exactly, from the best by single columns
SPARE = 4  # times the moves that are wanted: how many pairs to value, as the rules may forbid many


class Move(NamedTuple):
    """The predicted change in the loss if these choices leave, and those enter."""

    change: float
    leaving: list[int]
    entering: list[int]

    def applied_to(self, support: Iterable[int]) -> Support:
        return frozenset(support).difference(self.leaving).union(self.entering)


class Moves:
    """The move matrix.

    `changes[i, j]` is the predicted change if `entering[j]` replaces `members[i]`, and infinite if
    the rules forbid that. Its last row has the additions, and its last column the drops. A group's
    gain is taken to be the sum of its columns' gains, until it is on the shortlist.
    """

    def __init__(
        self, search: Search, model: SwapModel, members: list[int], fixed_costs: Floats
    ) -> None:
        """`members` are choices. `fixed_costs` are by group; zero while the loss is a violation."""
        self.search = search
        self.model = model
        self.members = members
        self.fixed_costs = fixed_costs
        rules = search.rules
        self.leaving = rules.groups_of(np.array(members, np.intp))
        costs, gains, steps = model.single_moves()
        self.entering, gains, self._steps, is_open = _by_group(model, gains, steps)

        self.changes = changes = np.empty((len(members) + 1, len(self.entering) + 1))
        prices = np.where(is_open, fixed_costs[self.entering], np.inf)
        np.subtract(prices, gains, out=changes[:, :-1])
        if rules.has_bounds:
            changes[:, :-1][gains == 0] = np.inf
        changes[:-1, -1] = 0
        changes[-1, -1] = np.inf
        changes[:-1] += (costs - fixed_costs[self.leaving])[:, None]
        self.has_compound_moves = bool(rules.has_binding_logic or rules.knapsacks)
        self.before_rules = changes.copy() if self.has_compound_moves else changes
        self._strike_forbidden()

    def _strike_forbidden(self) -> None:
        rules, changes = self.search.rules, self.changes
        if len(rules.blocks.most):
            changes[:-1, :-1][~rules.swaps(self.leaving, self.entering)] = np.inf
        changes[-1, :-1][~rules.additions(self.leaving, self.entering)] = np.inf
        if not (rules.more_may_hurt or len(rules.blocks.most)):
            changes[:, -1] = np.inf
        if rules.has_binding_logic:
            self.search.work.add(CALLS + ENTRY * len(changes) * rules.logic.limits.weights.nnz)
            changes[~rules.logic.improving_swaps(self.leaving, self.entering)] = np.inf

    def best(self, count: int, tabu: TabuList) -> list[Move]:
        """The best moves that are not tabu, the best first. It strikes the others from `changes`.

        A member that may not leave still may for a pair, as equalities leave few other moves.
        """
        rules = self.search.rules
        moves = self._single_moves(count, tabu)
        pairs = self._valued(*pair_moves(self.model, tabu, self.search.work), SPARE * count)
        others = [m for m in pairs if rules.allows_with_logic(m.applied_to(self.members))]
        if self.has_compound_moves:
            others += self._valued(*compound_moves(self, count, tabu), count)
        if not others:
            return moves
        by_support = {move.applied_to(self.members): move for move in (*others, *moves)}
        return sorted(by_support.values(), key=lambda move: move.change)[:count]

    def _single_moves(self, count: int, tabu: TabuList) -> list[Move]:
        changes = self.changes
        changes[:, :-1][:, tabu.may_not_enter[self.entering]] = np.inf
        changes[[self.members.index(c) for c in tabu.may_not_leave if c in self.members]] = np.inf
        is_exact = self.search.groups.singletons
        shortlist = ranked(-changes.ravel(), count if is_exact else max(count, SHORTLIST))
        i, j = np.divmod(shortlist, changes.shape[1])
        if not is_exact:
            return self._valued(i[:, None], np.append(self.entering, -1)[j, None], count)
        return list(map(self._single_move, i.tolist(), j.tolist()))

    def _single_move(self, i: int, j: int) -> Move:
        entering = self.search.rules.signed(self.entering[j : j + 1], self._steps[i, j : j + 1])
        return Move(float(self.changes[i, j]), self.members[i : i + 1], entering.tolist())

    def _valued(self, leave: Indices, enter: Indices, count: int) -> list[Move]:
        """The best of some moves, each worked out with all its columns together.

        A move is a row of places in `members` that leave, filled up with the place past the end,
        and a row of groups that enter, filled up with -1.
        """
        if not len(leave):
            return []
        rules, model = self.search.rules, self.model
        columns = np.where(enter.reshape(-1, 1) >= 0, rules.groups.table(enter.ravel()), -1)
        positions = model.positions_of(columns).reshape(len(enter), -1)
        changes, steps = model.block_moves(model.blocks_of(leave), positions)
        changes += (self.fixed_costs[enter] * (enter >= 0)).sum(axis=1)
        changes -= np.append(self.fixed_costs[self.leaving], 0)[leave].sum(axis=1)
        first_steps = steps[:, :: columns.shape[1]]
        moves = []
        for m in ranked(-changes, count).tolist():
            leaving = [self.members[place] for place in leave[m] if place < len(self.members)]
            entering = rules.signed(enter[m], first_steps[m])[enter[m] >= 0]
            moves.append(Move(changes[m], leaving, entering.tolist()))
        return moves


def _by_group(
    model: SwapModel, gains: Floats, steps: Floats
) -> tuple[Indices, Floats, Floats, Mask]:
    """Some groups, their columns' summed gains, their first columns' steps, and which may enter."""
    if model.rules.groups.singletons:
        return model.labels, gains, steps, model.is_candidate
    positions = np.flatnonzero(model.is_candidate)
    positions = positions[np.argsort(model.labels[positions], kind="stable")]
    groups, starts = np.unique(model.labels[positions], return_index=True)
    summed = np.add.reduceat(gains[:, positions], starts, axis=1) if len(groups) else gains[:, :0]
    return groups, summed, steps[:, positions[starts]], np.ones(len(groups), bool)
