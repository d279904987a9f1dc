"""How far a bound may be below a point's value, with the gap still counting as closed.

That is `OPTIMAL` times the value, or times the magnitude of its terms if a constant makes the value
larger. A relative gap says nothing where the value is zero, so that case has a tolerance of its
own. A value is zero if every term vanishes, or if the terms cancel so far that the fit's
certificate cannot tell their sum from zero.

This tolerance is for the whole problem's gap; `optimality.py` judges that of a single fit.
"""

import numpy as np

from grasp_cvx._arrays import Floats, Mask
from grasp_cvx._fit.verify.sizes import (
    unfitted_magnitude,
    visible_parts,
    visible_values,
    without_outliers,
)
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._tolerances import CANCELED, OPTIMAL, ROUNDING, TARGET
from grasp_cvx._types import Fit

LEFT_OVER = 20 * TARGET  # of the smallest term: what a solver may leave of terms that cancel


def gap_tolerance(problem: Problem, fit: Fit, multipliers: list[Floats], is_other: Mask) -> float:
    """The tolerance at this fit. `is_other` marks the columns of the variables that are not sparse.

    An exact fit has no magnitude, so its tolerance is relative to the unfitted magnitude. Small
    terms alone do not make a fit exact, since the data may have a large offset. They must be
    rounding errors, or too small for the fit's certificate to tell from zero.
    """
    z = fit.coefficients
    value = abs(fit.value)
    arguments = problem.arguments(z)
    # Unlike in `sizes.py`, the linear part counts by its sum: entries that cancel in it, as those
    # of a long and a short position do, must not loosen a proof.
    magnitude = abs(float(problem.linear @ z))
    unfitted = unfitted_magnitude(problem, is_other)
    rounding = 0.0
    for term, u, y in zip(problem.terms, arguments, multipliers, strict=True):
        in_bound = float(np.abs(y) @ np.abs(term.offset))  # the size of `y @ c` in the bound
        rounding += ROUNDING * in_bound
        if term.is_objective:
            # Rows that vanish are left out, or all the others would be outliers beside them.
            values = visible_values(problem, term, z, u)
            magnitude += without_outliers(values if values.any() else term.function.values(u))
        else:
            unfitted += in_bound
    own_gap = abs(fit.loss - fit.bound)
    visible = visible_parts(problem, z, arguments)
    tolerance, noise = _at_exact_fit(problem, unfitted)
    if not visible and magnitude <= min(tolerance, noise + 2 * own_gap):
        is_zero = abs(problem.constant + fit.fixed_cost) <= ROUNDING * unfitted
    else:
        tolerance = LEFT_OVER * min(visible, default=magnitude)
        is_zero = value <= min(tolerance, 10 * ROUNDING * sum(visible) + rounding + 2 * own_gap)
        tolerance = tolerance if is_zero else OPTIMAL * magnitude + rounding
    return tolerance if is_zero else min(tolerance + OPTIMAL * fit.fixed_cost, OPTIMAL * value)


def _at_exact_fit(problem: Problem, unfitted: float) -> tuple[float, float]:
    """The tolerance at an exact fit, and the value that rounding in the residuals would leave.

    Residuals of relative size `CANCELED` leave that much of a piecewise-linear loss, and its square
    of a smooth one, which is flat at an exact fit. The tolerance is well above either. A loss that
    flattens out never reaches its infimum, and adds a share of what it could lose.
    """
    losses = (term for term in problem.terms if term.constraint_rows is None)
    is_linear = all(term.function.is_homogeneous for term in losses)
    tolerance, noise = (TARGET, CANCELED) if is_linear else (CANCELED, CANCELED**2)
    saturation = sum(term.saturation_range for term in problem.terms if term.is_objective)
    return tolerance * unfitted + TARGET * saturation, noise * unfitted
