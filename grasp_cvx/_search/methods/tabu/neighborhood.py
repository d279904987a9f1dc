"""The allowed supports next to one support, ranked by the change that its `SwapModel` predicts.

A move drops a member, adds a candidate, or swaps one for the other. `pairs.py` has the moves that
add two.
"""

from collections.abc import Iterator

import numpy as np

from grasp_cvx._arrays import Floats, Indices, Mask, ranked
from grasp_cvx._search.methods.tabu.pairs import Move, pair_moves
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search
from grasp_cvx._search.swap_model import SwapModel

SHORTLIST = 40  # moves of whole groups to work out exactly, from the best by single columns


class Neighborhood:
    """The moves from one support.

    `changes[i, j]` is the predicted change if `entering[j]` replaces `members[i]`, and infinite if
    the rules forbid that. Its last row has the additions, and its last column the drops. A group's
    gain is taken to be the sum of its columns' gains, until it is on the shortlist.
    """

    def __init__(
        self, search: Search, model: SwapModel, members: Indices, fixed_costs: Floats
    ) -> None:
        """`members` are choices. `fixed_costs` are by group; zero while the loss is a violation."""
        self.search, self.rules, self.model = search, search.rules, model
        self.members, self.fixed_costs = members, fixed_costs
        costs, gains, steps = model.single_moves()
        self.entering, gains, self._steps = by_group(model, model.candidates, gains, steps)

        groups = self.rules.groups_of(members)
        is_allowed = gains != 0
        is_allowed[:-1] &= self.rules.swaps(groups, self.entering)
        is_allowed[-1] &= self.rules.additions(groups, self.entering)
        self.changes = np.full((len(members) + 1, len(self.entering) + 1), np.inf)
        self.changes[:-1, -1] = costs
        np.subtract(np.append(costs, 0)[:, None], gains, out=self.changes[:, :-1], where=is_allowed)
        self._saved = np.append(fixed_costs[groups], 0)
        self._paid = np.append(fixed_costs[self.entering], 0)
        if self._paid.any() or self._saved.any():
            self.changes += self._paid - self._saved[:, None]

    def best(self, count: int, may_not_enter: Mask, may_not_leave: Support) -> Iterator[Move]:
        """The `count` best moves that are not tabu, the best first.

        `may_not_leave` does not hold for pairs, as equalities leave few other moves.
        """
        changes = self.changes.copy()
        changes[:, :-1][:, may_not_enter[self.entering]] = np.inf
        changes[:-1][[choice in may_not_leave for choice in self.members.tolist()]] = np.inf
        is_single = self.rules.groups.singletons
        shortlist = ranked(-changes.ravel(), count if is_single else max(count, SHORTLIST))
        i, j = np.divmod(shortlist, changes.shape[1])
        predicted = changes[i, j] if is_single else self._group_changes(i, j)
        pairs = (
            pair_moves(
                self.search, self.model, self.members, self.fixed_costs, count, may_not_enter
            )
            if is_single
            else []
        )
        for m in ranked(-np.append(predicted, [move.change for move in pairs]), count).tolist():
            if m < len(predicted):
                yield Move(predicted[m], self._support_after(i[m], j[m]))
            else:
                yield pairs[m - len(predicted)]

    def _group_changes(self, i: Indices, j: Indices) -> Floats:
        """`changes[i, j]`, worked out with all columns of each entering group together."""
        changes = self.changes[i, j]
        enters = j < len(self.entering)
        if enters.any():
            i, j = i[enters], j[enters]
            table = self.rules.groups.table(self.entering[j])
            enter = np.where(table >= 0, self.model.model.columns.searchsorted(table), -1)
            in_loss = self.model.block_moves(self.model.blocks_of(i[:, None]), enter)[0]
            changes[enters] = in_loss + (self._paid[j] - self._saved[i])
        return changes

    def _support_after(self, i: int, j: int) -> Support:
        choices = self.members.tolist()
        del choices[i : i + 1]
        if j < len(self.entering):
            choices += self.rules.signed(self.entering[[j]], self._steps[i, [j]]).tolist()
        return frozenset(choices)


def by_group(
    model: SwapModel, positions: Indices, gains: Floats, steps: Floats
) -> tuple[Indices, Floats, Floats]:
    """The groups of these columns, their columns' summed gains, and their first columns' steps."""
    labels = model.group_of(positions)
    if model.rules.groups.singletons or not len(labels):
        return labels, gains[:, positions], steps[:, positions]
    order = np.argsort(labels, kind="stable")
    groups, starts = np.unique(labels[order], return_index=True)
    summed = np.add.reduceat(gains[:, positions[order]], starts, axis=1)
    return groups, summed, steps[:, positions[order[starts]]]
