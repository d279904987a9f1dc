"""Moves that add two columns at once, where an equality lets neither enter alone.

In a design with `A @ x == b` and few members, no single new column can be used and keep the
equalities. Two whose effects on them cancel can.
"""

from itertools import combinations

import numpy as np

from grasp_cvx._arrays import Indices, largest, ranked
from grasp_cvx._search.methods.local.tabu_list import TabuList
from grasp_cvx._search.swap_model import SwapModel
from grasp_cvx._tolerances import ROUNDING
from grasp_cvx._work import Work

FIRST_COLUMNS = 40  # the steepest locked columns, for each of which all partners are tried
WEAKEST = 6  # members, any two of which may make way for a pair
PAIRS_WORK = 2_500.0  # of ranking the pairs
NO_MOVES = np.zeros((0, 2), np.intp), np.zeros((0, 2), np.intp)


def pair_moves(model: SwapModel, tabu: TabuList, work: Work) -> tuple[Indices, Indices]:
    """Some moves in which two locked columns replace up to two members, as `Moves` takes them."""
    if not (model.rules.groups.singletons and np.ndim(model.model.equality_diagonal)):
        return NO_MOVES
    may_enter = model.is_candidate & ~tabu.may_not_enter[model.labels]
    locked = np.flatnonzero(model.is_locked & may_enter)
    if len(locked) < 2:
        return NO_MOVES
    work.add(PAIRS_WORK)
    pairs = model.labels[_best_pairs(model, locked)]
    ways = _ways_to_make_room(model)
    return np.repeat(ways, len(pairs), axis=0), np.tile(pairs, (len(ways), 1))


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
    gains = g1**2 * d - 2 * g1 * g * cross + g**2 * d1
    gains /= np.maximum(determinant, ROUNDING * d1 * d)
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
