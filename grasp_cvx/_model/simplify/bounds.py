"""Turn the constraints on single entries into bounds.

On an entry that is held at zero, the multiplier of such a constraint is arbitrary, and would spoil
the gradient. As a bound, it only says on which side the entry may leave zero.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, Indices, Mask
from grasp_cvx._model.form.draft import Draft, Piece, Reduced, Solution
from grasp_cvx._model.functions.piecewise import Equalities
from grasp_cvx._tolerances import CANCELED


class Singletons(NamedTuple):
    """Constraints `coefficient * (z[column] - limit) <= 0`, or `== 0`."""

    row_ids: Indices
    column: Indices
    coefficient: Floats
    limit: Floats
    is_equality: Mask


def bounds(draft: Draft) -> Reduced:
    pieces, found = [], []
    for piece in draft.pieces:
        if isinstance(piece.function, Equalities) or piece.inequalities.any():
            piece, singletons = without_singletons(piece, draft.outer_rows)
            found.append(singletons)
        pieces.append(piece)
    if not any(len(singletons.row_ids) for singletons in found):
        return None
    row_ids, column, coefficient, limit, is_equality = map(np.concatenate, zip(*found, strict=True))
    is_upper, is_lower = is_equality | (coefficient > 0), is_equality | (coefficient < 0)
    lower, upper = draft.lower.copy(), draft.upper.copy()
    np.minimum.at(upper, column[is_upper], limit[is_upper])
    np.maximum.at(lower, column[is_lower], limit[is_lower])
    crossed = (lower > upper) & (lower - upper <= CANCELED * np.abs(upper))
    lower[crossed] = upper[crossed]  # as by x >= 0.1 and 3 * x <= 0.3
    reduced = replace(draft, lower=lower, upper=upper).with_pieces(*pieces)

    def inverse(solution: Solution) -> None:
        """What is left of a column's gradient is the multiplier of its first tight bound."""
        is_stationary = solution.fitted | (lower == upper)
        descent = -(reduced.gradient(solution.multipliers) * is_stationary)[column]
        at_upper = is_upper & (limit <= upper[column])
        at_lower = is_lower & (limit >= lower[column])
        is_tight = np.where(descent > 0, at_upper, at_lower)
        first = np.flatnonzero(is_tight)[np.unique(column[is_tight], return_index=True)[1]]
        solution.multipliers[row_ids[first]] = descent[first] / coefficient[first]

    return reduced, inverse


def without_singletons(piece: Piece, outer_rows: Indices) -> tuple[Piece, Singletons]:
    """Split off the piece's linear constraints that have one nonzero."""
    affine = piece.map.explicit_if_small()
    is_equality = isinstance(piece.function, Equalities)
    matrix = affine.sparse.copy()
    matrix.eliminate_zeros()
    is_single = (np.diff(matrix.indptr) == 1) & ~affine.product_rows
    is_single &= (is_equality | piece.inequalities) & ~np.isin(piece.row_ids, outer_rows)
    stored = matrix.indptr[:-1][is_single]
    singletons = Singletons(
        row_ids=piece.row_ids[is_single],
        column=matrix.indices[stored],
        coefficient=matrix.data[stored],
        limit=-affine.offset[is_single] / matrix.data[stored],
        is_equality=np.full(len(stored), is_equality),
    )
    return replace(piece, map=affine).take(~is_single), singletons
