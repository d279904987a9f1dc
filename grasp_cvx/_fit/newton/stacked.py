"""A restricted problem as the fast backend sees it: a few arrays, and its smooth terms."""

from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Matrix, dense
from grasp_cvx._fit.linalg.hessians import term_hessian
from grasp_cvx._fit.verify.optimality import Candidate
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.base import Hessian
from grasp_cvx._model.functions.piecewise import Equalities, PiecewiseLinear
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._tolerances import ROUNDING, TINY

ON_EDGE = 1e-6  # of its size: a row this near the edge of its domain is too steep to start from
TO_EDGE = 0.99  # of the way to the edge of a domain: the longest step


class StackedProblem:
    """Rows `M z + c` with multipliers from `low` to `low + cap`; equalities `E z + e == 0`.

    Bounds are rows too, after those of the terms.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.kinks = [t for t in problem.terms if isinstance(t.function, PiecewiseLinear)]
        zeros = [t for t in problem.terms if isinstance(t.function, Equalities)]
        self.smooth = [
            t for t in problem.terms if not isinstance(t.function, PiecewiseLinear | Equalities)
        ]
        self.is_sparse = problem.own_shape.is_sparse
        as_matrix = sp.csr_array if self.is_sparse else dense
        rows: list[tuple[Matrix, ...]] = []
        for term in self.kinks:
            kinks = cast(PiecewiseLinear, term.function)
            rows.append((as_matrix(term.matrix), term.offset, kinks.left_slope, kinks.weights))
        equalities: list[tuple[Matrix, ...]] = [(as_matrix(t.matrix), t.offset) for t in zeros]
        self.first_bound = sum(len(t.offset) for t in self.kinks)

        lower, upper, width = problem.lower, problem.upper, problem.width
        limits = np.concatenate([lower, -upper])
        if (finite := np.isfinite(limits)).any():
            identity = sp.eye_array(width, format="csr") if self.is_sparse else np.eye(width)
            if (fixed := lower == upper).any():
                equalities.append((identity[fixed], -lower[fixed]))
                finite &= ~np.tile(fixed, 2)
            offset, both = limits[finite], _joined([-identity, identity])
            rows.append((both[finite], offset, 0 * offset, offset + np.inf))
        empty = as_matrix(np.zeros((0, width))), *[np.zeros(0)] * 3
        self.M, self.c, self.low, self.cap = _stacked(rows or [empty])
        self.E, self.e = _stacked(equalities or [empty[:2]])
        # A constraint that no column moves is the check's business: it would leave no interior.
        self._is_live = abs(self.E) @ np.ones(width) > 0
        self.E, self.e = self.E[self._is_live], self.e[self._is_live]
        if any(t.hard is not None for t in self.kinks):
            idle = np.isinf(self.cap) & (abs(self.M) @ np.ones(width) == 0)
            idle[: len(problem.terms[0].offset) * problem.is_composite] = False
            self.c = np.where(idle, -1.0, self.c)

    @cached_property
    def rows(self) -> Term:
        """All the rows as one term."""
        M = self.M.tocsc() if self.is_sparse else self.M
        return Term(PiecewiseLinear(self.cap, self.low), M, self.c)

    def candidate(self, z: Floats, y: Floats, nu: Floats, multipliers: list[Floats]) -> Candidate:
        """Hand each term its multipliers: of the rows, of the equalities, or its own slopes."""
        own, shares, live = iter(multipliers), [], nu
        nu = np.zeros(len(self._is_live))
        nu[self._is_live] = live
        for term in self.problem.terms:
            count = len(term.offset)
            if isinstance(term.function, PiecewiseLinear):
                share, y = y[:count], y[count:]
            elif isinstance(term.function, Equalities):
                share, nu = nu[:count], nu[count:]
            else:
                share = next(own)
            shares.append(share)
        return Candidate(z, shares)


def _stacked(parts: Sequence[tuple[Matrix, ...]]) -> tuple[Matrix, ...]:
    return parts[0] if len(parts) == 1 else tuple(map(_joined, zip(*parts, strict=True)))


def _joined(blocks: Sequence[Matrix]) -> Matrix:
    return sp.vstack(blocks, "csr") if sp.issparse(blocks[0]) else np.concatenate(blocks)


class SmoothTerm:
    """One smooth term to second order, around an argument `u` that is inside its domain.

    A start outside the domain is moved in. `u` then lags behind the point, and each step closes
    its share of the `lag`.
    """

    def __init__(self, term: Term, z: Floats, unit: Floats) -> None:
        self.term, self.function = term, term.function
        self.u = term.matrix @ z + term.offset
        self.lag: Floats | None = None
        if (interior_direction := self.function.interior_direction) is not None:
            size = term.row_scales(unit) + np.abs(term.offset)
            size = (
                np.where(size > 0, size, 1.0)
                if self.function.is_separable
                else (size * interior_direction).max()
            )
            distance_to_boundary = self.function.distance_to_boundary(self.u)
            if np.any(outside := distance_to_boundary <= ON_EDGE * size):
                self.lag = interior_direction * outside * (distance_to_boundary - 0.1 * size)
                self.u = self.u - self.lag
        self.costs = self.function.values(self.u)

    def expand(self, factor: Floats | float, damping: float) -> tuple[Floats, Matrix]:
        """The gradient and the Hessian in `z`. Caution adds curvature where a term flattens out."""
        self.own_slopes = self.function.gradient(self.u)
        self.multipliers = pull = factor * self.own_slopes
        bend = self.function.hessian(self.u, factor)
        if self.lag is not None:
            pull = pull + bend.times(self.lag[:, None])[:, 0]
        H = term_hessian(self.term, bend)
        if damping and self.function.interior_direction is None:
            size = np.abs(self.u) + self.function.natural_scale
            damping = damping * np.abs(self.multipliers) / (size + 0.1 * size.mean() + TINY)
            H = H + term_hessian(self.term, Hessian(damping))
        return self.term.adjoint(pull), H

    def aim(self, dz: Floats) -> float:
        """Take note of a direction; return the longest step that stays in the domain."""
        self.du = self.term.matrix @ dz if self.lag is None else self.term.matrix @ dz + self.lag
        return (
            1.0
            if self.function.interior_direction is None
            else TO_EDGE * self.function.max_step(self.u, self.du)
        )

    def excess(self, length: float, factor: Floats | float) -> float:
        """How far above its tangent the term is after a step, less what rounding explains."""
        self._next = self.function.values(self.u + length * self.du)
        if isinstance(self.function, Squares):
            return 0.0  # the step has allowed for all there is
        change = factor * (self._next - self.costs - ROUNDING * np.abs(self.costs))
        return float(change.sum() - length * self.multipliers @ self.du)

    def move(self, length: float) -> None:
        """Take the step that `excess` was last asked about."""
        self.u, self.costs = self.u + length * self.du, self._next
        if self.lag is not None:
            self.lag = None if length == 1 else (1 - length) * self.lag


def damped(
    expansions: list[SmoothTerm], factors: list[Floats | float], length: float, slope_scores: float
) -> float:
    """Shorten a step until the smooth terms leave a fair share of its promise; else 0."""
    while length > ROUNDING:
        excess = sum(e.excess(length, f) for e, f in zip(expansions, factors, strict=True))
        if excess <= 0.9 * length * slope_scores:
            for expansion in expansions:
                expansion.move(length)
            return length
        length /= 3
    return 0.0
