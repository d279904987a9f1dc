"""Write as equalities the inequalities that can only hold as such.

They leave the feasible set no interior, which interior-point methods need, and a solver meets them
only to its tolerance. Two kinds are found: `norm(u) <= 0`, which a big-M of zero leaves; and a
variable between two equal bounds, one of which may be an atom's domain.
"""

from dataclasses import replace

import numpy as np

from grasp_cvx._arrays import Indices, Mask
from grasp_cvx._model.form.draft import Draft, Piece, Reduced, Solution
from grasp_cvx._model.functions.piecewise import Equalities, PiecewiseLinear
from grasp_cvx._model.functions.segmented import PNorms
from grasp_cvx._model.functions.separable import Huber, Power, Squares
from grasp_cvx._model.simplify.bounds import without_singletons


def vanishing_norms(draft: Draft) -> Reduced:
    """If a sum of norms or powers is at most zero, each argument must vanish.

    A norm's row gets the multiplier `sum(abs(y / weights))`, which bounds every dual norm. A
    square's row has no finite one, and gets the same.
    """
    row_ids = _vanishing_rows(draft)
    if not len(row_ids):
        return None
    pieces, inner_pieces = [], []
    for piece in draft.pieces_without(row_ids):
        if piece.outer_rows is not None and (vanishes := np.isin(piece.outer_rows, row_ids)).any():
            inner_pieces.append(piece.take(vanishes))
            piece = piece.take(~vanishes)
        pieces.append(piece)

    def inverse(solution: Solution) -> None:
        y = solution.multipliers
        for inner in inner_pieces:
            assert inner.outer_rows is not None
            np.add.at(y, inner.outer_rows, np.abs(y[inner.row_ids]) / inner.function.weights)

    return draft.with_pieces(*pieces, *map(_at_zero, inner_pieces)), inverse


def _vanishing_rows(draft: Draft) -> Indices:
    """The ids of the constraints that have nothing but such inner terms."""
    row_ids = draft.outer_rows
    for piece in draft.pieces if len(row_ids) else ():
        if piece.outer_rows is not None and not _is_norm_or_power(piece):
            row_ids = np.setdiff1d(row_ids, piece.outer_rows)
        row_ids = np.setdiff1d(row_ids, piece.row_ids[~(piece.inequalities & _is_empty(piece))])
    return row_ids


def _is_norm_or_power(piece: Piece) -> bool:
    if isinstance(piece.function, Power):
        return piece.function.p > 1
    return isinstance(piece.function, PNorms | Squares | Huber)


def _is_empty(piece: Piece) -> Mask:
    has_entries = abs(piece.map.sparse).sum(axis=1) > 0
    return ~has_entries & ~piece.map.product_rows & (piece.map.offset == 0)


def _at_zero(inner: Piece) -> Piece:
    """The constraint that this term is zero. `Power` is `pos(u) ** p`, so it asks for `u <= 0`."""
    infinite = np.full(len(inner.row_ids), np.inf)
    if isinstance(inner.function, Power):
        return Piece(PiecewiseLinear(infinite, np.zeros(len(infinite))), inner.map, inner.row_ids)
    return Piece(Equalities(infinite), inner.map, inner.row_ids)


def fixed_variables(draft: Draft) -> Reduced:
    """`t <= c` and `t >= c` become `t == c`, so that `t` is substituted and is exactly `c`."""
    piece = draft.inequalities
    if piece is None or not draft.removable.any():
        return None
    rows = without_singletons(piece, draft.outer_rows)[1]
    order = np.lexsort((rows.coefficient > 0, rows.limit, rows.column))
    below, above = order[:-1], order[1:]
    is_pair = (rows.column[below] == rows.column[above]) & (rows.limit[below] == rows.limit[above])
    is_pair &= (rows.coefficient[below] < 0) & (rows.coefficient[above] > 0)
    is_pair &= draft.removable[rows.column[below]]
    if not is_pair.any():
        return None
    below, above = below[is_pair], above[is_pair]
    lower_ids, upper_ids = rows.row_ids[below], rows.row_ids[above]
    upper_bounds = piece.take(np.isin(piece.row_ids, upper_ids))
    equalities = replace(upper_bounds, function=Equalities(upper_bounds.function.weights))

    def inverse(solution: Solution) -> None:
        """A negative multiplier belongs to the lower bound."""
        y = solution.multipliers
        y[lower_ids] = y[upper_ids].clip(max=0) * rows.coefficient[above] / rows.coefficient[below]
        y[upper_ids] = y[upper_ids].clip(min=0)

    rest = draft.pieces_without(np.append(lower_ids, upper_ids))
    return draft.with_pieces(*rest, equalities), inverse
