"""Moves that add two columns at once, where an equality lets neither enter alone.

In a design with `A @ x == b` and few members, no single new column can be used and keep the
equalities. Two whose effects on them cancel can.
"""

from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, Indices, Mask, largest, ranked
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search
from grasp_cvx._search.swap_model import SwapModel
from grasp_cvx._tolerances import ROUNDING

FIRST_COLUMNS = 40  # the steepest locked columns, for each of which all partners are tried
WEAKEST = 6  # members, any two of which may make way for a pair
PAIRS_WORK = 2_500.0  # of ranking the pairs


class Move(NamedTuple):
    """The predicted change in the loss if these choices leave, and those enter."""

    change: float
    leaving: list[int]
    entering: list[int]

    def applied_to(self, support: Iterable[int]) -> Support:
        return frozenset(support).difference(self.leaving).union(self.entering)


def pair_moves(
    search: Search,
    model: SwapModel,
    members: list[int],
    fixed_costs: Floats,
    count: int,
    may_not_enter: Mask,
) -> list[Move]:
    """Some good moves in which two locked columns replace up to two members."""
    rules = search.rules
    if not np.ndim(model.model.equality_diagonal):
        return []
    locked = np.flatnonzero(model.is_locked & model.is_candidate & ~may_not_enter[model.labels])
    if len(locked) < 2:
        return []
    search.work.add(PAIRS_WORK)
    pairs, ways = _best_pairs(model, locked), _ways_to_make_room(model)
    if not len(pairs) or not len(ways):
        return []

    leave, enter = np.repeat(ways, len(pairs), axis=0), np.tile(pairs, (len(ways), 1))
    changes, steps = model.block_moves(model.blocks_of(leave), enter)
    changes = changes + fixed_costs[model.labels[enter]].sum(axis=1)
    changes = changes - np.append(fixed_costs[rules.groups_of(np.array(members, np.intp))], 0)[
        leave
    ].sum(axis=1)
    moves = []
    for m in ranked(-changes, 4 * count):  # some to spare, as the rules may forbid many
        leaving = [choice for i, choice in enumerate(members) if i in leave[m]]
        moves.append(
            Move(changes[m], leaving, rules.signed(model.labels[enter[m]], steps[m]).tolist())
        )
    return [move for move in moves if rules.allows(move.applied_to(members))]


def _best_pairs(model: SwapModel, locked: Indices) -> Indices:
    """The pairs that would gain most as additions, one in each row.

    With slopes `g` and the 2-by-2 reduced Hessian `D`, a pair gains `g @ inv(D) @ g / 2`. It counts
    only if `D` is nearly singular, as it is when the two columns unlock each other.
    """
    g, d = model.gradient[locked], model.curvature[locked]
    first = largest(g**2 / model.model.loss_diagonal[locked], FIRST_COLUMNS)
    g1, d1 = g[first, None], d[first, None]
    cross = model.reduced_hessian(locked[first])[locked].T
    determinant = d1 * d - cross**2
    gains = (g1**2 * d - 2 * g1 * g * cross + g**2 * d1) / np.maximum(
        determinant, ROUNDING * d1 * d
    )
    gains[(determinant > d1 * d / 2) | (first[:, None] == np.arange(len(locked)))] = 0
    one, other = np.divmod(largest(gains.ravel(), 2 * FIRST_COLUMNS), len(locked))
    return np.unique(np.sort(np.column_stack([locked[first[one]], locked[other]]), axis=1), axis=0)


def _ways_to_make_room(model: SwapModel) -> Indices:
    """Rows of two positions in `members` that leave; the position past the end is nobody."""
    nobody = len(model.blocks)
    weakest = ranked(-model.removal_costs(model.blocks), WEAKEST).tolist()
    must_leave = max(nobody + 2 - model.rules.sparsity, 0)
    ways = combinations([*weakest, nobody, nobody], 2)
    return np.array(sorted({way for way in ways if 2 - way.count(nobody) >= must_leave}), np.intp)
