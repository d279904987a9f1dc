"""Replace some columns by an affine function of the others."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Indices, Mask, generic_vector, ratio, selection, without_noise
from grasp_cvx._model.form.draft import Draft, Inexact, Piece
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._model.linear.operators import Operator
from grasp_cvx._tolerances import CANCELED


def without_columns(affine: AffineMap, columns: Indices) -> AffineMap:
    """The map with these columns set to zero."""
    return affine.after(_others(columns, affine.width))


def substitute(draft: Draft, columns: Indices, meaning: AffineMap) -> tuple[Draft, AffineMap]:
    """The draft with `z[columns] = meaning(z)`, and the map that fills those columns in."""
    place = Operator(selection(columns, draft.width).T)
    restore = _others(columns, draft.width) + meaning.explicit_if_small().then(place)
    unused = draft.unused.copy()
    unused[columns] = True
    reduced = replace(
        draft,
        linear=restore.combination(draft.linear),
        constant=draft.constant + float(draft.linear @ restore.offset),
        unused=unused,
    )
    outer_rows = draft.outer_rows
    pieces = [_rewritten(piece, restore, columns, outer_rows) for piece in draft.pieces]
    return reduced.with_pieces(*pieces), restore


def _others(columns: Indices, width: int) -> AffineMap:
    """The map that sets these columns of `z` to zero, and keeps the others."""
    kept = np.setdiff1d(np.arange(width), columns, assume_unique=True)
    matrix = sp.csr_array((np.ones(len(kept)), (kept, kept)), (width, width))
    return AffineMap(matrix, np.zeros(width))


def _rewritten(piece: Piece, restore: AffineMap, columns: Indices, outer_rows: Indices) -> Piece:
    """The piece after the substitution `z -> restore(z)`, less the constraints that this voids."""
    old = piece.map
    if not old.product_columns[columns].any() and not np.isin(old.sparse.indices, columns).any():
        return piece
    old = old.explicit_if_small()
    new = old.after(restore).explicit_if_small()
    noise = CANCELED * (abs(old.sparse) @ np.abs(restore.offset) + np.abs(old.offset))
    new = replace(new, offset=without_noise(new.offset, noise))
    if not piece.function.is_separable or not np.isinf(piece.function.weights).any():
        return replace(piece, map=new)
    # A constraint that the substitution has made constant must not live on as rounding noise.
    if (constant := _canceled_rows(old, restore, new)).any():
        new = replace(new.scaled(1.0 * ~constant), offset=new.offset)
    void = constant & (new.offset == 0) & np.isinf(piece.function.weights)
    return replace(piece, map=new).take(~void | np.isin(piece.row_ids, outer_rows))


def _canceled_rows(old: AffineMap, restore: AffineMap, new: AffineMap) -> Mask:
    """The rows of `new = old.after(restore)` that are zero in every column.

    One point in general position finds the suspects. A column in small units could hide there
    behind the noise of the others, so a random sum of the suspects is then checked in each column.
    Raises `Inexact` if that sum is not zero.
    """
    point = generic_vector(old.width)
    restored = restore @ point
    scrambled = restored * generic_vector(old.width, seed=1)  # so that nothing cancels
    magnitude = np.abs(old @ scrambled) + abs(old.sparse) @ np.abs(restored)
    suspects = np.abs(new @ point) <= CANCELED * magnitude
    weights = ratio(generic_vector(old.rows) * suspects, magnitude)
    if weights.any() and restore.combination(old.adjoint(weights)).any():
        raise Inexact
    return suspects
