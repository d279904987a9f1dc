"""Turn a draft into a problem whose columns are quick to take."""

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Indices, Matrix, dense, selection
from grasp_cvx._model.form.draft import Draft, Piece
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.base import Function
from grasp_cvx._model.linear.affine import AffineMap

WORTH_COPYING = 1_000_000  # entries of plain data: a copy this small makes every fit quicker
WORTH_MULTIPLYING = 10_000_000  # entries of a chain of products, which is slow to run each time
# A matrix is stored dense if it has at most this many entries for each nonzero:
DENSE_IF_SPARSE, DENSE_IF_PRODUCT = 3, 10  # if it came as a sparse one, and if it is dense already
FEW_SUMMED = 0.1  # of the columns: if no more are sums of data, taking columns is a plain copy


def assemble(draft: Draft) -> tuple[Problem, list[Indices]]:
    """The problem in the columns that are still used, and the ids of each term's rows."""
    used, pieces = np.flatnonzero(~draft.unused), _outer_rows_first(draft)
    is_composite = len(draft.outer_rows) > 0
    embedding = AffineMap(selection(used, draft.width).T.tocsr(), np.zeros(draft.width))
    terms = []
    for number, piece in enumerate(pieces):
        matrix = _matrix(piece.map.after(embedding) if draft.unused.any() else piece.map)
        if is_composite and number == 0 and sp.issparse(matrix):
            # `Term.restrict` drops empty rows of a sparse matrix, and an outer row must stay.
            matrix = AffineMap(matrix.tocsr(), piece.map.offset)
        outer_rows = None if piece.outer_rows is None else _positions(piece.outer_rows, pieces[0])
        terms.append(Term(piece.function, matrix, piece.map.offset, outer_rows, number))
    parts = draft.lower[used], draft.upper[used], np.ones(len(used))
    problem = Problem(tuple(terms), draft.linear[used], draft.constant, *parts)
    return problem, [piece.row_ids for piece in pieces]


def _outer_rows_first(draft: Draft) -> list[Piece]:
    """The draft's pieces, with all outer rows gathered in a first one."""
    if not len(outer_rows := draft.outer_rows):
        return list(draft.pieces)
    masks = [(piece, np.isin(piece.row_ids, outer_rows)) for piece in draft.pieces]
    parts = [piece.take(is_outer) for piece, is_outer in masks if is_outer.any()]
    first = Piece(
        Function.join([part.function for part in parts]),
        AffineMap.stack([part.map for part in parts]),
        np.concatenate([part.row_ids for part in parts]),
    )
    return [first, *(piece.take(~is_outer) for piece, is_outer in masks if not is_outer.all())]


def _positions(row_ids: Indices, piece: Piece) -> Indices:
    """Where the rows with these ids stand in the piece."""
    order = np.argsort(piece.row_ids)
    return order[piece.row_ids.searchsorted(row_ids, sorter=order)]


def _matrix(affine: AffineMap) -> Matrix:
    """The map's matrix in the storage that suits it: dense, sparse, or still as products."""
    entries = affine.rows * affine.width
    if not affine.products:
        matrix = affine.sparse.tocsc()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix.toarray(order="F") if entries <= DENSE_IF_SPARSE * matrix.nnz else matrix
    is_quick = len(affine.summed_columns) < FEW_SUMMED * affine.width
    is_quick |= any(product.data.copies > 1 for product in affine.products)
    if entries > (WORTH_COPYING if is_quick else WORTH_MULTIPLYING):
        return affine
    matrix = np.empty(affine.shape, order="F")
    for chunk in affine.chunks():
        matrix[:, chunk] = dense(affine.columns(chunk))
    is_filled = entries <= DENSE_IF_PRODUCT * np.count_nonzero(matrix)
    return matrix if is_filled else sp.csc_array(matrix)
