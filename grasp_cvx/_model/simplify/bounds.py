"""Take the constraints on single entries out of the rows.

The multiplier of a bound on an entry that is held at zero is arbitrary, and would blur the
gradient. As a bound, it only says on which side the entry may leave zero.
"""

from dataclasses import replace

import numpy as np

from grasp_cvx._model.form.draft import Draft, Reduced, Solution
from grasp_cvx._model.functions.base import Equalities
from grasp_cvx._tolerances import ROUNDING


def bounds(draft: Draft) -> Reduced:
    pieces, found, outer_rows = [], [], draft.outer_rows
    for piece in draft.pieces:
        is_equality = isinstance(piece.function, Equalities)
        if is_equality or piece.inequalities.any():
            affine = piece.map.explicit_if_small()
            matrix = affine.sparse.copy()
            matrix.eliminate_zeros()
            single = (
                (np.diff(matrix.indptr) == 1)
                & ~affine.product_rows
                & ~np.isin(piece.row_ids, outer_rows)
            )
            single &= is_equality | piece.inequalities
            stored = matrix.indptr[:-1][single]
            slope = matrix.data[stored]
            limit = -affine.offset[single] / slope
            kinds = np.full(len(slope), is_equality)
            found.append((piece.row_ids[single], matrix.indices[stored], slope, limit, kinds))
            piece = replace(piece, map=affine).take(~single)
        pieces.append(piece)
    if not any(len(row_ids) for row_ids, *_ in found):
        return None
    row_ids, column, slope, limit, equality = map(np.concatenate, zip(*found, strict=True))
    above, below = equality | (slope > 0), equality | (slope < 0)
    lower, upper = draft.lower.copy(), draft.upper.copy()
    np.minimum.at(upper, column[above], limit[above])
    np.maximum.at(lower, column[below], limit[below])
    crossed = (lower > upper) & (lower - upper <= 100 * ROUNDING * np.abs(upper))
    lower[crossed] = upper[crossed]  # as by x >= 0.1 and 3 * x <= 0.3
    reduced = replace(draft, lower=lower, upper=upper).with_pieces(*pieces)

    def inverse(solution: Solution) -> None:
        """What is left of a column's gradient is the multiplier of its first tight bound."""
        if solution.multipliers is not None:
            held = solution.fitted | (lower == upper)
            push = -(reduced.gradient(solution.multipliers) * held)[column]
            tight = np.where(
                push > 0, above & (limit <= upper[column]), below & (limit >= lower[column])
            )
            first = np.flatnonzero(tight)[np.unique(column[tight], return_index=True)[1]]
            solution.multipliers[row_ids[first]] = push[first] / slope[first]

    return reduced, inverse
