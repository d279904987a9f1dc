"""Let the intercepts absorb the means of the offsets and of the columns, where those are huge.

A column of timestamps would otherwise look, to any solver, like one more intercept.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, Mask, dense, inverse, selection, without_noise
from grasp_cvx._model.form.draft import Draft, Piece
from grasp_cvx._model.linear.affine import AffineMap, Product
from grasp_cvx._model.linear.operators import Operator
from grasp_cvx._model.simplify.substitute import without_columns
from grasp_cvx._tolerances import CANCELED, ROUNDING

MOST_INTERCEPTS = 30  # free columns; more than these are something else
FEWEST_ROWS = 3  # that an intercept shifts; one that shifts fewer would absorb any lone entry
ABSORBED = 1e-2  # of a squared norm: if the intercepts leave less than this, they take the rest


def intercepts(draft: Draft, free: Mask) -> Indices:
    found = np.flatnonzero(free & ~draft.unused & np.isinf(draft.lower) & np.isinf(draft.upper))
    if not 0 < len(found) <= MOST_INTERCEPTS:
        return found[:0]
    column_counts = [np.count_nonzero(dense(p.map.columns(found)), axis=0) for p in draft.pieces]
    return found[np.max([0 * found, *column_counts], axis=0) >= FEWEST_ROWS]


def center(draft: Draft, free: Mask) -> tuple[Draft, AffineMap | None]:
    """The draft with the intercepts' origin moved, and the map of what to add to `z` after."""
    columns = intercepts(draft, free)
    blocks = {p: dense(p.map.columns(columns)) for p in draft.pieces} if len(columns) else {}
    # Data speak louder than a constraint on the intercept alone.
    data = [
        p for p, block in blocks.items() if np.count_nonzero(block.any(axis=1)) > 2 * len(columns)
    ]
    if not data:
        return draft, None
    gram = sum(blocks[p].T @ blocks[p] for p in data)
    undo = inverse(np.asarray(gram))
    cross = sum(p.map.adjoint(blocks[p]) for p in data)
    shifted = columns[:0]
    if all(p.map.has_exact_norms for p in data):
        whole = sum(p.map.squared_norms(np.ones(p.map.rows)) for p in data)
        left = whole - np.einsum("ij,ij->i", cross @ undo, cross)
        left[columns] = np.inf
        shifted = np.flatnonzero((left < ABSORBED**2 * whole) & (whole > 0))

    # The last column is the offset. A second pass removes what the ridge in `undo` left.
    values = {
        p: np.column_stack([dense(p.map.columns(shifted)), p.map.offset])
        for p in blocks
        if blocks[p].any()
    }
    size = sum(p.map.offset @ p.map.offset for p in data)
    means = np.zeros((len(columns), len(shifted) + 1))
    for _ in range(2):
        means += undo @ sum(blocks[p].T @ (values[p] - blocks[p] @ means) for p in data)
    if sum(np.sum((p.map.offset - blocks[p] @ means[:, -1]) ** 2) for p in data) >= ABSORBED * size:
        means[:, -1] = 0
    # An intercept that a column does not need gets a rounding error, and must not keep that.
    shares = np.abs(means) * np.sqrt(np.diagonal(gram))[:, None]
    means *= shares > CANCELED * shares.max(axis=0)
    if not means.any():
        return draft, None
    pieces = [
        _centered(p, shifted, values[p], blocks[p] @ means) if p in values else p
        for p in draft.pieces
    ]
    linear = draft.linear.copy()
    linear[shifted] = without_noise(
        linear[shifted] - linear[columns] @ means[:, :-1], CANCELED * np.abs(linear[shifted])
    )
    constant = draft.constant - float(linear[columns] @ means[:, -1])
    pull = AffineMap(sp.csr_array(-means[:, :-1]) @ selection(shifted, draft.width), -means[:, -1])
    moved = pull.then(Operator(selection(columns, draft.width).T))
    return replace(draft, pieces=tuple(pieces), linear=linear, constant=constant), moved


def _centered(piece: Piece, shifted: Indices, values: Floats, means: Floats) -> Piece:
    centered = values - means
    centered[:, np.abs(centered).max(axis=0) <= ROUNDING * np.abs(values).max(axis=0)] = 0
    affine = replace(piece.map, offset=centered[:, -1].copy())
    if len(shifted):
        own = Product(selection(shifted, affine.width).tocsc(), Operator(centered[:, :-1]))
        rest = without_columns(affine, shifted)
        affine = replace(rest, products=(*rest.products, own))
    return replace(piece, map=affine)
