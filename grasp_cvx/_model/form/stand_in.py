"""A smooth stand-in for an objective with kinks: the same rows in a sum of squares.

Let `v` be a term's rows times their weights, and `s` the mean of `abs(v)` at a good point. Then

    sum(abs(v))                  becomes    sum(v**2) / (2 * s),
    norm(v)                      becomes    sum(v**2) / (2 * norm(v) at that point),
    t, where each v[i] <= t      becomes    mean(v) + mean((v - t) ** 2) / (2 * s).

A hinge or a quantile loss is an absolute value plus a linear part, which stays. The last line makes
least squares of `max(abs(r))`, a variance of `max(r) - min(r)`, and a mean and a variance of
`max(r)`. All other constraints, and all bounds, stay as they are.
"""

from dataclasses import replace

import numpy as np

from grasp_cvx._arrays import ALL, Floats, Mask, generic_vector, without_noise
from grasp_cvx._model.form.maxima import Maximum
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.piecewise import PiecewiseLinear
from grasp_cvx._model.functions.segmented import PNorms
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._tolerances import CANCELED

KINKED = PiecewiseLinear | PNorms


def has_kinks(problem: Problem, maxima: list[Maximum]) -> bool:
    losses = (term.function for term in problem.terms if term.is_objective)
    return bool(maxima) or any(isinstance(function, KINKED) for function in losses)


def stand_in(problem: Problem, maxima: list[Maximum], z: Floats) -> Problem:
    """Write the stand-in, in the same columns. `z` is the good point."""
    weights = [np.array(term.function.weights) for term in problem.terms]
    linear = problem.linear
    for term in problem.terms:
        if term.is_objective and isinstance(f := term.function, PiecewiseLinear):
            weights[term.number] /= 2
            mean_slopes = np.where(f.is_constraint, 0, f.left_slope + f.weights / 2)
            linear = linear + term.adjoint(mean_slopes)
    for maximum in maxima:
        term = problem.terms[maximum.term]
        slopes = np.zeros(len(term.offset))
        slopes[maximum.rows] = maximum.weights / len(maximum.rows)
        weights[term.number][maximum.rows] = slopes[maximum.rows]
        rounding = CANCELED * np.abs(term.adjoint(slopes * generic_vector(len(slopes))))
        linear = without_noise(linear + term.adjoint(slopes), rounding)

    losses, constraints = [], []
    for term, u in zip(problem.terms, problem.arguments(z), strict=True):
        own = weights[term.number]
        if term.outer_rows is not None:  # an inner term follows its outer row into the objective
            own = own * weights[0][term.outer_rows]
        is_loss = np.isfinite(own)
        if is_loss.any():
            losses.append(_smoothed(_rows(term, is_loss), own[is_loss], u[is_loss]))
        if not is_loss.all():
            constraints.append(_renumbered(_rows(term, ~is_loss), np.isinf(weights[0])))
    terms = (replace(term, number=n, rows=ALL) for n, term in enumerate(constraints + losses))
    return replace(problem, terms=tuple(terms), linear=linear)


def _rows(term: Term, mask: Mask) -> Term:
    return term if mask.all() else term.take(np.flatnonzero(mask))


def _smoothed(term: Term, weights: Floats, u: Floats) -> Term:
    """Make it a smooth term of the objective, with these weights."""
    function = replace(term.function, weights=weights)
    if isinstance(function, KINKED):
        sizes = weights * np.abs(u)
        if not isinstance(function, PiecewiseLinear):
            sizes = function.segment_sums(function.values(u))
        function = Squares(weights**2 / (2 * (sizes.mean() or 1.0)))
    return replace(term, function=function, outer_rows=None)


def _renumbered(term: Term, outer_row_stays: Mask) -> Term:
    if term.outer_rows is None:
        return term
    return replace(term, outer_rows=(outer_row_stays.cumsum() - 1)[term.outer_rows])
