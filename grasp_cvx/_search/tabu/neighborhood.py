"""The allowed supports next to one support, ranked by what its landscape promises."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, Indices, Mask, largest, ranked
from grasp_cvx._search.rules import Support
from grasp_cvx._search.swap_model import Landscape
from grasp_cvx._tolerances import ROUNDING

SHORTLIST = 40  # moves of whole groups, or pairs of locked columns, to work out exactly
PAIRS_WORK = 2_500.0  # of ranking the pairs, in the oracle's units
WEAKEST = 6  # members, any two of which may make way for a pair


class Move(NamedTuple):
    change: float  # in the loss, as promised
    support: Support


class Neighbours:
    """`changes[i, j]` is for entrant `j` in place of member `i`. The last of each is nobody."""

    def __init__(self, land: Landscape, members: Indices, fees: Floats) -> None:
        """`fees` are those of all groups; zero while the loss is a violation."""
        self.land, self.members, self.fees, rules = land, members, fees, land.rules
        costs, gains, self._steps = land.single_moves()
        self.entrants = labels = rules.groups.labels[land.model.columns[land.outside]]
        if not rules.groups.singletons and len(labels):
            order = np.argsort(labels, kind="stable")
            self.entrants, starts = np.unique(labels[order], return_index=True)
            gains = np.add.reduceat(gains[:, order], starts, axis=1)
            self._steps = self._steps[:, order[starts]]
        groups = rules.groups_of(members)
        self.changes = np.full((len(members) + 1, len(self.entrants) + 1), np.inf)
        self.changes[:-1, -1] = costs
        allowed = gains != 0
        allowed[:-1] &= rules.swaps(groups, self.entrants)
        allowed[-1] &= rules.additions(groups, self.entrants)
        np.subtract(np.append(costs, 0)[:, None], gains, out=self.changes[:, :-1], where=allowed)
        self._saved, self._paid = np.append(fees[groups], 0), np.append(fees[self.entrants], 0)
        if rules.has_fees:
            self.changes += self._paid - self._saved[:, None]

    def best(self, count: int, barred: Mask, pinned: Support) -> Iterator[Move]:
        """The best moves that bring in no barred group, and put out no pinned one."""
        rules, changes = self.land.rules, self.changes.copy()
        changes[:, :-1][:, barred[self.entrants]] = np.inf
        changes[:-1][[choice in pinned for choice in self.members.tolist()]] = np.inf
        wanted = count if rules.groups.singletons else max(count, SHORTLIST)
        leavers, entrants = np.divmod(ranked(-changes.ravel(), wanted), changes.shape[1])
        promised = changes[leavers, entrants]
        if not rules.groups.singletons and (real := entrants < len(self.entrants)).any():
            enter = self._positions(rules.groups.table(self.entrants[entrants[real]]))
            promised[real] = self.land.block_moves(self._blocks(leavers[real, None]), enter)[0]
            promised[real] += self._paid[entrants[real]] - self._saved[leavers[real]]
        pairs = self._pair_moves(count, barred) if rules.groups.singletons else []
        for m in ranked(-np.append(promised, [move.change for move in pairs]), count).tolist():
            single = m < len(promised)
            yield (
                Move(promised[m], self._swapped(leavers[m], entrants[m]))
                if single
                else pairs[m - len(promised)]
            )

    def _swapped(self, i: int, j: int) -> Support:
        choices = self.members.tolist()
        del choices[i : i + 1]
        if j < len(self.entrants):
            choices += self._choices(self.entrants[j : j + 1], self._steps[i, j : j + 1])
        return frozenset(choices)

    def _choices(self, groups: Indices, steps: Floats) -> list[int]:
        rules = self.land.rules
        if rules.has_sizes:
            groups = groups + rules.groups.count * rules.is_negative(
                rules.groups.table(groups)[:, 0], steps
            )
        return groups.tolist()

    def _pair_moves(self, count: int, barred: Mask) -> list[Move]:
        """Where an equality lets no column enter alone, two enter for up to two members."""
        land, rules = self.land, self.land.rules
        if not np.ndim(land.model.tied):
            return []
        locked = land.outside[land.locked[land.outside] & ~barred[self.entrants]]
        if len(locked) < 2:
            return []
        land.oracle.spend(PAIRS_WORK)
        g, d = land.gradient[locked], land.curvature[locked]
        first = largest(g**2 / (land.model.diagonal - land.model.tied)[locked], SHORTLIST)
        D, g1, d1 = land.reduced(locked[first])[locked].T, g[first, None], d[first, None]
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
        leavers = np.repeat(np.unique(ways, axis=0), len(pairs), axis=0)
        enter = np.tile(pairs, (len(set(ways)), 1))
        changes, steps = land.block_moves(self._blocks(leavers), enter)
        paid = self.fees[rules.groups.labels[land.model.columns[enter]]].sum(axis=1)
        changes, moves = changes + paid - self._saved[leavers].sum(axis=1), []
        for m in ranked(-changes, 4 * count):
            staying = np.delete(np.append(self.members, 0), [*leavers[m], nobody]).tolist()
            entering = self._choices(rules.groups.labels[land.model.columns[enter[m]]], steps[m])
            moves.append(Move(changes[m], frozenset(staying + entering)))
        return [move for move in moves if rules.allows(move.support)]

    def _blocks(self, leavers: Indices) -> Indices:
        """For each row of members, all their columns."""
        blocks = np.vstack([self.land.blocks, np.full(self.land.blocks.shape[1], -1)])
        return blocks[leavers].reshape(len(leavers), -1)

    def _positions(self, table: Indices) -> Indices:
        return np.where(table >= 0, self.land.model.columns.searchsorted(table), -1)
