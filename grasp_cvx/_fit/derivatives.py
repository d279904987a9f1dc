"""From a fit's multipliers to the gradient and the curvature in all the columns.

A kink has no curvature, and a constraint has either none or an infinite one. An interior-point
method that is stopped early has the curvature of a smoothed loss, which predicts far better.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import ALL, Floats, Indices, Rows, dense, ratio, typical
from grasp_cvx._fit import fast
from grasp_cvx._fit.check import Verdict
from grasp_cvx._fit.layout import Layout
from grasp_cvx._fit.restriction import Restriction
from grasp_cvx._fit.work import Work
from grasp_cvx._model.affine import CHUNK
from grasp_cvx._model.cones import Cone
from grasp_cvx._model.coupled import Norms
from grasp_cvx._model.functions import TINY, Bend, Kinks, Zeros
from grasp_cvx._model.model import Model
from grasp_cvx._model.problem import Problem, Term
from grasp_cvx._search.protocol import Box, Fit, Quadratic
from grasp_cvx._tolerances import DUST

STIFF = 1e6  # times the loss's own curvature: an equality, in a quadratic model
GIVE = 3e-3  # of the smoothing: how soft a tight constraint is made, beside a smooth loss
FLAT = 1e-9  # of the stake, per unit squared: the curvature credited to a linear loss
CENTRING_STEPS = 3


class State(NamedTuple):
    """One term at a fit, on the rows that the fit had."""

    rows: Rows
    u: Floats
    slopes: Floats
    bend: Floats | None = None  # of smoothed kinks ...
    tilt: Floats | None = None  # ... and how their owners move with them


class Notes(NamedTuple):
    goal: Problem  # whose objective the fit's loss is
    states: dict[int, State]  # by the term's number
    box: Box | None
    stake: float = 0.0
    bounds: tuple[Floats, Floats] | None = None  # the force and the stiffness of smoothed bounds


def notes_of(goal: Problem, problem: Problem, verdict: Verdict, box: Box | None) -> Notes:
    each = zip(problem.terms, verdict.images, verdict.slopes, strict=True)
    states = {term.number: State(term.rows, u, slopes) for term, u, slopes in each}
    return Notes(goal, states, box, verdict.stake + verdict.error)


@dataclass
class Local:
    """One term at a fit, on all the rows of some view of the model."""

    term: Term
    u: Floats
    slopes: Floats
    factor: Floats | float
    live: Rows  # where the fit's rows are
    state: State | None


class Derivatives:
    def __init__(self, model: Model, work: Work) -> None:
        self.model, self.work = model, work
        self._gradient: tuple[Fit, Floats] | None = None  # the latest, which is often asked again
        self._view: tuple[Problem, Indices, Problem] | None = None

    def slopes(self, fit: Fit) -> list[Floats]:
        """The slope of every row of every term."""
        return [local.slopes for local in self._locals(fit, fit.notes.goal, ALL)]

    def gradient(self, fit: Fit) -> Floats:
        if self._gradient is None or self._gradient[0] is not fit:
            goal = fit.notes.goal
            self.work.add_gradient(goal)
            self._gradient = fit, _gradient(goal, self._locals(fit, goal, ALL))
        return self._gradient[1]

    def friction(self, fit: Fit) -> Floats | float:
        goal = fit.notes.goal
        kinked = any(
            isinstance(t.function, Kinks) and t.hard is None and sp.issparse(t.matrix)
            for t in goal.terms
        )
        return _friction(self._locals(fit, goal, ALL)) if kinked else 0.0

    def hessian(self, fit: Fit, columns: Indices, smooth_only: bool = False) -> Floats:
        pool = np.union1d(columns, fit.columns)
        locals_, where = (
            self._locals(fit, fit.notes.goal.restrict(pool), pool),
            pool.searchsorted(columns),
        )
        total = np.zeros((len(columns),) * 2)
        for local in locals_:
            if local.term.is_cost and (local.term.function.is_smooth or not smooth_only):
                block = local.term.columns(where)
                bend = (
                    local.term.function.bend(local.u)
                    if local.term.function.is_smooth
                    else _bend(local, fit.notes.stake)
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
            if count + 1 >= CENTRING_STEPS and method.left < 0.02:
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
        locals_ = self._locals(fit, view, ALL if pool is None else pool)
        gradient = _gradient(view, locals_)
        if view.has_owners and view.size + len(locals_[0].u) * view.width < 4_000_000:
            locals_[0] = replace(locals_[0], term=_with_owned(locals_))
        bends = [
            (x.term, _bend(x, level)) for x in locals_ if not isinstance(x.term.function, Zeros)
        ]
        diagonal = sum((_diagonal(term, bend) for term, bend in bends), np.zeros(view.width))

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
        is_curved = self.model.is_smooth or notes.goal.lone_norm is not None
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
            _friction(locals_),
            tied,
            min(notes.stake, abs(fit.loss)) * (is_curved and notes.bounds is None),
        )

    def _restricted(self, goal: Problem, pool: Indices) -> Problem:
        if self._view is None or self._view[0] is not goal or self._view[1] is not pool:
            self._view = goal, pool, goal.restrict(pool)
        return self._view[2]

    def _locals(self, fit: Fit, view: Problem, columns: Rows) -> list[Local]:
        locals_: list[Local] = []
        for term in view.terms:
            function, state = term.function, fit.notes.states.get(term.number)
            factor = 1.0 if term.owners is None else locals_[0].slopes[term.owners]
            if state is not None and state.rows is ALL:
                count = len(term.offset)  # a relaxation may have added rows
                locals_.append(
                    Local(term, state.u[:count], state.slopes[:count], factor, ALL, state)
                )
                continue
            u, live = term.offset.copy(), np.zeros(0, np.intp)
            if state is not None:
                live = state.rows if term.rows is ALL else term.rows.searchsorted(state.rows)  # type: ignore[union-attr, assignment]
            elif not self.model.is_convex and term.is_cost:  # it was merged with other squares
                u += (
                    term.columns(
                        fit.columns if columns is ALL else columns.searchsorted(fit.columns)
                    )
                    @ fit.values
                )  # type: ignore[union-attr]
            if function.inward is not None:  # the slope at the edge says nothing of a real step
                u = np.maximum(
                    u,
                    0.1
                    * (typical(u if state is None else state.u) or typical(term.reach(view.unit))),
                )
            if state is not None:
                u[live] = state.u
            slopes = factor * function.slopes(u)
            if state is not None:
                slopes[live] = state.slopes
            locals_.append(Local(term, u, slopes, factor, live, state))
        return locals_


def _gradient(view: Problem, locals_: list[Local]) -> Floats:
    return sum((x.term.adjoint(x.slopes) for x in locals_ if x.slopes.any()), view.linear.copy())


def _friction(locals_: list[Local]) -> Floats | float:
    """From the rows that a fit left out at their kink, as it does those of `norm1(x)`."""
    total: Floats | float = 0.0
    for x in locals_:
        if isinstance(x.term.function, Kinks) and x.term.hard is None and x.live is not ALL:
            halves = x.factor * x.term.function.weights / 2 * (x.u == 0)
            halves[x.live] = 0
            total = total + halves @ abs(x.term.matrix)
    return total


def _bend(local: Local, level: float) -> Bend:
    """A term's curvature, with any kinks smoothed to a duality gap of about `level`."""
    function, u, state = local.term.function, local.u, local.state
    if isinstance(function, Cone):
        return Bend(np.full(len(u), np.abs(local.slopes).sum() / (np.abs(u).sum() + TINY)))
    if not isinstance(function, Kinks):
        bend = function.bend(u, local.factor)
        return Bend(bend.diagonal) if isinstance(function, Norms) else bend
    if state is not None and state.bend is not None and local.live is ALL:
        return Bend(state.bend)
    mu, cap = level / len(u) + TINY, np.where(function.is_hard, 0, local.factor * function.weights)
    bend = cap**2 / mu / (8 + (cap * u / mu) ** 2)
    bend[u == 0] *= local.live is ALL  # friction stands for those
    bend = np.where(function.is_hard, local.slopes**2 / (GIVE * level + TINY), bend)
    if state is not None and state.bend is not None:
        bend[local.live] = state.bend
    return Bend(bend)


def _diagonal(term: Term, bend: Bend) -> Floats:
    if (
        bend.product is None
        or not isinstance(term.matrix, np.ndarray)
        or term.matrix.size > 1_000_000
    ):
        return term.squared_norms(bend.diagonal)
    return np.einsum("ij,ij->j", term.matrix, bend.times(term.matrix))


def _with_owned(locals_: list[Local]) -> Term:
    """The first term, with the derivatives of what it owns added to its matrix."""
    first = locals_[0].term
    matrix = first.adjoint(np.eye(len(first.offset))).T.copy()
    for x in locals_:
        if x.term.owners is not None:
            tilt = x.term.function.slopes(x.u)
            if x.state is not None and x.state.tilt is not None:
                tilt[x.live] = x.state.tilt
            spread = sp.csr_array(
                (tilt, x.term.owners, np.arange(len(tilt) + 1)), (len(tilt), len(matrix))
            )
            matrix += x.term.adjoint(spread if len(matrix) > 50 else spread.toarray()).T
    return replace(first, matrix=matrix)
