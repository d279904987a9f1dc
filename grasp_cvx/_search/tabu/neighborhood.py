"""The allowed supports next to one support, ranked by what its landscape promises."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, Indices, Mask, largest, ranked
from grasp_cvx._search.rules import Support
from grasp_cvx._search.swap_model import SwapModel
from grasp_cvx._tolerances import ROUNDING

SHORTLIST = 40  # moves of whole groups, or pairs of locked columns, to work out exactly
PAIRS_WORK = 2_500.0  # of ranking the pairs, in the oracle's units
WEAKEST = 6  # members, any two of which may make way for a pair


class Move(NamedTuple):
    change: float  # in the loss, as promised
    support: Support


class Neighborhood:
    """`changes[i, j]` is for entrant `j` in place of member `i`. The last of each is nobody."""

    def __init__(self, swap_model: SwapModel, members: Indices, fixed_costs: Floats) -> None:
        """`fixed_costs` are those of all groups; zero while the loss is a violation."""
        self.swap_model, self.members, self.fixed_costs, rules = (
            swap_model,
            members,
            fixed_costs,
            swap_model.rules,
        )
        costs, gains, self._steps = swap_model.single_moves()
        self.entering = labels = rules.groups.labels[swap_model.model.columns[swap_model.outside]]
        if not rules.groups.singletons and len(labels):
            order = np.argsort(labels, kind="stable")
            self.entering, starts = np.unique(labels[order], return_index=True)
            gains = np.add.reduceat(gains[:, order], starts, axis=1)
            self._steps = self._steps[:, order[starts]]
        groups = rules.groups_of(members)
        self.changes = np.full((len(members) + 1, len(self.entering) + 1), np.inf)
        self.changes[:-1, -1] = costs
        allowed = gains != 0
        allowed[:-1] &= rules.swaps(groups, self.entering)
        allowed[-1] &= rules.additions(groups, self.entering)
        np.subtract(np.append(costs, 0)[:, None], gains, out=self.changes[:, :-1], where=allowed)
        self._saved, self._paid = (
            np.append(fixed_costs[groups], 0),
            np.append(fixed_costs[self.entering], 0),
        )
        if rules.has_fixed_costs:
            self.changes += self._paid - self._saved[:, None]

    def best(self, count: int, is_tabu: Mask, pinned: Support) -> Iterator[Move]:
        """The best moves that bring in no barred group, and put out no pinned one."""
        rules, changes = self.swap_model.rules, self.changes.copy()
        changes[:, :-1][:, is_tabu[self.entering]] = np.inf
        changes[:-1][[choice in pinned for choice in self.members.tolist()]] = np.inf
        wanted = count if rules.groups.singletons else max(count, SHORTLIST)
        leaving_members, entering = np.divmod(ranked(-changes.ravel(), wanted), changes.shape[1])
        promised = changes[leaving_members, entering]
        if not rules.groups.singletons and (real := entering < len(self.entering)).any():
            enter = self._positions(rules.groups.table(self.entering[entering[real]]))
            promised[real] = self.swap_model.block_moves(
                self._blocks(leaving_members[real, None]), enter
            )[0]
            promised[real] += self._paid[entering[real]] - self._saved[leaving_members[real]]
        pairs = self._pair_moves(count, is_tabu) if rules.groups.singletons else []
        for m in ranked(-np.append(promised, [move.change for move in pairs]), count).tolist():
            single = m < len(promised)
            yield (
                Move(promised[m], self._swapped(leaving_members[m], entering[m]))
                if single
                else pairs[m - len(promised)]
            )

    def _swapped(self, i: int, j: int) -> Support:
        choices = self.members.tolist()
        del choices[i : i + 1]
        if j < len(self.entering):
            choices += self._choices(self.entering[j : j + 1], self._steps[i, j : j + 1])
        return frozenset(choices)

    def _choices(self, groups: Indices, steps: Floats) -> list[int]:
        rules = self.swap_model.rules
        if rules.has_min_sizes:
            groups = groups + rules.groups.count * rules.is_negative(
                rules.groups.table(groups)[:, 0], steps
            )
        return groups.tolist()

    def _pair_moves(self, count: int, is_tabu: Mask) -> list[Move]:
        """Where an equality lets no column enter alone, two enter for up to two members."""
        swap_model, rules = self.swap_model, self.swap_model.rules
        if not np.ndim(swap_model.model.equality_diagonal):
            return []
        locked = swap_model.outside[swap_model.locked[swap_model.outside] & ~is_tabu[self.entering]]
        if len(locked) < 2:
            return []
        swap_model.oracle.spend(PAIRS_WORK)
        g, d = swap_model.gradient[locked], swap_model.curvature[locked]
        first = largest(
            g**2 / (swap_model.model.diagonal - swap_model.model.equality_diagonal)[locked],
            SHORTLIST,
        )
        D, g1, d1 = swap_model.reduced(locked[first])[locked].T, g[first, None], d[first, None]
        determinant = d1 * d - D**2
        gains = (g1**2 * d - 2 * g1 * g * D + g**2 * d1) / np.maximum(
            determinant, ROUNDING * d1 * d
        )
        gains[(determinant > d1 * d / 2) | (first[:, None] == np.arange(len(locked)))] = 0
        one, other = np.divmod(largest(gains.ravel(), 2 * SHORTLIST), len(locked))
        pairs = np.unique(
            np.sort(np.column_stack([locked[first[one]], locked[other]]), axis=1), axis=0
        )
        if not len(pairs):
            return []
        weakest, nobody = ranked(-self.changes[:-1, -1], WEAKEST).tolist(), len(self.members)
        needed = max(len(self.members) + 2 - rules.sparsity, 0)
        ways = [
            way
            for way in combinations([*weakest, nobody, nobody], 2)
            if 2 - way.count(nobody) >= needed
        ]
        if not ways:
            return []
        leaving_members = np.repeat(np.unique(ways, axis=0), len(pairs), axis=0)
        enter = np.tile(pairs, (len(set(ways)), 1))
        changes, steps = swap_model.block_moves(self._blocks(leaving_members), enter)
        paid = self.fixed_costs[rules.groups.labels[swap_model.model.columns[enter]]].sum(axis=1)
        changes, moves = changes + paid - self._saved[leaving_members].sum(axis=1), []
        for m in ranked(-changes, 4 * count):
            staying = np.delete(np.append(self.members, 0), [*leaving_members[m], nobody]).tolist()
            entering = self._choices(
                rules.groups.labels[swap_model.model.columns[enter[m]]], steps[m]
            )
            moves.append(Move(changes[m], frozenset(staying + entering)))
        return [move for move in moves if rules.allows(move.support)]

    def _blocks(self, leaving_members: Indices) -> Indices:
        """For each row of members, all their columns."""
        blocks = np.vstack([self.swap_model.blocks, np.full(self.swap_model.blocks.shape[1], -1)])
        return blocks[leaving_members].reshape(len(leaving_members), -1)

    def _positions(self, table: Indices) -> Indices:
        return np.where(table >= 0, self.swap_model.model.columns.searchsorted(table), -1)
