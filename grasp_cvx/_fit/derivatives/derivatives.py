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
    Local,
    Notes,
    State,
    bend_of,
    friction_of,
    gradient_of,
    locals_at,
    with_owned,
)
from grasp_cvx._fit.newton import backend as fast
from grasp_cvx._fit.newton.stacked import Layout
from grasp_cvx._fit.restriction import Restriction
from grasp_cvx._fit.work import Work, ranking_price, restriction_price
from grasp_cvx._model.form.problem import Problem, Term
from grasp_cvx._model.functions.base import TINY, Bend, Kinks, Squares, Zeros
from grasp_cvx._model.linear.affine import PROBES
from grasp_cvx._model.linear.blocks import MOST_DENSE
from grasp_cvx._model.model import Model
from grasp_cvx._search.protocol import Box, Fit, Quadratic
from grasp_cvx._tolerances import DUST

STIFF = 1e6  # times the loss's own curvature: an equality, in a quadratic model
FLAT = 1e-9  # of the stake, per unit squared: the curvature credited to a linear loss
MOST_OWNED = 4_000_000  # entries of the dense derivatives of nonlinear constraints
POOL_USES = 10  # about how many models are made on one pool
CENTRED = 0.02  # of the first residuals: a smoothed fit needs to be no closer
CENTRING_STEPS = 3


class Derivatives:
    def __init__(self, model: Model, work: Work) -> None:
        self.model, self.work = model, work
        self._gradient: tuple[Fit, Floats] | None = None  # the latest, which is often asked again
        self._view: tuple[Problem, Indices, Problem] | None = None
        self._constant: dict[Term, tuple[Curvature, int]] = {}

    def slopes(self, fit: Fit) -> list[Floats]:
        """The slope of every row of every term."""
        return [local.slopes for local in locals_at(fit, fit.notes.goal)]

    def gradient(self, fit: Fit) -> Floats:
        if self._gradient is None or self._gradient[0] is not fit:
            goal = fit.notes.goal
            self.work.add_gradient(goal)
            self._gradient = fit, gradient_of(goal, locals_at(fit, goal))
        return self._gradient[1]

    def friction(self, fit: Fit) -> Floats | float:
        goal = fit.notes.goal
        kinked = any(
            isinstance(t.function, Kinks) and t.hard is None and sp.issparse(t.matrix)
            for t in goal.terms
        )
        return friction_of(locals_at(fit, goal)) if kinked else 0.0

    def hessian(self, fit: Fit, columns: Indices, smooth_only: bool = False) -> Floats:
        pool = np.union1d(columns, fit.columns)
        locals_ = locals_at(fit, fit.notes.goal.restrict(pool), pool)
        where = pool.searchsorted(columns)
        total = np.zeros((len(columns),) * 2)
        for local in locals_:
            if local.term.is_cost and (local.term.function.is_smooth or not smooth_only):
                block = local.term.columns(where)
                bend = (
                    local.term.function.bend(local.u)
                    if local.term.function.is_smooth
                    else bend_of(local, fit.notes.stake)
                )
                total += dense(block.T @ bend.times(block))
        return total

    def smoothed(self, fit: Fit, own: Indices, smoothing: float) -> Fit | None:
        """The fit with its kinks smoothed until the duality gap is this multiple of the stake."""
        goal, box = fit.notes.goal, fit.notes.box
        costs = [term for term in goal.terms if term.is_cost]
        if not any(isinstance(t.function, Kinks) for t in costs) and (costs or goal.has_owners):
            return None
        where = fit.columns.searchsorted(own)
        problem = Restriction(own, box and Box(box.lower[where], box.upper[where])).of(goal)
        if not len(own) or not fast.suits(problem) or not len((layout := Layout(problem)).c):
            return None
        method, stake = fast.started(
            layout, fit.values[where].clip(problem.lower, problem.upper), smoothing
        )
        for count in range(3 * CENTRING_STEPS):
            self.work.add_step(problem, 0.8)
            method.step(smoothing * stake / method.pairs)
            if count + 1 >= CENTRING_STEPS and method.left < CENTRED:
                break
        (D, tilt), (z, slopes) = method.curvature(), method.candidate()
        if not np.isfinite(D).all() or not np.isfinite(z).all():
            return None
        states, start, inside = {}, 0, {id(e.term): e.u for e in method.expansions}
        for term, slope in zip(problem.terms, slopes, strict=True):
            state = State(term.rows, inside.get(id(term), term.matrix @ z + term.offset), slope)
            if isinstance(term.function, Kinks):
                rows = slice(start, start := start + len(slope))
                state = state._replace(bend=D[rows], tilt=tilt[rows])
            states[term.number] = state
        M = layout.M[start:]
        bounds = method.y[start:] @ M, D[start:] @ M**2
        return replace(fit, columns=own, values=z, notes=Notes(goal, states, None, stake, bounds))

    def quadratic(
        self, fit: Fit, own: Indices, pool: Indices | None, smoothing: float
    ) -> Quadratic:
        notes: Notes = fit.notes
        view = notes.goal if pool is None else self._restricted(notes.goal, pool)
        columns = np.arange(view.width) if pool is None else pool
        where, level = columns.searchsorted(own), smoothing * notes.stake + TINY
        self.work.add(self.quadratic_price(notes.goal, own, pool))
        locals_ = locals_at(fit, view, pool)
        gradient, least = gradient_of(view, locals_), FLAT * level / view.unit**2
        curved = self._curvatures(view, locals_, level, len(own))
        diagonal = sum((part.diagonal for part in curved), np.zeros(view.width))
        stiff = STIFF * (typical(diagonal * view.unit**2) or level)
        penalties = self._penalties(view, locals_, stiff)
        tied = sum((part.diagonal for part in penalties), 0.0)
        diagonal, hessian = diagonal + tied + least, columns_of(curved + penalties, least)
        force, stiffness = notes.bounds or _tight_bounds(fit, view, own, where, gradient, level)
        stiffness = np.minimum(stiffness, stiff / view.unit[where] ** 2)
        model = Quadratic(
            columns,
            where,
            fit.on(own),
            gradient,
            diagonal,
            hessian,
            force,
            stiffness,
            friction_of(locals_),
            tied,
        )
        free = self._large_free_block
        return without_free(model, curved + penalties, least, free) if free else model

    def quadratic_price(self, goal: Problem, own: Indices, pool: Indices | None) -> float:
        """Of a quadratic model, and of ranking all the swaps on it."""
        free, width = self._large_free_block, goal.width if pool is None else len(pool)
        shape = goal.own_shape if pool is None else goal.shape(pool)
        size = goal.size if pool is None else shape.entries + shape.rows
        is_dense = shape.scattered <= shape.products / 2 and shape.entries <= 2 * size
        price = ranking_price(size, is_dense, width - free, len(own) - free, free)
        return price + (0 if pool is None else restriction_price(goal, width, size) / POOL_USES)

    @property
    def _large_free_block(self) -> int:
        """How many columns the other variables have, if they are too many for a dense inverse."""
        free = self.model.problem.width - self.model.sparse
        return free if free > MOST_DENSE else 0

    def _curvatures(
        self, view: Problem, locals_: list[Local], level: float, rank: int
    ) -> list[Curvature]:
        """Of all terms but the equalities."""
        first = locals_[0] if locals_ else None
        if (
            first
            and view.has_owners
            and view.size + len(first.u) * (view.width + len(first.u)) < MOST_OWNED
        ):
            locals_ = [replace(first, term=with_owned(locals_)), *locals_[1:]]
        curved = (x for x in locals_ if not isinstance(x.term.function, Zeros))
        return [self._curvature(x.term, bend_of(x, level), rank) for x in curved]

    def _penalties(self, view: Problem, locals_: list[Local], stiff: float) -> list[Curvature]:
        """Each equality as a square, with this curvature in a typical column's units."""
        parts = []
        for term in (x.term for x in locals_ if isinstance(x.term.function, Zeros)):
            weights = ratio(1.0, self.model.sizes[term.number][term.rows] ** 2)
            factor = stiff / (typical(term.squared_norms(weights) * view.unit**2) or 1.0)
            parts.append(Curvature(term, Bend(factor * weights)))
        return parts

    def _curvature(self, term: Term, bend: Bend, rank: int) -> Curvature:
        """That of a square never changes, so it is kept; a sketch only up to twice its rank."""
        known, most = self._constant.get(term, (None, -1))
        if known is not None and rank <= most:
            return known
        if term.has_exact_norms:
            known, most = Curvature(term, bend), term.matrix.shape[1]
        else:
            self.work.add_gradient(self.model.problem, 2 * rank + PROBES)
            known, most = sketch(term, bend.diagonal, rank), 2 * rank
        if isinstance(term.function, Squares) and term.is_cost:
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
    if fit.notes.box is not None:
        lower, upper = (side[fit.columns.searchsorted(own)] for side in fit.notes.box)
    point, force = fit.on(own), -gradient[where]
    slack = np.where(force < 0, point - lower, upper - point)
    return force, force**2 / (GIVE * level) * (slack <= DUST * view.unit[where])
