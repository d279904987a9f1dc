"""The linear systems of Newton steps and of corrections: dense if small or full, else sparse."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrf, dpotrs
from scipy.sparse.linalg import LinearOperator, cg, splu

from grasp_cvx._arrays import Floats, Mask, Matrix, dense
from grasp_cvx._fit.linalg.hessians import term_hessian
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.base import Hessian
from grasp_cvx._model.linear.blocks import MOST_DENSE
from grasp_cvx._model.linear.operators import with_short_indices
from grasp_cvx._tolerances import TINY
from grasp_cvx._work import charge_unforeseen

REGULARIZATION = 1e-13  # of the diagonal of a Newton system, so that a singular one has a solution
FULL_COLUMN = 10  # times the root of the side: a column with more entries is dense, as AMD has it
FILL_IN = 8e-5  # the work of a sparse factorisation, for each of about `nnz**2 / side` products
SMALL_PIVOT = 0.01  # of its column: a diagonal pivot below this gives way to a row exchange
LONG_ROW = 200  # entries: a longer row would fill the normal equations
CG_TOLERANCE = 1e-6  # of the residual; the caller repeats the solve on what is left
MOST_CG_STEPS = 50


class KKTSystem:
    """The factors of the symmetric system

        N @ dz + E.T @ nu = a,
        E @ dz            = b,

    for a positive semidefinite `N` of shape (n, n), and `E` of shape (equalities, n). A dense `N`
    with no equalities gets Cholesky's method. Otherwise the whole matrix is equilibrated and
    factorised by LU. Both add a small regularisation, so that a singular system has a solution.
    """

    def __init__(self, N: Matrix, E: Matrix, min_diagonal: Floats) -> None:
        """`min_diagonal` scales the columns in which `N` has next to no curvature."""
        self._width, diagonal = N.shape[0], np.abs(N.diagonal()) + min_diagonal
        suits_cholesky = not E.shape[0] and isinstance(N, np.ndarray)
        self._cholesky = _cholesky(N, REGULARIZATION * diagonal) if suits_cholesky else None
        if self._cholesky is not None:
            return
        columns = diagonal**-0.5
        self._scale = np.concatenate([columns, (E**2 @ columns**2 + TINY) ** -0.5])
        ridge = np.full(len(self._scale), -REGULARIZATION)
        ridge[: self._width] = REGULARIZATION
        factorize = _dense_factors if isinstance(N, np.ndarray) else _sparse_factors
        self._solve = factorize(N, E, self._scale, ridge)

    def solve(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        """`dz` and `nu`; for vectors, or for matrices with a column for each right-hand side."""
        if self._cholesky is not None:
            return dpotrs(self._cholesky, a)[0], b
        scale = self._scale if a.ndim == 1 else self._scale[:, None]
        both = scale * self._solve(scale * np.concatenate([a, b]))
        return both[: self._width], both[self._width :]


def _cholesky(N: Floats, ridge: Floats) -> Floats | None:
    """The factor of `N + diag(ridge)`, or None if that is not positive definite."""
    N = N.copy()
    N.flat[:: len(N) + 1] += ridge
    factor, has_failed = dpotrf(N, clean=False)
    return None if has_failed else factor


def _dense_factors(N: Floats, E: Matrix, scale: Floats, ridge: Floats) -> Callable[..., Floats]:
    k, matrix, E = len(N), np.zeros((len(scale),) * 2), dense(E)
    matrix[:k, :k], matrix[k:, :k], matrix[:k, k:] = N, E, E.T
    matrix *= scale * scale[:, None]
    matrix.reshape(-1)[:: len(matrix) + 1] += ridge
    factors = dgetrf(matrix, overwrite_a=True)[:2]
    return lambda right: dgetrs(*factors, right)[0]


def _sparse_factors(N: Matrix, E: Matrix, scale: Floats, ridge: Floats) -> Callable[..., Floats]:
    matrix = sp.block_array([[N, sp.csr_array(E.T)], [sp.csr_array(E), None]]) if E.shape[0] else N
    S = sp.diags_array(scale)
    return sparse_factors(S @ matrix @ S + sp.diags_array(ridge), not E.shape[0])


def sparse_factors(matrix: Matrix, is_definite: bool) -> Callable[..., Floats]:
    """The solver of a symmetric system. A definite one needs no row exchanges, and fills less."""
    matrix = with_short_indices(sp.csc_array(matrix))
    is_full = np.diff(matrix.indptr) > FULL_COLUMN * matrix.shape[0] ** 0.5
    if is_definite and is_full.any():
        return _bordered_factors(matrix, is_full)
    try:
        if is_definite:
            narrow = {"relax": 1, "panel_size": 1}  # supernodes: up to twice as quick on networks
            factors = splu(matrix, "MMD_AT_PLUS_A", 0, **narrow, options={"SymmetricMode": True})
        else:
            factors = splu(matrix, diag_pivot_thresh=SMALL_PIVOT)
    except RuntimeError:
        raise np.linalg.LinAlgError from None
    charge_unforeseen(FILL_IN * factors.nnz**2 / matrix.shape[0])
    return factors.solve


def _bordered_factors(matrix: Matrix, is_full: Mask) -> Callable[..., Floats]:
    """Block elimination of `[[A, B], [B.T, C]]`. The ordering of `A` is slow with `B` beside it."""
    border = matrix[:, is_full].toarray()
    B, C = border[~is_full], border[is_full]
    solve_A = sparse_factors(matrix[:, ~is_full][~is_full], True) if len(B) else np.array
    X = solve_A(B)
    schur = dgetrf(C - B.T @ X)[:2]

    def solve(right: Floats) -> Floats:
        both = np.empty(right.shape)
        both[is_full] = dgetrs(*schur, right[is_full] - X.T @ right[~is_full])[0]
        both[~is_full] = solve_A(right[~is_full]) - X @ both[is_full]
        return both

    return solve


def solve_normal(terms: tuple[Term, ...], Ws: list[Hessian], added: Floats, g: Floats) -> Floats:
    """Solve `(sum(M.T @ W @ M) + diag(added)) @ d = g`, with a ridge in case it is singular."""
    width = len(g)
    is_sparse = width > MOST_DENSE and max(term.matrix.size for term in terms) < width**2 / 10
    if is_sparse and not any(W.submatrix for W in Ws):
        return _by_conjugate_gradients([term.matrix for term in terms], Ws, added, g)
    N = sp.diags_array(added).tocsr() if width > MOST_DENSE else np.diag(added)
    N = sum(map(term_hessian, terms, Ws), N)
    if not np.isfinite(N.sum()):
        raise np.linalg.LinAlgError
    return KKTSystem(N, np.zeros((0, width)), 1.0 * (N.diagonal() == 0)).solve(g, g[:0])[0]


def _by_conjugate_gradients(
    Ms: list[Matrix], Ws: list[Hessian], added: Floats, g: Floats
) -> Floats:
    """Preconditioned by the system with each `W` cut to its diagonal: `B.T @ B + diag(added)`."""
    pairs = list(zip(Ms, Ws, strict=True))
    B = sp.vstack([sp.csr_array(M) * np.sqrt(W.diagonal)[:, None] for M, W in pairs], "csr")
    diagonal = (B * B).sum(axis=0) + added
    diagonal[diagonal == 0] = 1
    root = np.sqrt(diagonal)
    solve_scaled = _gram_solver(sp.csr_array(B / root), added / diagonal + REGULARIZATION)

    def multiply(d: Floats) -> Floats:
        parts = (dense(W.times((M @ d)[:, None]))[:, 0] @ M for M, W in pairs)
        return sum(parts, (added + REGULARIZATION * diagonal) * d)

    shape = len(g), len(g)
    N = LinearOperator(shape, multiply, dtype=float)
    preconditioner = LinearOperator(shape, lambda r: solve_scaled(r / root) / root, dtype=float)
    return cg(N, g, rtol=CG_TOLERANCE, maxiter=MOST_CG_STEPS, M=preconditioner)[0]


def _gram_solver(B: sp.csr_array, ridge: Floats) -> Callable[[Floats], Floats]:
    """Of `B.T @ B + diag(ridge)`. Long rows `L` would fill that, so they stay in an augmented form:

    [[S.T @ S + diag(ridge), L.T], [L, -I]],    for the short rows S.
    """
    is_long = np.diff(B.indptr) > LONG_ROW
    S, L = B[~is_long], B[is_long]
    normal, count = S.T @ S + sp.diags_array(ridge), L.shape[0]
    matrix = sp.block_array([[normal, L.T], [L, -sp.eye_array(count)]]) if count else normal
    solve = sparse_factors(matrix, is_definite=not count)
    return lambda r: solve(np.pad(r, (0, count)))[: len(r)]
