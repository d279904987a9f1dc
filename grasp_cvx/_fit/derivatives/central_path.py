"""Smooth a fit's kinks and constraints, by moving it back along the central path.

A kink has no curvature, and a constraint has either none or an infinite one, so the Hessian at a
minimum predicts nothing. On the central path a barrier has smoothed them, and the Hessian `D` of
`newton/system.py` predicts the effect of a swap far better.
"""

from dataclasses import replace

import numpy as np

from grasp_cvx._arrays import Indices
from grasp_cvx._fit.derivatives.terms import PrimalDual, TermState
from grasp_cvx._fit.newton import backend as newton_backend
from grasp_cvx._fit.newton.form import NewtonForm
from grasp_cvx._fit.newton.interior import InteriorPoint
from grasp_cvx._fit.restriction import Restriction
from grasp_cvx._fit.work import step_work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.functions.piecewise import PiecewiseLinear
from grasp_cvx._types import Box, Fit
from grasp_cvx._work import Work

LEAST_STEPS, MOST_CENTERING_STEPS = 3, 9
CENTERED = 0.02  # of the first residuals: a smoothed fit needs to be no closer
STEP_WORK = 0.8  # of a predictor-corrector step, as this one solves for one direction


def on_central_path(fit: Fit, own: Indices, smoothing: float, work: Work) -> Fit | None:
    """The fit on the columns `own`, at a duality gap of `smoothing` times the objective's scale.

    None if the objective needs no smoothing, or the built-in backend cannot do it.
    """
    whole, box = fit.primal_dual.whole, fit.primal_dual.box
    if not len(own) or not _needs_smoothing(whole):
        return None
    where = fit.columns.searchsorted(own)
    problem = Restriction(own, box and Box(box.lower[where], box.upper[where])).of(whole)
    if not newton_backend.suits(problem) or not len((form := NewtonForm(problem)).c):
        return None
    start = fit.coefficients[where].clip(problem.lower, problem.upper)
    method = InteriorPoint(form, start, smoothing)
    for steps in range(1, MOST_CENTERING_STEPS + 1):
        work.add(STEP_WORK * step_work(problem))
        method.center(smoothing * method.scale / method.pair_count)
        if steps >= LEAST_STEPS and method.infeasibility < CENTERED:
            break
    primal_dual = _primal_dual(whole, method)
    if primal_dual is None:
        return None
    return replace(fit, columns=own, coefficients=method.point.z, primal_dual=primal_dual)


def _needs_smoothing(whole: Problem) -> bool:
    """Whether the objective has kinks, or is linear under linear constraints."""
    objective = [term for term in whole.terms if term.is_objective]
    has_kinks = any(isinstance(term.function, PiecewiseLinear) for term in objective)
    return has_kinks or not (objective or whole.is_composite)


def _primal_dual(whole: Problem, method: InteriorPoint) -> PrimalDual | None:
    """The method's point, term by term, with its curvatures. None if it has overflowed."""
    form, point = method.form, method.point
    D, _ = method.composite.curvatures(point)
    if not np.isfinite(D).all() or not np.isfinite(point.z).all():
        return None
    states, end, inside = {}, 0, {each.term: each.u for each in point.smooth}
    for term, y in zip(form.problem.terms, method.raw_solution().multipliers, strict=True):
        state = TermState(term.rows, inside.get(term, term.matrix @ point.z + term.offset), y)
        if isinstance(term.function, PiecewiseLinear):
            rows = slice(end, end := end + len(y))
            state = state._replace(curvatures=D[rows])
        states[term.number] = state
    bounds, y = form.M[end:], point.multipliers(form)
    return PrimalDual(whole, states, None, method.scale, (y[end:] @ bounds, D[end:] @ bounds**2))
