"""The product `M.T @ W @ M` of a term's matrix and its function's Hessian, whole or in parts.

Each function picks the quickest way that the structure of `M` and `W` allows.
"""

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, Matrix, dense
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.base import Hessian
from grasp_cvx._model.linear.affine import CHUNK, AffineMap
from grasp_cvx._model.linear.blocks import MOST_DENSE

TALL = 20_000  # rows to weight at a time, so that a tall block is never copied whole
FULL = 0.2  # of its entries: a matrix with more nonzeros is factorised faster as a dense one
MOST_COUPLED = 1_000_000  # entries; beyond this, a general Hessian's diagonal stands for it


def gram(matrix: Matrix, weights: Floats) -> Floats:
    """`matrix.T @ diag(weights) @ matrix`, as a dense array."""
    if len(weights) <= TALL or not isinstance(matrix, np.ndarray):
        return dense((matrix.T * weights) @ matrix)
    runs = (slice(i, i + TALL) for i in range(0, len(weights), TALL))
    return sum(gram(matrix[run], weights[run]) for run in runs)  # type: ignore[return-value]


def term_hessian(term: Term, W: Hessian) -> Matrix:
    """All of it, for a restricted term. It is sparse if it is large and mostly empty."""
    M = term.matrix
    if W.product is not None and W.low_rank is None:
        return hessian_columns(term, W, np.arange(M.shape[1]))
    if isinstance(M, np.ndarray):
        H = gram(M, W.diagonal)
    else:
        H = (term.blocks or term.bordered).gram(W.diagonal)
    if W.low_rank is not None:
        V = _dense_if_full(W.low_rank() @ term.by_row)
        H = H - V.T @ V
    return dense(H) if M.shape[1] <= MOST_DENSE else _dense_if_full(H)


def hessian_columns(term: Term, W: Hessian, positions: Indices) -> Floats:
    """These columns of the Hessian, for any term."""
    M = term.matrix
    if W.submatrix is not None and sp.issparse(M):
        right = sp.csr_array(term.columns(positions))
        rows, columns = np.unique(M.indices), np.flatnonzero(np.diff(right.indptr))
        return M[rows].T @ (W.submatrix(rows, columns) @ right[columns])
    if term.blocks and (W.product is None or W.low_rank is not None):
        H = term.blocks.gram(W.diagonal, positions).toarray()
        if W.low_rank is not None:
            V = _dense_if_full(W.low_rank() @ term.by_row)
            H -= dense(V.T @ V[:, positions])
        return H
    width = max(CHUNK // len(term.offset), 8)  # so that no copy is large
    runs = [positions[i : i + width] for i in range(0, len(positions), width)] or [positions]
    parts = [term.adjoint(W.times(term.columns(run))) for run in runs]
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def hessian_diagonal(term: Term, W: Hessian) -> Floats:
    """Its diagonal: exact where that is cheap, and else as if `W` were diagonal."""
    M = term.matrix
    if W.low_rank is not None and not isinstance(M, AffineMap):
        return term.squared_norms(W.diagonal) - ((W.low_rank() @ M) ** 2).sum(axis=0)
    if W.product is None or not isinstance(M, np.ndarray) or M.size > MOST_COUPLED:
        return term.squared_norms(W.diagonal)
    return np.einsum("ij,ij->j", M, W.times(M))


def _dense_if_full(matrix: Matrix) -> Matrix:
    return dense(matrix) if matrix.size > FULL * matrix.shape[0] * matrix.shape[1] else matrix
