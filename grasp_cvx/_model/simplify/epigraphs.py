"""Read `minimise t` subject to `f(x) <= t` as `minimise f(x)`.

If `t` has the cost `q` and its only row is `a * t + f(x) <= 0`, with `q * a < 0`, then that row is
tight at every minimum, with the multiplier `-q / a`. So it is solved for `t` as an equality, and
its inner terms move into the objective, weighted by that multiplier.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices
from grasp_cvx._model.form.draft import Draft, Piece, Reduced, Solution
from grasp_cvx._model.linear.operators import Operator
from grasp_cvx._model.simplify.equalities import eliminate


def epigraphs(draft: Draft) -> Reduced:
    piece = draft.inequalities
    if piece is None or not (draft.removable & (draft.linear != 0)).any():
        return None
    row, column, a = _epigraph_variables(draft, piece)
    if not len(row):
        return None
    pieces, moved = _into_objective(draft, piece.row_ids[row], -draft.linear[column] / a)
    solve = Operator.scaling(1 / a)
    reduced, inverse = eliminate(draft.with_pieces(*pieces), piece, row, column, solve)

    def restore_epigraphs(solution: Solution) -> None:
        inverse(solution)  # gives `t` the affine part of `f(x)`
        for inner, position in moved:
            values = inner.function.values(inner.map.at(solution.z))
            solution.z[column] -= np.bincount(position, values, len(row)) / a

    return reduced, restore_epigraphs


def _epigraph_variables(draft: Draft, inequalities: Piece) -> tuple[Indices, Indices, Floats]:
    """The row, the column and the coefficient `a` of each such `t`; at most one in a row."""
    uses = sum(np.bincount(p.map.sparse.indices, minlength=draft.width) for p in draft.pieces)
    in_products = np.any([p.map.product_columns for p in draft.pieces], axis=0)
    is_alone = draft.removable & (uses == 1) & ~in_products
    M = sp.coo_array(inequalities.map.sparse)
    found = np.flatnonzero(is_alone[M.col] & (M.data * draft.linear[M.col] < 0))
    found = found[np.unique(M.row[found], return_index=True)[1]]
    return M.row[found], M.col[found], M.data[found]


def _into_objective(
    draft: Draft, row_ids: Indices, multipliers: Floats
) -> tuple[list[Piece], list[tuple[Piece, Indices]]]:
    """The pieces, with the inner terms of these rows moved into the objective.

    Also returns each moved term as it was, with the position in `row_ids` of its outer rows.
    """
    position_of = np.full(1 + max(p.row_ids.max() for p in draft.pieces), -1)
    position_of[row_ids] = np.arange(len(row_ids))
    pieces, moved = [], []
    for piece in draft.pieces:
        if piece.outer_rows is not None and (moves := position_of[piece.outer_rows] >= 0).any():
            position = position_of[piece.outer_rows[moves]]
            inner, piece = piece.take(moves), piece.take(~moves)
            weights = inner.function.weights * multipliers[position]
            function = replace(inner.function, weights=weights)
            pieces.append(replace(inner, function=function, outer_rows=None))
            moved.append((inner, position))
        pieces.append(piece)
    return pieces, moved
