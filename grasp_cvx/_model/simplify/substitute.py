"""Replace some columns by an affine function of the others."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Indices, Mask, probe, selection
from grasp_cvx._model.affine import AffineMap
from grasp_cvx._model.draft import Draft, Piece
from grasp_cvx._model.step import Step
from grasp_cvx._tolerances import ROUNDING


def without_columns(affine: AffineMap, columns: Indices) -> AffineMap:
    """The map with these columns set to zero."""
    return affine.after(_others(columns, affine.width))


def substitute(draft: Draft, columns: Indices, meaning: AffineMap) -> tuple[Draft, AffineMap]:
    """The draft with `z[columns] = meaning(z)`, and the map that fills those columns in."""
    place = Step(selection(columns, draft.width).T)
    restore = _others(columns, draft.width) + meaning.explicit_if_small().then(place)
    unused = draft.unused.copy()
    unused[columns] = True
    reduced = replace(
        draft,
        linear=restore.adjoint(draft.linear),
        constant=draft.constant + float(draft.linear @ restore.offset),
        unused=unused,
    )
    owners = draft.owners
    return reduced.with_pieces(
        *(_rewritten(p, restore, columns, owners) for p in draft.pieces)
    ), restore


def _others(columns: Indices, width: int) -> AffineMap:
    kept = np.setdiff1d(np.arange(width), columns, assume_unique=True)
    return AffineMap(
        sp.csr_array((np.ones(len(kept)), (kept, kept)), (width, width)), np.zeros(width)
    )


def _rewritten(piece: Piece, restore: AffineMap, columns: Indices, owners: Indices) -> Piece:
    old = piece.map
    if not old.product_columns[columns].any() and not np.isin(old.sparse.indices, columns).any():
        return piece
    new = old.after(restore).explicit_if_small()
    # A constraint that followed from the substitution is now rounding noise, in any direction.
    point = probe(old.width)
    noise = 100 * ROUNDING * (abs(old.sparse) @ np.abs(restore @ point))
    flat = np.abs(new @ point) <= noise
    noise = 100 * ROUNDING * (abs(old.sparse) @ np.abs(restore.offset) + np.abs(old.offset))
    new = replace(new, offset=np.where(np.abs(new.offset) <= noise, 0.0, new.offset))
    void: Mask = flat & (new.offset == 0) & np.isinf(piece.function.weights)
    void &= piece.function.is_separable & ~np.isin(piece.names, owners)
    return replace(piece, map=new).take(~void)
