"""Approximate fits: a few Newton steps on each of several supports, as one stack of arrays.

They start from the rows `u` of a fit nearby. With `g` and `D` from `functions.py`, a step solves

    (M.T @ D @ M) @ z == M.T @ (D * (u - c) - g) - linear

for each support, so it needs no coefficients to start from. The kinks are smoothed less at each
step. A bound is held like any other constraint. A composite row is linearised, and its inner rows
add their curvature times its multiplier, as in sequential quadratic programming.

Nothing is verified, and no claim rests on this.
"""

from dataclasses import replace

import numpy as np

from grasp_cvx._arrays import RIDGE, Floats, Indices, ranked
from grasp_cvx._fit.derivatives.terms import PrimalDual, TermState, multipliers_on
from grasp_cvx._fit.stack.functions import STIFFNESS, Constraints
from grasp_cvx._fit.stack.layout import Layout
from grasp_cvx._fit.work import stack_step_work, stack_work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.functions.piecewise import PiecewiseLinear
from grasp_cvx._model.functions.segmented import Norms
from grasp_cvx._model.model import Model
from grasp_cvx._types import Box, Fit, Outcome
from grasp_cvx._work import Work

# Of the mean distance from a kink: `mu` in the steps that compare supports, and that refine one.
ROUGH, FINE = (0.3, 0.15, 0.05), (0.02, 0.006, 0.002)
MOST_COLUMNS = 60  # in a support; with more, one fit alone keeps NumPy busy
MOST_ENTRIES = 1_000_000  # of its matrix; with more, exact fits do as well in far less memory
MOST_INEQUALITIES = 40  # linear ones; among more, a few steps do not find the active ones
MOST_EXTRA_STEPS = 3  # while the active constraints change
# Of the loss: how much a rough value may be too high, and a refined one.
ROUGH_ERROR, ROUGH_ERROR_OF_MAXIMUM, ERROR = 0.04, 0.3, 1e-3


def with_maxima_as_kinks(model: Model) -> Problem:
    """The same problem, in which the rows of a maximum are losses; see `maxima.py`."""
    terms = list(model.problem.terms)
    for maximum in model.maxima:
        term = terms[maximum.term]
        weights = term.function.weights.copy()
        weights[maximum.rows] = maximum.weights
        terms[maximum.term] = replace(term, function=replace(term.function, weights=weights))
    return replace(model.problem, terms=tuple(terms)) if model.maxima else model.problem


def widest_stack(whole: Problem) -> int:
    """The most columns of a support; -1 unless the loss is by row, with few inequalities."""
    terms = whole.terms
    is_by_row = all(t.function.is_separable or isinstance(t.function, Norms) for t in terms)
    linear = (t for t in terms[whole.is_composite :] if isinstance(t.function, PiecewiseLinear))
    inequalities = sum(np.isinf(t.function.weights).sum() for t in linear)
    has_loss = any(term.is_objective for term in terms)
    if not (is_by_row and has_loss and inequalities <= MOST_INEQUALITIES):
        return -1
    spread = np.unique(np.linspace(0, whole.width - 1, MOST_COLUMNS).astype(np.intp))
    return min(MOST_COLUMNS, MOST_ENTRIES // max(whole.shape(spread).rows, 1))


class Stack:
    """The fits on some supports. `table` has the columns of each, filled up with -1."""

    def __init__(
        self, whole: Problem, maxima: Indices, table: Indices, box: Box, near: Fit, work: Work
    ) -> None:
        """`maxima` are the columns of the epigraph variables, and `box` has the table's shape."""
        self.whole, self.table, self.box, self.work = whole, table, box, work
        columns = np.union1d(table[table >= 0], near.columns)
        problem = whole.restrict(columns)
        z = near.on(columns)
        work.add(stack_work(whole, problem))
        multipliers = [multipliers_on(term, near) for term in problem.terms]
        self.layout = Layout(problem, z, multipliers, near.primal_dual.magnitude)
        self.places = np.where(table >= 0, columns.searchsorted(table), -1)
        self._first_loss = near.loss
        self._maxima = columns.searchsorted(maxima).tolist()
        self.z = np.append(z, 0)[self.places]
        self.u = z @ self.layout.M[:-1] + self.layout.c
        self._has_bounds = bool(np.isfinite(box.lower).any() or np.isfinite(box.upper).any())
        self._is_held = (self.z != 0) & ((self.z <= box.lower) | (self.z >= box.upper))

    def best(self, fixed_costs: Floats, refine_below: float) -> Fit | None:
        """The fit with the lowest value. None if no step could be taken."""
        try:
            losses, points = self._descend(ROUGH)
            values = np.where(np.isfinite(losses), losses + fixed_costs, np.inf)
            place = int(ranked(-values, 1).sum())
            loss, point = losses[place], points[place]
            self._keep_only(place)
            error = ROUGH_ERROR_OF_MAXIMUM if self._maxima else ROUGH_ERROR
            if values[place] < refine_below + error * self.layout.magnitude:
                (refined,), (other,) = self._descend(FINE)
                if refined < loss:  # with no line search, a step may overshoot
                    loss, point = refined, other
        except np.linalg.LinAlgError:
            return None
        return self._fit(point, loss, fixed_costs[place]) if np.isfinite(loss) else None

    def _descend(self, smoothings: tuple[float, ...]) -> tuple[Floats, Floats]:
        """Take a step for each of these. Returns the true losses, and the points."""
        layout = self.layout
        M, linear = layout.M[self.places], layout.linear[self.places]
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
        z, v = self._with_tight_maxima(z, layout.main_arguments(u))
        losses = sum(block.function.values(v[:, block.span]).sum(axis=1) for block in layout.main)
        return losses + (linear * z).sum(axis=1) + layout.problem.constant, z

    def _step(self, M: Floats, linear: Floats, mu: float) -> bool:
        """Take one Newton step, and say whether it changed any active constraint."""
        layout, u = self.layout, self.u
        v = layout.main_arguments(u)
        g, D = np.zeros((2, len(M), len(layout.c)))
        for block in layout.main:
            g[:, block.span], D[:, block.span] = block.function.derivatives(v[..., block.span], mu)
        J, moved = (M, u - layout.c) if layout.S is None else self._linearized(M, g, D, mu)
        H = (J * D[:, None]) @ J.transpose(0, 2, 1)
        right = (J @ (D * moved - g)[:, :, None])[:, :, 0] - linear
        self.z = self._solve(H, right)
        product = (self.z[:, None] @ M)[:, 0]
        self.u = product + layout.c
        change = (product if J is M else (self.z[:, None] @ J)[:, 0]) - moved
        changes = [
            b.function.note_step(v[..., b.span], v[..., b.span] + change[:, b.span])
            for b in layout.main
        ]
        if self._has_bounds:
            was_held = self._is_held
            self._is_held = self.z != self.z.clip(*self.box)
            changes.append((was_held != self._is_held).any())
        return any(changes)

    def _linearized(self, M: Floats, g: Floats, D: Floats, mu: float) -> tuple[Floats, Floats]:
        """`M` and `u - c`, with the inner rows in their outer rows. It fills in the inner `D`."""
        layout, main = self.layout, self.layout.main_count
        y, slopes = np.zeros((2, *g.shape))
        for block in layout.main:
            y[:, block.span] = block.function.multipliers(g[:, block.span])
        for block in layout.inner:
            u = self.u[..., block.span]
            slopes[:, block.span], D[:, block.span] = block.function.derivatives(u, mu)
        D[:, main:] *= (layout.S @ y[:, :main].T).T
        both = np.concatenate([M, np.broadcast_to(self.u - layout.c, g.shape)[:, None]], axis=1)
        inner = both[:, :, main:] * slopes[:, None, main:]
        summed = inner.reshape(-1, inner.shape[2]) @ layout.S
        both[:, :, :main] += summed.reshape(len(M), -1, main)
        return both[:, :-1], both[:, -1]

    def _solve(self, H: Floats, right: Floats) -> Floats:
        """Solve the Newton system, with a stiff square on each entry that is held at a bound."""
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
            column = self.layout.M[place, : self.layout.main_count]
            own = np.flatnonzero(column)
            shifts = -v[:, own].max(axis=1, keepdims=True) / column[own[0]]
            z, v = z + shifts * (self.places == place), v + shifts * column
        return z, v

    def _keep_only(self, place: int) -> None:
        one = [place]
        self.table, self.places = self.table[one], self.places[one]
        self._is_held = self._is_held[one]
        self.z, self.u = self.z[one], self.u[one]
        self.box = Box(self.box.lower[one], self.box.upper[one])
        for block in self.layout.main:
            if block.function.state is not None:
                block.function.state = block.function.state[one]

    def _fit(self, point: Floats, loss: float, fixed_cost: float) -> Fit:
        """The fit of the last support left. `reweighted` works out the multipliers of its kinks."""
        layout, problem = self.layout, self.layout.problem
        order = np.argsort(self.table[0])[np.count_nonzero(self.table < 0) :]
        places, z = self.places[0, order], np.zeros(problem.width)
        z[places] = point[order]
        states = {}
        for term, M, u in zip(problem.terms, layout.matrices, problem.arguments(z), strict=True):
            y = term.function.gradient(u)
            for block in layout.main:
                if block.term is term and isinstance(block.function, Constraints):
                    y[block.rows] = block.function.state[0]
            state = TermState(term.rows, u, y)
            if not isinstance(term.rows, slice):  # as if restricted to its own columns
                stays = M[:, places].any(axis=1) | ~term.function.can_drop(term.offset)
                state = TermState(term.rows[stays], u[stays], y[stays])
            states[term.number] = state
        box = Box(self.box.lower[0, order], self.box.upper[0, order])
        magnitude = max(layout.magnitude + loss - self._first_loss, ERROR * layout.magnitude)
        error = magnitude * (ERROR if layout.is_smoothed else ERROR**2)
        primal_dual = PrimalDual(self.whole, states, box, magnitude)
        return Fit(
            Outcome.APPROXIMATE,
            self.table[0, order],
            z[places],
            loss,
            error,
            primal_dual,
            fixed_cost=fixed_cost,
        )
