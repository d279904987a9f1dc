"""Correct nearly optimal multipliers, so that the gradient of the Lagrangian vanishes.

The correction `dy` with `M.T @ dy == -g` that is least in the metric `inv(W)` is

    dy = -W M d,    (M.T W M) d = g.

For a smooth function `W` is its Hessian: `d` is then a Newton step, and the duality gap grows by
the Newton decrement. For kinks, constraints and cones `W` is the Hessian of a logarithmic barrier,
so the multipliers of tight rows move freely, and those of slack rows hardly at all.

Nothing here needs to be exact: `certificate.py` checks the result.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from grasp_cvx._arrays import Floats, Mask, Matrix, dense, ratio
from grasp_cvx._fit.linalg.hessians import term_hessian
from grasp_cvx._fit.linalg.kkt import REGULARIZATION, KKTSystem, sparse_factors
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.base import Function, Hessian
from grasp_cvx._model.functions.cones import Cone
from grasp_cvx._model.functions.piecewise import Equalities
from grasp_cvx._model.linear.blocks import MOST_DENSE
from grasp_cvx._tolerances import LEAST_SIZE, TINY

# Of a row's size: a row nearer to its kink counts as tight. Tight and slack rows then differ in
# weight by 1e8, which keeps the slack ones still and the system solvable.
TIGHT = 1e-4
CUT_SHORT = 0.01  # of a step: a multiplier that loses more to its range is frozen from then on
VANISHED = 1e-6  # of a multiplier: if a step leaves less, it was aiming at zero
NEGLIGIBLE = 1e-6  # of the objective: multipliers that add less are a solver's way of writing zero
LONG_ROW = 200  # entries: a longer row would fill the normal equations
MOST_CG_STEPS = 50


class Correction:
    """The metric at one point, and the multipliers that have met the ends of their ranges."""

    def __init__(
        self, problem: Problem, z: Floats, arguments: list[Floats], y: list[Floats], scale: float
    ) -> None:
        self.problem = problem
        sizes = np.maximum(np.abs(z), LEAST_SIZE * problem.unit)
        mu = TIGHT * scale / max(sum(map(len, arguments)), 1) + TINY
        self.metrics, self.negligible = [], []
        for term, u, own in zip(problem.terms, arguments, y, strict=True):
            size = term.function.segment_sums(term.row_scales(sizes) + np.abs(term.offset))
            factor = 1.0 if term.outer_rows is None else y[0][term.outer_rows]
            self.metrics.append(_metric(term.function, u, own, factor, TIGHT * size, mu))
            share = term.function.segment_sums(np.abs(own)) * size
            may_vanish = term.function.interior_direction is None and term.outer_rows is None
            self.negligible.append((share <= NEGLIGIBLE * scale) & may_vanish)
        room = np.minimum(z - problem.lower, problem.upper - z)
        self.bound_weights = mu / (room + TIGHT * sizes) ** 2
        self._forced = _forced_to_zero(problem)
        self.has_forced_zeros = any(rows.any() for rows in self._forced)
        self.movable: list[Floats] = [1.0 * ~rows for rows in self._forced]

    def with_forced_zeros(self, multipliers: list[Floats]) -> list[Floats]:
        return [own * ~rows for own, rows in zip(multipliers, self._forced, strict=True)]

    def without_negligible(self, multipliers: list[Floats]) -> list[Floats]:
        """The slopes with the negligible ones frozen at zero.

        Where the minimisers form an unbounded set, the rows that go slack along it must have
        multipliers of exactly zero, which steps in a barrier's metric only ever approach.
        """
        cleaned = []
        for number, term in enumerate(self.problem.terms):
            self.negligible[number] |= self._forced[number]
            zero = self.negligible[number]
            if term.outer_rows is not None:
                zero = self.negligible[0][term.outer_rows]
            self.movable[number] = 1.0 * ~zero
            cleaned.append(term.function.project(multipliers[number] * ~self.negligible[number]))
        return cleaned

    def step(self, multipliers: list[Floats], gradient: Floats, held: Mask) -> list[Floats]:
        """New slopes, within their ranges. The gradient in the `held` columns may stay."""
        terms = self.problem.terms
        if self.problem.is_composite:
            terms = replace(terms[0], matrix=self.problem.jacobian(multipliers)), *terms[1:]
        metrics = [_frozen(*pair) for pair in zip(self.metrics, self.movable, strict=True)]
        self.bound_weights = self.bound_weights * held
        d = _solve(terms, metrics, self.bound_weights, gradient * ~held)
        moved = []
        for term, W, old, movable in zip(terms, metrics, multipliers, self.movable, strict=True):
            function, change = term.function, -W.times((term.matrix @ d)[:, None])[:, 0]
            if term.outer_rows is not None:
                change = ratio(change, multipliers[0][term.outer_rows])
            aim = old + change
            aim[np.abs(aim) <= VANISHED * np.abs(old)] = 0
            moved.append(new := function.project(aim))
            lost = function.segment_sums(
                np.abs(new - aim)
            ) - REGULARIZATION * function.segment_sums(np.abs(old))
            movable *= lost <= CUT_SHORT * function.segment_sums(np.abs(change))
        return moved


def _forced_to_zero(problem: Problem) -> list[Mask]:
    """The equalities that have a free column to themselves. Their multipliers must be exactly zero,
    which corrections only ever approach."""
    forced = [np.zeros(len(term.offset), bool) for term in problem.terms]
    if any(isinstance(term.function, Equalities) for term in problem.terms):
        uses = sum((term.matrix != 0).sum(axis=0) for term in problem.terms)
        is_free = (problem.linear == 0) & np.isinf(problem.lower) & np.isinf(problem.upper)
        for rows, term in zip(forced, problem.terms, strict=True):
            if isinstance(term.function, Equalities):
                rows[:] = abs(term.matrix) @ (1.0 * ((uses == 1) & is_free)) > 0
    return forced


def _metric(
    function: Function, u: Floats, y: Floats, factor: Floats | float, tight: Floats, mu: float
) -> Hessian:
    """`W` for one term. `tight` is the distance from a kink that counts as none."""
    if isinstance(function, Cone):
        u = u + function.distance(u) * function.axis
        if isinstance(function.constraint, cp.PSD):
            return _semidefinite_barrier(u, function.constraint.args[0].shape[-1], tight, mu)
    barrier = _barrier(function, u, y, tight, mu)
    if function.is_homogeneous:
        return barrier
    # The Hessian is taken a little inside the domain, as it may be infinite at the edge.
    interior_direction = 1.0 if function.interior_direction is None else function.interior_direction
    own = function.hessian(u + TIGHT * tight * interior_direction, factor)
    # Where a smooth function is linear, its multipliers are as those of a slack row.
    flat = (own.diagonal == 0) & (own.product is None)
    return own._replace(diagonal=own.diagonal + flat * TIGHT * barrier.diagonal)


def _barrier(function: Function, u: Floats, y: Floats, tight: Floats, mu: float) -> Hessian:
    """`W = inv(inv(D) + u u.T / mu)` for each cell of rows that act together.

    A change `dy` adds `u @ dy` to the duality gap, and `D` keeps it small beside `y` itself.
    """
    distance = np.sqrt(function.segment_sums(u * u)) + tight
    D = (np.abs(y) + ratio(mu, distance)) ** 2 / mu
    along = function.segment_sums(D * u * u) + mu
    if function.is_separable:
        return Hessian(D * mu / along)
    v = (D * u / np.sqrt(along))[:, None]
    return Hessian(D, lambda block: D[:, None] * block - v * function.segment_sums(v * block))


def _semidefinite_barrier(u: Floats, side: int, tight: Floats, mu: float) -> Hessian:
    """`W(B) = mu inv(U) B inv(U)`, for each matrix `U` of the cone, moved a little inside."""
    U, margin = u.reshape(-1, side, side), tight.reshape(-1, side, side) / side**2
    S = mu**0.5 * np.linalg.inv(
        (U + U.swapaxes(-1, -2)) / 2 + (margin + (margin == 0)) * np.eye(side)
    )

    def product(block: Floats) -> Floats:
        B = block.T.reshape(-1, *S.shape)
        return (S @ (B + B.swapaxes(-1, -2)) @ S).reshape(block.shape[::-1]).T / 2

    diagonal = S.diagonal(axis1=1, axis2=2)
    return Hessian((diagonal[:, :, None] * diagonal[:, None, :]).ravel(), product)


def _frozen(W: Hessian, movable: Floats) -> Hessian:
    """Whole cells are frozen together, so it is enough to mask one side."""
    if movable.all():
        return W
    product = None if W.product is None else lambda block: movable[:, None] * W.times(block)
    return Hessian(W.diagonal * movable, product)


def _solve(terms: tuple[Term, ...], metrics: list[Hessian], diagonal: Floats, g: Floats) -> Floats:
    """Solve `(sum(M.T W M) + diag(diagonal)) d = g`, with a tiny ridge in case it is singular."""
    pairs = [(term.matrix, W) for term, W in zip(terms, metrics, strict=True)]
    is_wide = len(g) > MOST_DENSE and max(M.size for M, _ in pairs) < len(g) ** 2 / 10
    if is_wide and not any(W.submatrix for W in metrics):
        return _solve_sparse(pairs, diagonal, g)
    N = sp.diags_array(diagonal).tocsr() if len(g) > MOST_DENSE else np.diag(diagonal)
    N = sum(map(term_hessian, terms, metrics), N)
    if not np.isfinite(N.sum()):
        raise np.linalg.LinAlgError
    return KKTSystem(N, np.zeros((0, len(g))), 1.0 * (N.diagonal() == 0)).solve(g, g[:0])[0]


def _solve_sparse(pairs: list[tuple[Matrix, Hessian]], diagonal: Floats, g: Floats) -> Floats:
    """By conjugate gradients, preconditioned by the system with each `W` cut to its diagonal.

    Long rows would fill that, so they stay beside it, as in the augmented form.
    """
    B = sp.vstack([sp.csr_array(M) * np.sqrt(W.diagonal)[:, None] for M, W in pairs], "csr")
    own = (B * B).sum(axis=0) + diagonal
    own[own == 0] = 1
    B, ridge = sp.csr_array(B / np.sqrt(own)), sp.diags_array(diagonal / own + REGULARIZATION)
    is_long = np.diff(B.indptr) > LONG_ROW
    short, long = B[~is_long], B[is_long]
    normal, count = short.T @ short + ridge, long.shape[0]
    matrix = sp.block_array([[normal, long.T], [long, -sp.eye_array(count)]]) if count else normal
    solve = sparse_factors(matrix, is_definite=not count)

    def precondition(r: Floats) -> Floats:
        return solve(np.pad(r / np.sqrt(own), (0, count)))[: len(g)] / np.sqrt(own)

    def multiply(d: Floats) -> Floats:
        parts = (dense(W.times((M @ d)[:, None]))[:, 0] @ M for M, W in pairs)
        return sum(parts, (diagonal + REGULARIZATION * own) * d)

    N, M = (LinearOperator((len(g), len(g)), f, dtype=float) for f in (multiply, precondition))
    return cg(N, g, rtol=VANISHED, maxiter=MOST_CG_STEPS, M=M)[0]
