"""Detect a loss whose infimum is not attained, as in logistic regression on separable classes."""

import numpy as np

from grasp_cvx._arrays import Floats
from grasp_cvx._fit.fitter import Fitter
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.model import Model
from grasp_cvx._tolerances import FAR
from grasp_cvx._types import Fit, Outcome


def keeps_falling(fitter: Fitter, fit: Fit) -> bool:
    """Whether the loss is no higher far out along the point, or along its largest entry.

    That alone also holds along a column with no effect. So the ray must move a term that flattens
    out, or be one along which the fit has already run away.
    """
    model, is_inaccurate = fitter.model, fit.outcome is Outcome.INACCURATE
    if not model.can_saturate and not is_inaccurate:
        return False
    unit, terms = model.problem.unit[fit.columns], fitter.problem_of(fit).terms
    for ray in _rays(model, fit):
        far = fitter.evaluate(fit.columns, fit.coefficients + FAR * ray)
        has_run_away = is_inaccurate and bool(np.any(np.abs(ray) > FAR * unit))
        is_moved = any(_moves(term, far.coefficients - fit.coefficients) for term in terms)
        if far.value <= fit.loss + fit.error and (is_moved or has_run_away):
            return True
    return False


def _rays(model: Model, fit: Fit) -> tuple[Floats, Floats]:
    values = np.where(model.is_auxiliary[fit.columns], 0.0, fit.coefficients)
    sizes = np.abs(values) * model.inverse_unit[fit.columns]
    return values, values * (sizes == sizes.max(initial=0))


def _moves(term: Term, dz: Floats) -> bool:
    """Whether this is a term of the objective that flattens out, and `dz` takes it a long way."""
    scale = term.function.natural_scale
    return term.is_objective and scale > 0 and np.abs(term.matrix @ dz).max() > scale
