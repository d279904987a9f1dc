"""Extend a fit to the whole model: each term's argument, multipliers and curvature, row by row.

A restricted problem leaves out the rows that have no entry in its columns. They are constant there,
and their multipliers are their gradients.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import ALL, Floats, Indices, Rows, typical
from grasp_cvx._fit.newton.smooth import Factor
from grasp_cvx._fit.verify.optimality import Verified
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.base import Hessian
from grasp_cvx._model.functions.cones import Cone
from grasp_cvx._model.functions.piecewise import PiecewiseLinear
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._tolerances import TINY
from grasp_cvx._types import Box, Fit

SOFTNESS = 3e-3  # of the smoothing's gap: the `mu` of an active constraint, beside a smooth loss
OFF_BOUNDARY = 0.1  # of a typical row: how far inside its domain a row's gradient is taken


class TermState(NamedTuple):
    """One term at a fit, on the rows that the restricted problem had."""

    rows: Rows
    u: Floats
    multipliers: Floats
    curvatures: Floats | None = None  # on the central path: `D` of its piecewise-linear rows


class PrimalDual(NamedTuple):
    """What a `Fit` keeps for its derivatives. The search does not look into it."""

    whole: Problem  # whose objective the fit's loss is: the model's, or a phase one's
    states: dict[int, TermState]  # by the term's number
    box: Box | None
    magnitude: float = 0.0  # of the loss
    barrier: tuple[Floats, Floats] | None = None  # gradient and Hessian of smoothed bounds


def primal_dual_of(
    whole: Problem, problem: Problem, point: Verified, box: Box | None
) -> PrimalDual:
    """Record a point of `problem`, which is a restriction of `whole`."""
    states: dict[int, TermState] = {}
    for term, u, y in zip(problem.terms, point.arguments, point.multipliers, strict=True):
        rows = term.rows
        if term.number >= 0 and (first := states.get(term.number)):  # see `implied_equalities`
            rows = np.concatenate([first.rows, rows])
            u, y = np.concatenate([first.u, u]), np.concatenate([first.multipliers, y])
        states[term.number] = TermState(rows, u, y)
    return PrimalDual(whole, states, box, point.magnitude + point.error)


@dataclass
class TermAtFit:
    """One term at a fit, on all its rows."""

    term: Term
    u: Floats
    multipliers: Floats
    factor: Factor
    fitted: Rows  # the rows that the restricted problem had
    state: TermState | None  # None if it had none
    with_slacks: tuple[Indices, Floats] | None = None  # rows that a slack follows; their curvatures


def terms_at(fit: Fit, problem: Problem, pool: Indices | None = None) -> list[TermAtFit]:
    """Each term of `problem`, which is the fit's whole problem or its restriction to `pool`."""
    terms: list[TermAtFit] = []
    for term in problem.terms:
        state = fit.primal_dual.states.get(term.number)
        factor = 1.0 if term.outer_rows is None else terms[0].multipliers[term.outer_rows]
        if state is None:
            u = _off_boundary(term, u := _argument_left_out(term, fit, pool), u, problem.unit)
            y = factor * term.function.gradient(u)
            terms.append(TermAtFit(term, u, y, factor, np.zeros(0, np.intp), None))
        elif isinstance(state.rows, slice):
            own = slice(len(term.offset))  # a relaxation may have added rows
            terms.append(TermAtFit(term, state.u[own], state.multipliers[own], factor, ALL, state))
        else:
            terms.append(_on_all_rows(term, state, factor, problem.unit))
    return terms


def multipliers_on(term: Term, fit: Fit) -> Floats:
    """The fit's multipliers for the constraints of a restricted term. Any other row gets zero."""
    state = fit.primal_dual.states.get(term.number)
    y = np.zeros(len(term.offset))
    if state is None or term.constraint_rows is None:
        return y
    if isinstance(term.rows, slice):
        return state.multipliers
    y[term.rows.searchsorted(state.rows)] = state.multipliers
    return y


def _argument_left_out(term: Term, fit: Fit, pool: Indices | None) -> Floats:
    """A term that the restricted problem lacked is at its offset, unless it was a merged square."""
    if not (term.is_objective and isinstance(term.function, Squares)):
        return term.offset
    own = fit.columns if pool is None else pool.searchsorted(fit.columns)
    return term.offset + term.columns(own) @ fit.coefficients


def _on_all_rows(term: Term, state: TermState, factor: Factor, unit: Floats) -> TermAtFit:
    """The fit's own numbers where it had the row; elsewhere the offset, and the gradient there."""
    rows = np.asarray(state.rows)
    fitted = rows if isinstance(term.rows, slice) else term.rows.searchsorted(rows)
    u = _off_boundary(term, term.offset.copy(), state.u, unit)
    u[fitted] = state.u
    y = factor * term.function.gradient(u)
    y[fitted] = state.multipliers
    return TermAtFit(term, u, y, factor, fitted, state)


def _off_boundary(term: Term, u: Floats, sample: Floats, unit: Floats) -> Floats:
    """`u`, moved inside the domain: the slope at its boundary says nothing of a real step."""
    if term.function.interior_direction is None:
        return u
    return np.maximum(u, OFF_BOUNDARY * (typical(sample) or typical(term.row_scales(unit))))


def gradient_of(problem: Problem, terms: list[TermAtFit]) -> Floats:
    """`linear + sum(M.T @ y)`: the gradient of the Lagrangian, and a subgradient of the loss."""
    parts = (each.term.adjoint(each.multipliers) for each in terms if each.multipliers.any())
    return sum(parts, problem.linear.copy())


def kink_radius_of(terms: list[TermAtFit]) -> Floats | float:
    """For each column, the half-width of the subdifferential around that gradient.

    It comes from the rows that a fit left out at their kink, as it does those of `norm1(x)`.
    """
    total: Floats | float = 0.0
    for each in terms:
        term = each.term
        is_loss = isinstance(term.function, PiecewiseLinear) and term.constraint_rows is None
        if is_loss and each.fitted is not ALL:
            radii = each.factor * term.function.weights / 2 * (each.u == 0)
            radii[each.fitted] = 0
            total = total + radii @ abs(term.matrix) if radii.any() else total
    return total


def smoothed_hessian(each: TermAtFit, gap: float) -> Hessian:
    """A term's Hessian in `u`, with any kinks smoothed to about this duality gap."""
    function = each.term.function
    u = each.u
    if isinstance(function, Cone):  # a multiplier over a distance, as a barrier's would be
        return Hessian(np.full(len(u), np.abs(each.multipliers).sum() / (np.abs(u).sum() + TINY)))
    if isinstance(function, PiecewiseLinear):
        curvatures = _barrier_curvatures(each, function, gap)
        if each.with_slacks is not None:
            curvatures = curvatures.copy()
            np.put(curvatures, *each.with_slacks)
        return Hessian(curvatures)
    if each.state is not None and each.state.curvatures is not None:  # a norm that is reweighted
        curvatures = np.zeros(len(u))
        curvatures[each.fitted] = each.state.curvatures
        return Hessian(curvatures)
    return function.hessian(u, each.factor)


def _barrier_curvatures(each: TermAtFit, function: PiecewiseLinear, gap: float) -> Floats:
    """`D` of `newton/system.py`: the central path's where that is known, and else an estimate.

    For a loss, that is `cap**2 / (8 mu)` at the kink and `mu / u**2` far from it. For a constraint
    it is `y**2 / mu`.
    """
    known = each.state and each.state.curvatures
    if known is not None and each.fitted is ALL:
        return known
    u = each.u
    mu = gap / len(u) + TINY
    cap = np.where(function.is_constraint, 0, each.factor * function.weights)
    D = cap**2 / mu / (8 + (cap * u / mu) ** 2)
    D[u == 0] *= each.fitted is ALL  # `kink_radius_of` stands for the kinks that were left out
    D = np.where(function.is_constraint, each.multipliers**2 / (SOFTNESS * gap + TINY), D)
    if known is not None:
        D[each.fitted] = known
    return D
