"""Smooth a fit's kinks as reweighted least squares does, which needs no solve.

With `v = weight * u / 2` and `r = sqrt(v**2 + mu**2)` at the fit,
`abs(v)` becomes `v**2 / (2 * r)`.
"""

from dataclasses import replace

import numpy as np

from grasp_cvx._arrays import Floats, Mask, ratio
from grasp_cvx._fit.derivatives.terms import SOFTNESS
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.functions.base import Function
from grasp_cvx._model.functions.piecewise import Equalities, PiecewiseLinear
from grasp_cvx._model.functions.segmented import Norms
from grasp_cvx._tolerances import TINY
from grasp_cvx._types import Fit

WIDTH = 0.4  # of the mean distance from a kink: `mu`, at a smoothing of one


def reweighted(fit: Fit, whole: Problem, smoothing: float) -> Fit:
    """The fit with the slopes and curvatures of that model of `whole`."""
    states = dict(fit.primal_dual.states)
    gap = smoothing * fit.primal_dual.magnitude
    for term in whole.terms:
        if (state := states.get(term.number)) is None or isinstance(term.function, Equalities):
            continue
        f = term.function if isinstance(state.rows, slice) else term.function.take(state.rows)
        outer = term.outer_rows
        factor = 1.0 if outer is None else states[0].multipliers[outer[state.rows]]
        if not isinstance(f, PiecewiseLinear | Norms):
            states[term.number] = state._replace(multipliers=factor * f.gradient(state.u))
            continue
        is_loss = np.isfinite(f.weights)
        slopes, curvatures = _majorized(f, is_loss, state.u, smoothing)
        slopes, curvatures = factor * slopes, factor * curvatures
        if term.constraint_rows is not None:
            slopes = np.where(is_loss, slopes, state.multipliers)
            curvatures = np.where(is_loss, curvatures, slopes**2 / (SOFTNESS * gap + TINY))
        states[term.number] = state._replace(multipliers=slopes, curvatures=curvatures)
    return replace(fit, primal_dual=fit.primal_dual._replace(whole=whole, states=states))


def _majorized(f: Function, is_loss: Mask, u: Floats, smoothing: float) -> tuple[Floats, Floats]:
    weights = f.weights
    tilt = 0 * u
    if isinstance(f, PiecewiseLinear):
        weights = np.where(is_loss, f.weights / 2, 0)
        tilt = f.left_slope + weights
    sizes = weights * np.sqrt(f.segment_sums(u * u))
    mu = smoothing * WIDTH * sizes.sum() / max(np.count_nonzero(sizes), 1)
    curvatures = ratio(weights**2, np.sqrt(sizes * sizes + mu * mu))
    return tilt + curvatures * u, curvatures
