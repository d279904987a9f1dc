"""Each term of the model at a fit: its argument, its slopes and its curvature, row by row."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import ALL, Floats, Indices, Rows, typical
from grasp_cvx._fit.verify.optimality import Verified
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.base import Hessian
from grasp_cvx._model.functions.cones import Cone
from grasp_cvx._model.functions.piecewise import PiecewiseLinear
from grasp_cvx._model.functions.segmented import Norms
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._search.protocol import Box, Fit
from grasp_cvx._tolerances import TINY

GIVE = 3e-3  # of the smoothing: how soft a tight constraint is made, beside a smooth loss
OFF_EDGE = 0.1  # of a typical row: where the slope of a row on its domain's edge is taken


class State(NamedTuple):
    """One term at a fit, on the rows that the fit had."""

    rows: Rows
    u: Floats
    multipliers: Floats
    bend: Floats | None = None  # of smoothed kinks ...
    tilt: Floats | None = None  # ... and how their owners move with them


class PrimalDual(NamedTuple):
    goal: Problem  # whose objective the fit's loss is
    states: dict[int, State]  # by the term's number
    box: Box | None
    magnitude: float = 0.0
    bounds: tuple[Floats, Floats] | None = None  # the force and the stiffness of smoothed bounds


def primal_dual_of(
    goal: Problem, problem: Problem, verified: Verified, box: Box | None
) -> PrimalDual:
    each = zip(problem.terms, verified.arguments, verified.multipliers, strict=True)
    states: dict[int, State] = {}
    for term, u, multipliers in each:
        state = State(term.rows, u, multipliers)
        if term.number in states and term.number >= 0:  # the term was split in two
            pairs = zip(states[term.number][:3], state[:3], strict=True)
            state = State(*(np.concatenate(pair) for pair in pairs))  # type: ignore[arg-type]
        states[term.number] = state
    return PrimalDual(goal, states, box, verified.magnitude + verified.error)


@dataclass
class TermAtFit:
    """One term at a fit, on all the rows of some view of the model."""

    term: Term
    u: Floats
    multipliers: Floats
    factor: Floats | float
    live: Rows  # where the fit's rows are
    state: State | None


def terms_at(fit: Fit, view: Problem, pool: Indices | None = None) -> list[TermAtFit]:
    """Each term of the model, or of its restriction to `pool`, at the fit."""
    terms: list[TermAtFit] = []
    for term in view.terms:
        function, state = term.function, fit.primal_dual.states.get(term.number)
        factor = 1.0 if term.outer_rows is None else terms[0].multipliers[term.outer_rows]
        if state is not None and isinstance(state.rows, slice):
            count = len(term.offset)  # a relaxation may have added rows
            terms.append(
                TermAtFit(term, state.u[:count], state.multipliers[:count], factor, ALL, state)
            )
            continue
        u, live = term.offset.copy(), np.zeros(0, np.intp)
        if state is not None:
            live = (
                state.rows if isinstance(term.rows, slice) else term.rows.searchsorted(state.rows)
            )
        elif term.is_objective and isinstance(
            function, Squares
        ):  # it may have been merged with others
            own = fit.columns if pool is None else pool.searchsorted(fit.columns)
            u += term.columns(own) @ fit.coefficients
        if (
            function.interior_direction is not None
        ):  # the slope at the edge says nothing of a real step
            size = typical(u if state is None else state.u) or typical(term.row_scales(view.unit))
            u = np.maximum(u, OFF_EDGE * size)
        if state is not None:
            u[live] = state.u
        multipliers = factor * function.gradient(u)
        if state is not None:
            multipliers[live] = state.multipliers
        terms.append(TermAtFit(term, u, multipliers, factor, live, state))
    return terms


def gradient_of(view: Problem, terms: list[TermAtFit]) -> Floats:
    return sum(
        (x.term.adjoint(x.multipliers) for x in terms if x.multipliers.any()), view.linear.copy()
    )


def kink_radius_of(terms: list[TermAtFit]) -> Floats | float:
    """From the rows that a fit left out at their kink, as it does those of `norm1(x)`."""
    total: Floats | float = 0.0
    for x in terms:
        if (
            isinstance(x.term.function, PiecewiseLinear)
            and x.term.hard is None
            and x.live is not ALL
        ):
            halves = x.factor * x.term.function.weights / 2 * (x.u == 0)
            halves[x.live] = 0
            total = total + halves @ abs(x.term.matrix)
    return total


def smoothed_hessian(local: TermAtFit, level: float) -> Hessian:
    """A term's curvature, with any kinks smoothed to a duality gap of about `level`."""
    function, u, state = local.term.function, local.u, local.state
    if isinstance(function, Cone):
        return Hessian(np.full(len(u), np.abs(local.multipliers).sum() / (np.abs(u).sum() + TINY)))
    if not isinstance(function, PiecewiseLinear):
        own = function.hessian(u, local.factor)
        return Hessian(own.diagonal) if isinstance(function, Norms) else own
    if state is not None and state.bend is not None and local.live is ALL:
        return Hessian(state.bend)
    mu, cap = level / len(u) + TINY, np.where(function.is_hard, 0, local.factor * function.weights)
    bend = cap**2 / mu / (8 + (cap * u / mu) ** 2)
    bend[u == 0] *= local.live is ALL  # friction stands for those
    bend = np.where(function.is_hard, local.multipliers**2 / (GIVE * level + TINY), bend)
    if state is not None and state.bend is not None:
        bend[local.live] = state.bend
    return Hessian(bend)


def with_inner_terms(terms: list[TermAtFit]) -> Term:
    """The first term, with the derivatives of what it owns added to its matrix."""
    first = terms[0].term
    matrix = first.adjoint(np.eye(len(first.offset))).T.copy()
    for x in terms:
        if x.term.outer_rows is not None:
            tilt = x.term.function.gradient(x.u)
            if x.state is not None and x.state.tilt is not None:
                tilt[x.live] = x.state.tilt
            spread = sp.csr_array(
                (tilt, x.term.outer_rows, np.arange(len(tilt) + 1)), (len(tilt), len(matrix))
            )
            matrix += x.term.adjoint(spread if len(matrix) > 50 else spread.toarray()).T
    return replace(first, matrix=matrix)
