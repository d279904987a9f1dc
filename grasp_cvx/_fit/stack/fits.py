"""Approximate fits: a few Newton steps on each of several supports, as one stack of arrays.

They start from the rows `u` of a fit nearby. With `g` and `D` from `layout.py`, a step solves

    (M.T @ D @ M) @ z == M.T @ (D * (u - c) - g) - linear

for each support, so it needs no coefficients to start from. The new multipliers are `g + D * du`.
The kinks are smoothed less at each step. A bound is held like any other constraint. A composite row
is linearised, and its inner rows add their curvature times its multiplier, as in sequential
quadratic programming.

Nothing is verified, and no claim rests on this.
"""

from dataclasses import replace

import numpy as np

from grasp_cvx._arrays import RIDGE, Floats, Indices, ranked
from grasp_cvx._fit.derivatives.terms import PrimalDual, TermState, multipliers_on
from grasp_cvx._fit.stack.layout import STIFFNESS, Constraints, Layout
from grasp_cvx._fit.work import stack_step_work, stack_work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.functions.piecewise import PiecewiseLinear
from grasp_cvx._model.functions.segmented import Norms
from grasp_cvx._model.model import Model
from grasp_cvx._types import Box, Fit, Outcome
from grasp_cvx._work import Work

ROUGH = 0.3, 0.15, 0.05  # of the mean distance from a kink: `mu` in the steps that compare supports
FINE = 0.02, 0.006, 0.002  # likewise, in those that refine one
MOST_COLUMNS = 60  # in a support; with more, one fit alone keeps NumPy busy
MOST_INEQUALITIES = 40  # linear ones; among more, a few steps do not find the active ones
MOST_EXTRA_STEPS = 3  # while the active constraints change
ROUGH_ERROR, ROUGH_ERROR_OF_MAXIMUM = 0.04, 0.3  # of the loss: a rough value may be so much higher
ERROR = 1e-3  # likewise, for a refined one


def with_maxima_as_kinks(model: Model) -> Problem:
    """The same problem, in which the rows of a maximum are losses; see `maxima.py`."""
    terms = list(model.problem.terms)
    for maximum in model.maxima:
        term = terms[maximum.term]
        weights = term.function.weights.copy()
        weights[maximum.rows] = maximum.weights
        terms[maximum.term] = replace(term, function=replace(term.function, weights=weights))
    return replace(model.problem, terms=tuple(terms)) if model.maxima else model.problem


def suits_stacks(whole: Problem) -> bool:
    """Whether it has a loss that adds up over rows, and few inequalities."""
    terms = whole.terms
    is_by_row = all(t.function.is_separable or isinstance(t.function, Norms) for t in terms)
    linear = (t for t in terms[whole.is_composite :] if isinstance(t.function, PiecewiseLinear))
    inequalities = sum(np.isinf(t.function.weights).sum() for t in linear)
    has_loss = any(term.is_objective for term in terms)
    return is_by_row and has_loss and inequalities <= MOST_INEQUALITIES


class Stack:
    """The fits on some supports. `table` has the columns of each, filled up with -1."""

    def __init__(
        self, whole: Problem, maxima: Indices, table: Indices, box: Box, near: Fit, work: Work
    ) -> None:
        """`maxima` are the columns of the epigraph variables, and `box` has the table's shape."""
        self.whole = whole
        self.table = table
        self.box = box
        self.work = work
        columns = np.union1d(table[table >= 0], near.columns)
        problem = whole.restrict(columns)
        work.add(stack_work(whole, problem))
        z = near.on(columns)
        multipliers = [multipliers_on(term, near) for term in problem.terms]
        self._first_loss = near.loss
        self._magnitude = near.primal_dual.magnitude
        self.layout = Layout(problem, z, multipliers, self._magnitude)
        self.places = np.where(table >= 0, columns.searchsorted(table), -1)
        self._maxima = columns.searchsorted(maxima).tolist()
        self.z = np.append(z, 0)[self.places]
        self.u = (z @ self.layout.M[:-1] + self.layout.c)[None]  # all start with the same rows
        self.y = self.layout.y[None]
        self._has_bounds = bool(np.isfinite(box).any())
        self._is_held = (self.z != 0) & ((self.z <= box.lower) | (self.z >= box.upper))

    def best(self, fixed_costs: Floats, refine_below: float) -> Fit | None:
        """The fit with the lowest value, or None if no step could be taken."""
        try:
            losses = self._descend(ROUGH)
            values = np.where(np.isfinite(losses), losses + fixed_costs, np.inf)
            place = int(ranked(-values, 1).sum())
            self._keep_only([place])
            loss, point, y = losses[place], self.points[0], self.y[0]
            error = ROUGH_ERROR_OF_MAXIMUM if self._maxima else ROUGH_ERROR
            if values[place] < refine_below + error * self._magnitude:
                (refined,) = self._descend(FINE)
                if refined < loss:  # with no line search, a step may overshoot
                    loss, point, y = refined, self.points[0], self.y[0]
        except np.linalg.LinAlgError:
            return None
        return self._fit(point, y, loss, fixed_costs[place]) if np.isfinite(loss) else None

    def _descend(self, smoothings: tuple[float, ...]) -> Floats:
        """Take a step for each of these. Sets the `points`, and returns their true losses."""
        layout = self.layout
        M = layout.M[self.places]
        linear = np.append(layout.problem.linear, 0)[self.places]
        kinds = len(layout.main) + 3 * len(layout.inner) + self._has_bounds
        smoothings = smoothings if layout.is_smoothed else smoothings[:2]  # plain Newton steps
        for number, mu in enumerate(smoothings + smoothings[-1:] * MOST_EXTRA_STEPS, 1):
            self.work.add(stack_step_work(M.shape, kinds))
            if not self._step(M, linear, mu) and number >= len(smoothings):
                break
        z, u = self.z, self.u
        if self._has_bounds:
            z = z.clip(*self.box)
            u = (z[:, None] @ M)[:, 0] + layout.c
        self.points, v = self._with_tight_maxima(z, layout.main_arguments(u))
        values = [kind.values(v[:, span], self.y[:, span]) for _, _, span, kind in layout.main]
        return np.hstack([*values, linear * self.points]).sum(axis=1) + layout.problem.constant

    def _step(self, M: Floats, linear: Floats, mu: float) -> bool:
        """Take one Newton step, and say whether it changed any active constraint."""
        layout = self.layout
        v = layout.main_arguments(self.u)
        g, D = np.zeros((2, len(v), len(layout.c)))
        for _, _, span, kind in layout.main:
            g[:, span], D[:, span] = kind.derivatives(v[:, span], self.y[:, span], mu)
        J, moved = (M, self.u - layout.c) if layout.S is None else self._linearized(M, D, mu)
        H = (J * D[:, None]) @ J.transpose(0, 2, 1)
        self.z = self._solve(H, (J @ (D * moved - g)[:, :, None])[:, :, 0] - linear)
        product = (self.z[:, None] @ M)[:, 0]
        self.u = product + layout.c
        du = (product if J is M else (self.z[:, None] @ J)[:, 0]) - moved

        y = (g + D * du)[:, : v.shape[1]]
        is_unsettled = False
        for _, _, span, kind in layout.main:
            is_unsettled |= kind.is_unsettled(v[:, span], self.y[:, span], du[:, span])
            if isinstance(kind.function, PiecewiseLinear):
                y[:, span] = kind.function.project(y[:, span])
        self.y = y
        if self._has_bounds:
            is_held = self.z != self.z.clip(*self.box)
            is_unsettled |= bool((is_held != self._is_held).any())
            self._is_held = is_held
        return is_unsettled

    def _linearized(self, M: Floats, D: Floats, mu: float) -> tuple[Floats, Floats]:
        """`M` and `u - c`, with the inner rows in their outer rows. It fills in the inner `D`."""
        layout = self.layout
        main = self.y.shape[1]
        slopes = np.zeros(D.shape)
        for _, _, span, kind in layout.inner:
            slopes[:, span], D[:, span] = kind.derivatives(self.u[:, span], slopes[:, span], mu)
        D[:, main:] *= (layout.S @ self.y.T).T
        moved = np.broadcast_to(self.u - layout.c, (len(M), len(layout.c)))
        both = np.concatenate([M, moved[:, None]], axis=1)
        inner = both[:, :, main:] * slopes[:, None, main:]
        both[..., :main] += (inner.reshape(-1, inner.shape[2]) @ layout.S).reshape(len(M), -1, main)
        return both[:, :-1], both[:, -1]

    def _solve(self, H: Floats, right: Floats) -> Floats:
        """Solve for the new points, with a stiff square on each entry that is held at a bound."""
        diagonal = np.einsum("ijj->ij", H)
        diagonal += RIDGE / 100 * diagonal + (diagonal == 0)
        if self._has_bounds:
            stiffness = STIFFNESS * diagonal * self._is_held
            diagonal += stiffness
            right += stiffness * self.z.clip(*self.box)
        return np.linalg.solve(H, right[:, :, None])[:, :, 0]

    def _with_tight_maxima(self, z: Floats, v: Floats) -> tuple[Floats, Floats]:
        """Smoothing has left each epigraph variable above its rows."""
        for place in self._maxima:
            column = self.layout.M[place, : v.shape[1]]
            own = np.flatnonzero(column)
            shifts = -v[:, own].max(axis=1, keepdims=True) / column[own[0]]
            z = z + shifts * (self.places == place)
            v = v + shifts * column
        return z, v

    def _keep_only(self, kept: list[int]) -> None:
        self.table, self.places = self.table[kept], self.places[kept]
        self.z, self.points = self.z[kept], self.points[kept]
        self.u, self.y = self.u[kept], self.y[kept]
        self._is_held = self._is_held[kept]
        self.box = Box(self.box.lower[kept], self.box.upper[kept])

    def _fit(self, point: Floats, y: Floats, loss: float, fixed_cost: float) -> Fit:
        """The fit on the one support that is left. `reweighted` gives its kinks their slopes."""
        order = np.argsort(self.table[0])[np.count_nonzero(self.table < 0) :]
        box = Box(self.box.lower[0, order], self.box.upper[0, order])
        states = self._states(self.places[0, order], point[order], y)
        magnitude = max(self._magnitude + loss - self._first_loss, ERROR * self._magnitude)
        error = magnitude * (ERROR if self.layout.is_smoothed else ERROR**2)
        fit = Fit(Outcome.APPROXIMATE, self.table[0, order], point[order], loss, error)
        primal_dual = PrimalDual(self.whole, states, box, magnitude)
        return replace(fit, primal_dual=primal_dual, fixed_cost=fixed_cost)

    def _states(self, places: Indices, point: Floats, y: Floats) -> dict[int, TermState]:
        """Each term's argument and multipliers, as if it were restricted to the point's columns."""
        problem = self.layout.problem
        z = np.zeros(problem.width)
        z[places] = point
        states = {}
        for term, u in zip(problem.terms, problem.arguments(z), strict=True):
            own = term.function.gradient(u)
            for block in self.layout.main:
                if block.term is term and isinstance(block.kind, Constraints):
                    own[block.rows] = y[block.span]
            states[term.number] = TermState(term.rows, u, own)
            if not isinstance(term.rows, slice):
                has_entries = self.layout.matrices[term][:, places].any(axis=1)
                stays = has_entries | ~term.function.can_drop(term.offset)
                states[term.number] = TermState(term.rows[stays], u[stays], own[stays])
        return states
