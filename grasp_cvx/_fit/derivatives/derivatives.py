"""From a fit's multipliers to the gradient and the curvature in all the columns.

A kink has no curvature, and a constraint has either none or an infinite one. An interior-point
method that is stopped early has the curvature of a smoothed loss, which predicts far better.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, dense, ratio, typical
from grasp_cvx._fit.derivatives.curvature import Curvature, columns_of, sketch, without_free
from grasp_cvx._fit.derivatives.terms import (
    GIVE,
    PrimalDual,
    State,
    TermAtFit,
    gradient_of,
    kink_radius_of,
    smoothed_hessian,
    terms_at,
    with_inner_terms,
)
from grasp_cvx._fit.newton import backend as fast
from grasp_cvx._fit.newton.stacked import StackedProblem
from grasp_cvx._fit.restriction import Restriction
from grasp_cvx._fit.work import Work, ranking_work, restriction_work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.base import Hessian
from grasp_cvx._model.functions.piecewise import Equalities, PiecewiseLinear
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._model.linear.affine import SKETCH_SIZE
from grasp_cvx._model.linear.blocks import MOST_DENSE
from grasp_cvx._model.model import Model
from grasp_cvx._search.protocol import Box, Fit, Quadratic
from grasp_cvx._tolerances import NUMERICAL_ZERO, TINY

STIFF = 1e6  # times the loss's own curvature: an equality, in a quadratic model
FLAT = 1e-9  # of the stake, per unit squared: the curvature credited to a linear loss
MOST_JACOBIAN_ENTRIES = 4_000_000  # entries of the dense derivatives of nonlinear constraints
POOL_USES = 10  # about how many models are made on one pool
CENTERED = 0.02  # of the first residuals: a smoothed fit needs to be no closer
CENTERING_STEPS = 3


class Derivatives:
    def __init__(self, model: Model, work: Work) -> None:
        self.model, self.work = model, work
        self._gradient: tuple[Fit, Floats] | None = None  # the latest, which is often asked again
        self._view: tuple[Problem, Indices, Problem] | None = None
        self._constant: dict[Term, tuple[Curvature, int]] = {}

    def multipliers(self, fit: Fit) -> list[Floats]:
        """The slope of every row of every term."""
        return [local.multipliers for local in terms_at(fit, fit.primal_dual.goal)]

    def gradient(self, fit: Fit) -> Floats:
        if self._gradient is None or self._gradient[0] is not fit:
            goal = fit.primal_dual.goal
            self.work.add_gradient(goal)
            self._gradient = fit, gradient_of(goal, terms_at(fit, goal))
        return self._gradient[1]

    def kink_radius(self, fit: Fit) -> Floats | float:
        goal = fit.primal_dual.goal
        kinked = any(
            isinstance(t.function, PiecewiseLinear) and t.hard is None and sp.issparse(t.matrix)
            for t in goal.terms
        )
        return kink_radius_of(terms_at(fit, goal)) if kinked else 0.0

    def hessian(self, fit: Fit, columns: Indices, smooth_only: bool = False) -> Floats:
        pool = np.union1d(columns, fit.columns)
        terms = terms_at(fit, fit.primal_dual.goal.restrict(pool), pool)
        where = pool.searchsorted(columns)
        total = np.zeros((len(columns),) * 2)
        for local in terms:
            if local.term.is_objective and (local.term.function.is_smooth or not smooth_only):
                block = local.term.columns(where)
                bend = (
                    local.term.function.hessian(local.u)
                    if local.term.function.is_smooth
                    else smoothed_hessian(local, fit.primal_dual.magnitude)
                )
                total += dense(block.T @ bend.times(block))
        return total

    def smoothed(self, fit: Fit, own: Indices, smoothing: float) -> Fit | None:
        """The fit with its kinks smoothed until the duality gap is this multiple of the stake."""
        goal, box = fit.primal_dual.goal, fit.primal_dual.box
        costs = [term for term in goal.terms if term.is_objective]
        if not any(isinstance(t.function, PiecewiseLinear) for t in costs) and (
            costs or goal.is_composite
        ):
            return None
        where = fit.columns.searchsorted(own)
        problem = Restriction(own, box and Box(box.lower[where], box.upper[where])).of(goal)
        if (
            not len(own)
            or not fast.suits(problem)
            or not len((stacked := StackedProblem(problem)).c)
        ):
            return None
        method, magnitude = fast.started(
            stacked, fit.coefficients[where].clip(problem.lower, problem.upper), smoothing
        )
        for count in range(3 * CENTERING_STEPS):
            self.work.add_step(problem, 0.8)
            method.step(smoothing * magnitude / method.pairs)
            if count + 1 >= CENTERING_STEPS and method.left < CENTERED:
                break
        (D, tilt), (z, multipliers) = method.curvature(), method.candidate()
        if not np.isfinite(D).all() or not np.isfinite(z).all():
            return None
        states, start, inside = {}, 0, {id(e.term): e.u for e in method.expansions}
        for term, slope in zip(problem.terms, multipliers, strict=True):
            state = State(term.rows, inside.get(id(term), term.matrix @ z + term.offset), slope)
            if isinstance(term.function, PiecewiseLinear):
                rows = slice(start, start := start + len(slope))
                state = state._replace(bend=D[rows], tilt=tilt[rows])
            states[term.number] = state
        M = stacked.M[start:]
        bounds = method.y[start:] @ M, D[start:] @ M**2
        return replace(
            fit,
            columns=own,
            coefficients=z,
            primal_dual=PrimalDual(goal, states, None, magnitude, bounds),
        )

    def quadratic(
        self, fit: Fit, own: Indices, pool: Indices | None, smoothing: float
    ) -> Quadratic:
        primal_dual: PrimalDual = fit.primal_dual
        view = primal_dual.goal if pool is None else self._restricted(primal_dual.goal, pool)
        columns = np.arange(view.width) if pool is None else pool
        where, level = columns.searchsorted(own), smoothing * primal_dual.magnitude + TINY
        self.work.add(self.quadratic_work(primal_dual.goal, own, pool))
        terms = terms_at(fit, view, pool)
        gradient, least = gradient_of(view, terms), FLAT * level / view.unit**2
        curved = self._curvatures(view, terms, level, len(own))
        diagonal = sum((part.diagonal for part in curved), np.zeros(view.width))
        stiff = STIFF * (typical(diagonal * view.unit**2) or level)
        penalties = self._penalties(view, terms, stiff)
        equality_diagonal = sum((part.diagonal for part in penalties), 0.0)
        diagonal, hessian = (
            diagonal + equality_diagonal + least,
            columns_of(curved + penalties, least),
        )
        barrier_gradient, barrier_hessian = primal_dual.bounds or _tight_bounds(
            fit, view, own, where, gradient, level
        )
        barrier_hessian = np.minimum(barrier_hessian, stiff / view.unit[where] ** 2)
        model = Quadratic(
            columns,
            where,
            fit.on(own),
            gradient,
            diagonal,
            hessian,
            barrier_gradient,
            barrier_hessian,
            kink_radius_of(terms),
            equality_diagonal,
        )
        free = self._large_free_block
        return without_free(model, curved + penalties, least, free) if free else model

    def quadratic_work(self, goal: Problem, own: Indices, pool: Indices | None) -> float:
        """Of a quadratic model, and of ranking all the swaps on it."""
        free, width = self._large_free_block, goal.width if pool is None else len(pool)
        shape = goal.own_shape if pool is None else goal.shape(pool)
        size = goal.size if pool is None else shape.entries + shape.rows
        is_dense = shape.scattered <= shape.products / 2 and shape.entries <= 2 * size
        price = ranking_work(size, is_dense, width - free, len(own) - free, free)
        return price + (0 if pool is None else restriction_work(goal, width, size) / POOL_USES)

    @property
    def _large_free_block(self) -> int:
        """How many columns the other variables have, if they are too many for a dense inverse."""
        free = self.model.problem.width - self.model.sparse
        return free if free > MOST_DENSE else 0

    def _curvatures(
        self, view: Problem, terms: list[TermAtFit], level: float, rank: int
    ) -> list[Curvature]:
        """Of all terms but the equalities."""
        first = terms[0] if terms else None
        if (
            first
            and view.is_composite
            and view.size + len(first.u) * (view.width + len(first.u)) < MOST_JACOBIAN_ENTRIES
        ):
            terms = [replace(first, term=with_inner_terms(terms)), *terms[1:]]
        curved = (x for x in terms if not isinstance(x.term.function, Equalities))
        return [self._curvature(x.term, smoothed_hessian(x, level), rank) for x in curved]

    def _penalties(self, view: Problem, terms: list[TermAtFit], stiff: float) -> list[Curvature]:
        """Each equality as a square, with this curvature in a typical column's units."""
        parts = []
        for term in (x.term for x in terms if isinstance(x.term.function, Equalities)):
            weights = ratio(1.0, self.model.sizes[term.number][term.rows] ** 2)
            factor = stiff / (typical(term.squared_norms(weights) * view.unit**2) or 1.0)
            parts.append(Curvature(term, Hessian(factor * weights)))
        return parts

    def _curvature(self, term: Term, bend: Hessian, rank: int) -> Curvature:
        """That of a square never changes, so it is kept; a sketch only up to twice its rank."""
        known, most = self._constant.get(term, (None, -1))
        if known is not None and rank <= most:
            return known
        if term.has_exact_norms:
            known, most = Curvature(term, bend), term.matrix.shape[1]
        else:
            self.work.add_gradient(self.model.problem, 2 * rank + SKETCH_SIZE)
            known, most = sketch(term, bend.diagonal, rank), 2 * rank
        if isinstance(term.function, Squares) and term.is_objective:
            self._constant[term] = known, most
        return known

    def _restricted(self, goal: Problem, pool: Indices) -> Problem:
        if self._view is None or self._view[0] is not goal or self._view[1] is not pool:
            for term in self._view[2].terms if self._view else ():
                self._constant.pop(term, None)
            self._view = goal, pool, goal.restrict(pool)
        return self._view[2]


def _tight_bounds(
    fit: Fit, view: Problem, own: Indices, where: Indices, gradient: Floats, level: float
) -> tuple[Floats, Floats]:
    """What the bounds add to the gradient and to the diagonal, in the columns `own`."""
    lower, upper = view.lower[where], view.upper[where]
    if fit.primal_dual.box is not None:
        lower, upper = (side[fit.columns.searchsorted(own)] for side in fit.primal_dual.box)
    point, barrier_gradient = fit.on(own), -gradient[where]
    slack = np.where(barrier_gradient < 0, point - lower, upper - point)
    return barrier_gradient, barrier_gradient**2 / (GIVE * level) * (
        slack <= NUMERICAL_ZERO * view.unit[where]
    )
