"""Compound moves, for the good single ones that the logic or a knapsack forbids.

Such a move is repaired: its group enters with what it implies, or leaves with what depends on it,
and the cheapest members make room. The quadratic model then values the move as a whole.
"""

from typing import TYPE_CHECKING

import numpy as np

from grasp_cvx._arrays import Floats, Indices, Mask, padded, ranked
from grasp_cvx._search.methods.local.tabu_list import TabuList
from grasp_cvx._search.repair import repaired

if TYPE_CHECKING:
    from grasp_cvx._search.methods.local.moves import Moves

FEWEST, MOST = 3, 8  # entering groups to repair in a step; and half as many leaving ones


def compound_moves(moves: "Moves", count: int, tabu: TabuList) -> tuple[Indices, Indices]:
    """For each move, the places of the members that leave, and the groups that enter."""
    search, rules, members = moves.search, moves.search.rules, moves.leaving
    is_in = np.zeros(rules.groups.count, bool)
    is_in[members] = True
    may_flip = is_in | ~tabu.may_not_enter
    may_flip[rules.groups_of(tabu.may_not_leave)] = False
    costs = _flip_costs(moves, members)
    found = {}
    for flips in _forbidden_moves(moves, members, may_flip, int(np.clip(count, FEWEST, MOST))):
        is_flipped = np.isin(np.arange(len(is_in)), flips)
        new = repaired(rules, is_in ^ is_flipped, costs, may_flip & ~is_flipped, search.work)
        if new is not None:
            found[new.tobytes()] = np.flatnonzero(~new[members]), np.flatnonzero(new & ~is_in)
    leave = padded([places for places, _ in found.values()], len(members))
    return leave, padded([groups for _, groups in found.values()], -1)


def _flip_costs(moves: "Moves", members: Indices) -> Floats:
    """The predicted change if each group alone enters, or leaves."""
    costs = moves.fixed_costs.copy()
    additions = moves.before_rules[-1, :-1]
    costs[moves.entering] = np.where(np.isfinite(additions), additions, costs[moves.entering])
    costs[members] = moves.before_rules[:-1, -1]
    return np.nan_to_num(costs)


def _forbidden_moves(
    moves: "Moves", members: Indices, may_flip: Mask, count: int
) -> list[list[int]]:
    """The groups that each such move flips. A swap comes whole, and as its addition alone."""
    rules, changes = moves.search.rules, moves.before_rules.copy()
    changes[:-1][~may_flip[members]] = np.inf
    changes[:, :-1][:, ~may_flip[moves.entering]] = np.inf
    changes[-1] += np.inf if len(members) >= rules.sparsity else 0
    is_forbidden = np.isinf(moves.changes)
    found: list[list[int]] = [[]] if rules.violation(members) else []
    for j in ranked(-changes[:, :-1].min(axis=0), count).tolist():
        i = int(changes[:, j].argmin())
        if is_forbidden[i, j]:
            found.append([moves.entering[j]])
            found += [[moves.entering[j], members[i]]] if i < len(members) else []
    if rules.more_may_hurt:
        drops = ranked(-changes[:-1, -1], count // 2)
        found += [[members[i]] for i in drops.tolist() if is_forbidden[i, -1]]
    return found
