"""From a fit's multipliers to the gradient and the curvature in all the columns.

A kink has no curvature, and a constraint has either none or an infinite one. An interior-point
method that is stopped early has the curvature of a smoothed loss, which predicts far better.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, dense, ratio, typical
from grasp_cvx._fit import fast
from grasp_cvx._fit.layout import Layout
from grasp_cvx._fit.local import (
    GIVE,
    Notes,
    State,
    bend_of,
    diagonal_of,
    friction_of,
    gradient_of,
    locals_at,
    with_owned,
)
from grasp_cvx._fit.restriction import Restriction
from grasp_cvx._fit.work import Work
from grasp_cvx._model.affine import CHUNK
from grasp_cvx._model.functions import TINY, Bend, Kinks, Zeros
from grasp_cvx._model.model import Model
from grasp_cvx._model.problem import Problem
from grasp_cvx._search.protocol import Box, Fit, Quadratic
from grasp_cvx._tolerances import DUST

STIFF = 1e6  # times the loss's own curvature: an equality, in a quadratic model
FLAT = 1e-9  # of the stake, per unit squared: the curvature credited to a linear loss
MOST_OWNED = 4_000_000  # entries of the dense derivatives of nonlinear constraints
CENTRED = 0.02  # of the first residuals: a smoothed fit needs to be no closer
CENTRING_STEPS = 3


class Derivatives:
    def __init__(self, model: Model, work: Work) -> None:
        self.model, self.work = model, work
        self._gradient: tuple[Fit, Floats] | None = None  # the latest, which is often asked again
        self._view: tuple[Problem, Indices, Problem] | None = None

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
        self.work.add_quadratic(view, len(own))
        locals_ = locals_at(fit, view, pool)
        gradient = gradient_of(view, locals_)
        if view.has_owners and view.size + len(locals_[0].u) * view.width < MOST_OWNED:
            locals_[0] = replace(locals_[0], term=with_owned(locals_))
        bends = [
            (x.term, bend_of(x, level)) for x in locals_ if not isinstance(x.term.function, Zeros)
        ]
        diagonal = sum((diagonal_of(term, bend) for term, bend in bends), np.zeros(view.width))

        stiff = STIFF * (typical(diagonal * view.unit**2) or level)
        tied: Floats | float = 0.0
        for term in (x.term for x in locals_ if isinstance(x.term.function, Zeros)):
            weights = ratio(1.0, self.model.sizes[term.number][term.rows] ** 2)
            each = term.squared_norms(weights)
            factor = stiff / (typical(each * view.unit**2) or 1.0)
            bends.append((term, Bend(factor * weights)))
            tied = tied + factor * each

        def hessian(positions: Indices) -> Floats:
            total = np.zeros((view.width, len(positions)))
            total[positions, np.arange(len(positions))] = least[positions]
            for term, bend in bends:
                width = max(CHUNK // len(term.offset), 8)  # so that no copy is large
                for run in (slice(i, i + width) for i in range(0, len(positions), width)):
                    total[:, run] += term.adjoint(bend.times(term.columns(positions[run])))
            return total

        point = fit.on(own)
        if notes.bounds is None:
            lower, upper = (
                (view.lower[where], view.upper[where])
                if notes.box is None
                else (b[fit.columns.searchsorted(own)] for b in notes.box)
            )
            slack = np.where(gradient[where] > 0, point - lower, upper - point)
            force = -gradient[where]
            stiffness = force**2 / (GIVE * level) * (slack <= DUST * view.unit[where])
        else:
            force, stiffness = notes.bounds
        least = FLAT * level / view.unit**2
        stiffness = np.minimum(stiffness, stiff / view.unit[where] ** 2)
        return Quadratic(
            columns,
            where,
            point,
            gradient,
            diagonal + tied + least,
            hessian,
            force,
            stiffness,
            friction_of(locals_),
            tied,
        )

    def _restricted(self, goal: Problem, pool: Indices) -> Problem:
        if self._view is None or self._view[0] is not goal or self._view[1] is not pool:
            self._view = goal, pool, goal.restrict(pool)
        return self._view[2]
