"""Turn a draft into a problem whose columns are quick to take."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Indices, Matrix, dense, selection
from grasp_cvx._model.form.draft import Draft, Piece
from grasp_cvx._model.form.problem import Problem, Term
from grasp_cvx._model.functions.base import Function
from grasp_cvx._model.linear.affine import AffineMap

WORTH_COPYING = 1_000_000  # entries of plain data: a copy this small makes every fit quicker
WORTH_MULTIPLYING = 10_000_000  # entries of a chain of products, which is slow to run each time


def assemble(draft: Draft) -> tuple[Problem, list[Indices]]:
    """The problem in the columns that are still used, and the names of each term's rows."""
    used, outer_rows, pieces = np.flatnonzero(~draft.unused), draft.outer_rows, list(draft.pieces)
    if len(outer_rows):
        first = [
            piece.take(np.isin(piece.row_ids, outer_rows))
            for piece in pieces
            if np.isin(piece.row_ids, outer_rows).any()
        ]
        joined = Piece(
            Function.join([piece.function for piece in first]),
            AffineMap.stack([piece.map for piece in first]),
            np.concatenate([piece.row_ids for piece in first]),
        )
        pieces = [joined, *(piece.take(~np.isin(piece.row_ids, outer_rows)) for piece in pieces)]
        pieces = [piece for piece in pieces if len(piece.row_ids)]
    narrow = AffineMap(selection(used, draft.width).T.tocsr(), np.zeros(draft.width))
    terms = []
    for number, piece in enumerate(pieces):
        matrix = _matrix(piece.map.after(narrow) if draft.unused.any() else piece.map)
        if len(outer_rows) and not number and sp.issparse(matrix):  # owners are never left out
            matrix = AffineMap(matrix.tocsr(), piece.map.offset)
        term = Term(piece.function, matrix, piece.map.offset, None, number)
        if piece.outer_rows is not None:
            order = np.argsort(pieces[0].row_ids)
            term = replace(
                term,
                outer_rows=order[pieces[0].row_ids.searchsorted(piece.outer_rows, sorter=order)],
            )
        terms.append(term)
    parts = draft.lower[used], draft.upper[used], np.ones(len(used))
    return Problem(tuple(terms), draft.linear[used], draft.constant, *parts), [
        p.row_ids for p in pieces
    ]


def _matrix(affine: AffineMap) -> Matrix:
    entries = affine.rows * affine.width
    if not affine.products:
        matrix = affine.sparse.tocsc()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix.toarray(order="F") if entries <= 3 * matrix.nnz else matrix
    is_quick = len(affine.summed_columns) < affine.width / 10
    is_quick |= any(product.data.copies > 1 for product in affine.products)
    if entries > (WORTH_COPYING if is_quick else WORTH_MULTIPLYING):
        return affine
    matrix = np.empty(affine.shape, order="F")
    for chunk in affine.chunks():
        matrix[:, chunk] = dense(affine.columns(chunk))
    return matrix if entries <= 10 * np.count_nonzero(matrix) else sp.csc_array(matrix)
