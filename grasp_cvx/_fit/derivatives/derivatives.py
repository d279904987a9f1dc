"""From a fit's multipliers to the gradient, and a quadratic model, in columns outside the fit too.

With `y` the multipliers of a term and `W` its smoothed Hessian, the model has

    gradient = linear + sum(M.T @ y),    Hessian = sum(M.T @ W @ M).

An equality enters the Hessian as a heavy quadratic penalty, and an active bound as a barrier.
"""

from collections.abc import Iterator

import numpy as np

from grasp_cvx._arrays import Floats, Indices, Mask, dense, ratio, typical
from grasp_cvx._fit.derivatives.curvature import Curvature, columns_of, sketch, without_free
from grasp_cvx._fit.derivatives.terms import (
    SOFTNESS,
    TermAtFit,
    gradient_of,
    kink_radius_of,
    smoothed_hessian,
    terms_at,
)
from grasp_cvx._fit.work import gradient_work, ranking_work, restriction_work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.base import Hessian
from grasp_cvx._model.functions.piecewise import Equalities
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._model.linear.affine import SKETCH_SIZE
from grasp_cvx._model.linear.blocks import MOST_DENSE
from grasp_cvx._model.model import Model
from grasp_cvx._tolerances import NUMERICAL_ZERO, TINY
from grasp_cvx._types import Fit, Quadratic
from grasp_cvx._work import Work

# Times the loss's own curvature: that of an equality's penalty. The rounding errors of a swap's
# prediction grow as its square.
EQUALITY_WEIGHT = 3e4
FLAT = 1e-9  # of the loss's magnitude, per unit squared: the curvature credited to a linear loss
POOL_USES = 10  # about how many models are made on one pool


class Derivatives:
    """The derivatives of one model at its fits. It caches what the search often asks for again."""

    def __init__(self, model: Model, work: Work) -> None:
        self.model = model
        self.work = work
        self._last_gradient: tuple[Fit, Floats] | None = None
        self._last_pool: tuple[Problem, Indices, Problem] | None = None  # see `_restricted`
        self._of_squares: dict[Term, tuple[Curvature, int]] = {}  # see `_curvature`
        self._fill_in_work: dict[Problem, float] = {}  # of the last sparse factorisation

    def multipliers(self, fit: Fit) -> list[Floats]:
        """The multipliers for every row of every term of the fit's whole problem."""
        return [each.multipliers for each in terms_at(fit, fit.primal_dual.whole)]

    def gradient(self, fit: Fit) -> Floats:
        if self._last_gradient is None or self._last_gradient[0] is not fit:
            whole = fit.primal_dual.whole
            self.work.add(gradient_work(whole))
            self._last_gradient = fit, gradient_of(whole, terms_at(fit, whole))
        return self._last_gradient[1]

    def kink_radius(self, fit: Fit) -> Floats | float:
        return kink_radius_of(terms_at(fit, fit.primal_dual.whole))

    def hessian(self, fit: Fit, columns: Indices) -> Floats:
        """The objective's Hessian on these columns, with its kinks smoothed."""
        return sum((H for _, H in self.term_hessians(fit, columns)), np.zeros((len(columns),) * 2))

    def term_hessians(self, fit: Fit, columns: Indices) -> Iterator[tuple[Term, Floats]]:
        """Yield each term of the objective with its part of that Hessian."""
        pool = np.union1d(columns, fit.columns)
        for each in terms_at(fit, fit.primal_dual.whole.restrict(pool), pool):
            if each.term.is_objective:
                M = each.term.columns(pool.searchsorted(columns))
                W = smoothed_hessian(each, fit.primal_dual.magnitude)
                yield each.term, dense(M.T @ W.times(M))

    def quadratic(
        self, fit: Fit, own: Indices, pool: Indices | None, smoothing: float
    ) -> Quadratic:
        """The model on `pool`, or on all columns, around a fit that keeps the columns `own`."""
        whole = fit.primal_dual.whole
        problem = whole if pool is None else self._restricted(whole, pool)
        columns = np.arange(problem.width) if pool is None else pool
        where = columns.searchsorted(own)
        gap = smoothing * fit.primal_dual.magnitude + TINY
        ranking = self._ranking_work(whole, own, pool)
        self.work.require(ranking + self._fill_in_work.get(whole, 0.0))
        self.work.add(ranking)

        terms = terms_at(fit, problem, pool)
        point = fit.on(own)
        is_slack = self._tighten_slacks(terms, own, point, gap) if fit.tier == 0 else False
        gradient = gradient_of(problem, terms)
        flat = FLAT * gap / problem.unit**2
        curvatures = self._curvatures(terms, gap, len(own))
        diagonal = sum((part.diagonal for part in curvatures), np.zeros(problem.width))
        heavy = EQUALITY_WEIGHT * (typical(diagonal * problem.unit**2) or gap)
        penalties = self._equality_penalties(problem, heavy)
        equality_diagonal = sum((part.diagonal for part in penalties), 0.0)
        barrier = fit.primal_dual.barrier or _bound_barrier(fit, problem, own, where, gradient, gap)
        barrier_gradient, barrier_hessian = np.where(is_slack, 0, barrier)

        model = Quadratic(
            columns=columns,
            own=where,
            point=point,
            gradient=gradient,
            diagonal=diagonal + equality_diagonal + flat,
            hessian=columns_of(curvatures + penalties, flat),
            barrier_gradient=barrier_gradient,
            barrier_hessian=np.minimum(barrier_hessian, heavy / problem.unit[where] ** 2),
            kink_radius=kink_radius_of(terms),
            equality_diagonal=equality_diagonal,
        )
        if not self._large_free_block:
            return model
        began = self.work.done
        try:
            return without_free(model, curvatures + penalties, flat, self._large_free_block)
        finally:
            self._fill_in_work[whole] = self.work.done - began

    def _tighten_slacks(
        self, terms: list[TermAtFit], own: Indices, point: Floats, gap: float
    ) -> Mask:
        """Make each slack in the support follow its row, so that to drop it is to meet the row.

        This changes the terms and the point. Returns which members are slacks.
        """
        is_slack = np.zeros(len(own), bool)
        for each in terms:
            if each.term.number in self.model.slacks and each.state is not None:
                places, rows, weights = self.model.slacks[each.term.number].among(own, each.term)
                is_slack[places] = True
                needed = point[places] * weights
                if each.state.curvatures is not None:  # the point is not the fit's own
                    needed = (needed + each.u[rows]).clip(min=0)
                point[places] = needed / weights
                each.multipliers = each.multipliers.copy()
                each.multipliers[rows] = 0
                each.with_slacks = rows, ratio(gap / SOFTNESS, needed**2)
        return is_slack

    def quadratic_work(self, whole: Problem, own: Indices, pool: Indices | None) -> float:
        """The work of a quadratic model, and of ranking all the swaps on it."""
        return self._ranking_work(whole, own, pool) + self._fill_in_work.get(whole, 0.0)

    def _ranking_work(self, whole: Problem, own: Indices, pool: Indices | None) -> float:
        free = self._large_free_block
        width = whole.width if pool is None else len(pool)
        if pool is not None and self._last_pool is not None and self._last_pool[1] is pool:
            shape = self._last_pool[2].own_shape
        else:
            shape = whole.own_shape if pool is None else whole.shape(pool)
        size = whole.data_size if pool is None else shape.entries + shape.rows
        is_dense = shape.sparse_products <= shape.products / 2 and shape.entries <= 2 * size
        work = ranking_work(size, is_dense, width - free, len(own) - free, free)
        if pool is not None:
            return work + restriction_work(whole, width, size) / POOL_USES
        return work + (restriction_work(whole, width, shape.entries) if free else 0)

    @property
    def _large_free_block(self) -> int:
        """How many columns the other variables have, if they are too many for a dense inverse."""
        free = self.model.problem.width - self.model.sparse
        return free if free > MOST_DENSE else 0

    def _curvatures(self, terms: list[TermAtFit], gap: float, rank: int) -> list[Curvature]:
        """The curvatures of all terms but the equalities, for a model with `rank` own columns.

        An inner term has its own curvature, as in the Lagrangian. Its gradient is left out of its
        outer row's, which would be dense.
        """
        others = (each for each in terms if not isinstance(each.term.function, Equalities))
        return [self._curvature(each.term, smoothed_hessian(each, gap), rank) for each in others]

    def _equality_penalties(self, problem: Problem, heavy: float) -> list[Curvature]:
        """Make each equality a square, with the curvature `heavy` in a typical column's units."""
        parts = []
        for term in (term for term in problem.terms if isinstance(term.function, Equalities)):
            weights = ratio(1.0, self.model.constraint_scales[term.number][term.rows] ** 2)
            factor = heavy / (typical(term.squared_norms(weights) * problem.unit**2) or 1.0)
            parts.append(Curvature(term, Hessian(factor * weights)))
        return parts

    def _curvature(self, term: Term, W: Hessian, rank: int) -> Curvature:
        """It is exact or a sketch. That of a square is constant, and kept while its rank suffices.

        A sketch is dense, so it cannot serve a large free block, whose factors must stay sparse.
        """
        known, most_rank = self._of_squares.get(term, (None, -1))
        if known is not None and rank <= most_rank:
            return known
        if term.has_exact_norms or self._large_free_block:
            known, most_rank = Curvature(term, W), term.matrix.shape[1]
        else:
            self.work.add(gradient_work(self.model.problem, 2 * rank + SKETCH_SIZE))
            known, most_rank = sketch(term, W.diagonal, rank), 2 * rank
        if isinstance(term.function, Squares) and term.is_objective:
            self._of_squares[term] = known, most_rank
        return known

    def _restricted(self, whole: Problem, pool: Indices) -> Problem:
        """`whole.restrict(pool)`, kept for as long as the search stays with that pool."""
        last = self._last_pool
        if last is None or last[0] is not whole or last[1] is not pool:
            for term in last[2].terms if last else ():
                self._of_squares.pop(term, None)
            self._last_pool = last = whole, pool, whole.restrict(pool)
        return last[2]


def _bound_barrier(
    fit: Fit, problem: Problem, own: Indices, where: Indices, gradient: Floats, gap: float
) -> tuple[Floats, Floats]:
    """What the bounds add to the gradient and to the Hessian's diagonal, in the columns `own`.

    At a minimum, a bound's multiplier `y` cancels the gradient. An active bound has the curvature
    `y**2 / mu`, and two equal ones an infinite one.
    `where` has the positions of `own` among the problem's columns.
    """
    lower, upper = problem.lower[where], problem.upper[where]
    if fit.primal_dual.box is not None:
        lower, upper = (side[fit.columns.searchsorted(own)] for side in fit.primal_dual.box)
    point = fit.on(own)
    y = -gradient[where]
    slack = np.where(y < 0, point - lower, upper - point)
    is_active = slack <= NUMERICAL_ZERO * problem.unit[where]
    return y * is_active, np.where(lower == upper, np.inf, y**2 / (SOFTNESS * gap) * is_active)
