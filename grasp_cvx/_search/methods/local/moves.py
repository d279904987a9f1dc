"""The allowed supports next to one support, ranked by the change that its `SwapModel` predicts.

A move drops a member, adds a candidate, or swaps one for the other. `pairs.py` has the moves that
add two, and `compound.py` those that the logic or a budget calls for.
"""

import numpy as np

from grasp_cvx._arrays import Floats, Indices, ranked
from grasp_cvx._search.methods.local.compound import compound_moves
from grasp_cvx._search.methods.local.pairs import Move, pair_moves
from grasp_cvx._search.methods.local.tabu_list import TabuList
from grasp_cvx._search.state import Search
from grasp_cvx._search.swap_model import SwapModel

CALLS, ENTRY = 500.0, 0.02  # the work of checking the logic, and for each weight and member
SHORTLIST = 40  # moves of whole groups to work out exactly, from the best by single columns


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
        self.search, self.model, rules = search, model, search.rules
        self.members, self.fixed_costs = members, fixed_costs
        costs, gains, steps = model.single_moves()
        self.entering, gains, self._steps, is_open = _by_group(model, gains, steps)
        groups = rules.groups_of(np.array(members, np.intp))

        self.changes = changes = np.empty((len(members) + 1, len(self.entering) + 1))
        np.subtract(
            np.where(is_open, fixed_costs[self.entering], np.inf), gains, out=changes[:, :-1]
        )
        if rules.has_bounds:
            changes[:, :-1][gains == 0] = np.inf
        changes[:-1, -1], changes[-1, -1] = 0, np.inf
        changes[:-1] += (costs - fixed_costs[groups])[:, None]
        self.has_compound_moves = bool(rules.has_binding_logic or rules.budgets)
        self.unruled = changes.copy() if self.has_compound_moves else changes
        self._strike_forbidden(groups)

    def _strike_forbidden(self, members: Indices) -> None:
        rules, changes = self.search.rules, self.changes
        if len(rules.block_limits):
            changes[:-1, :-1][~np.asarray(rules.swaps(members, self.entering))] = np.inf
        changes[-1, :-1][~rules.additions(members, self.entering)] = np.inf
        if not (rules.more_may_hurt or len(rules.block_limits)):
            changes[:, -1] = np.inf
        if rules.has_binding_logic:
            self.search.work.add(CALLS + ENTRY * len(changes) * rules.logic.limits.weights.nnz)
            changes[~rules.logic.improving_swaps(members, self.entering)] = np.inf

    def best(self, count: int, tabu: TabuList) -> list[Move]:
        """The best moves that are not tabu, the best first. It strikes the others from `changes`.

        A member that may not leave still may for a pair, as equalities leave few other moves.
        """
        changes, may_not_enter = self.changes, tabu.may_not_enter
        changes[:, :-1][:, may_not_enter[self.entering]] = np.inf
        changes[[self.members.index(c) for c in tabu.may_not_leave if c in self.members]] = np.inf
        is_single = self.search.groups.singletons
        shortlist = ranked(-changes.ravel(), count if is_single else max(count, SHORTLIST))
        i, j = np.divmod(shortlist, changes.shape[1])
        predicted: Floats = changes[i, j]
        if not is_single:
            predicted = self._group_changes(i, j)
            order = ranked(-predicted, count)
            i, j, predicted = i[order], j[order], predicted[order]
        moves = list(map(self._move, predicted.tolist(), i.tolist(), j.tolist()))
        if is_single:
            pairs = pair_moves(
                self.search, self.model, self.members, self.fixed_costs, count, may_not_enter
            )
            rules = self.search.rules
            moves += [move for move in pairs if not rules.violation(move.applied_to(self.members))]
        if self.has_compound_moves:
            known = {move.applied_to(self.members) for move in moves}
            compound = compound_moves(self, count, tabu)
            moves += [move for move in compound if move.applied_to(self.members) not in known]
        if len(moves) > len(predicted):
            moves = [moves[m] for m in ranked(-np.array([move.change for move in moves]), count)]
        return moves

    def valued(self, flips: list[tuple[Indices, Indices]]) -> list[Move]:
        """The moves in which the members at these places give way to these groups."""
        model, rules = self.model, self.search.rules
        position = np.full(len(rules.groups.labels), -1)
        position[model.model.columns[model.candidates]] = model.candidates
        leave = _padded([places for places, _ in flips], len(self.members))
        enter = _padded([position[rules.groups.members(groups)] for _, groups in flips], -1)
        changes, steps = model.block_moves(model.blocks_of(leave), enter)
        moves = []
        for (places, groups), change, own, step in zip(flips, changes, enter, steps, strict=True):
            leaving = [self.members[place] for place in places.tolist()]
            change += (
                self.fixed_costs[groups].sum() - self.fixed_costs[rules.groups_of(leaving)].sum()
            )
            first_steps = (position[rules.groups.first_columns(groups), None] == own) @ step
            moves.append(Move(change, leaving, rules.signed(groups, first_steps).tolist()))
        return moves

    def _group_changes(self, i: Indices, j: Indices) -> Floats:
        """`changes[i, j]`, worked out with all columns of each entering group together."""
        changes, rules = self.changes[i, j], self.search.rules
        enters = j < len(self.entering)
        if enters.any():
            i, entering = i[enters], self.entering[j[enters]]
            table = rules.groups.table(entering)
            enter = np.where(table >= 0, self.model.model.columns.searchsorted(table), -1)
            in_loss = self.model.block_moves(self.model.blocks_of(i[:, None]), enter)[0]
            saved = np.append(self.fixed_costs[rules.groups_of(np.array(self.members, np.intp))], 0)
            changes[enters] = in_loss + self.fixed_costs[entering] - saved[i]
        return changes

    def _move(self, change: float, i: int, j: int) -> Move:
        entering = self.entering[j : j + 1]
        entering = self.search.rules.signed(entering, self._steps[i, j : j + 1])
        return Move(change, self.members[i : i + 1], entering.tolist())


def _padded(rows: list[Indices], filler: int) -> Indices:
    table = np.full((len(rows), max(1, *map(len, rows))), filler)
    for row, own in zip(table, rows, strict=True):
        row[: len(own)] = own
    return table


def _by_group(
    model: SwapModel, gains: Floats, steps: Floats
) -> tuple[Indices, Floats, Floats, np.ndarray]:
    """Some groups; their columns' summed gains; their first columns' steps; and which may enter."""
    if model.rules.groups.singletons:
        return model.labels, gains, steps, model.is_candidate
    positions = model.candidates
    positions = positions[np.argsort(model.labels[positions], kind="stable")]
    groups, starts = np.unique(model.labels[positions], return_index=True)
    summed = np.add.reduceat(gains[:, positions], starts, axis=1) if len(groups) else gains[:, :0]
    return groups, summed, steps[:, positions[starts]], np.ones(len(groups), bool)
