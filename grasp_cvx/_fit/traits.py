"""Sum up what kind of model this is, for the search."""

import numpy as np

from grasp_cvx._fit.relaxed.linear_program import (
    is_linear,
    is_nearly_linear,
)
from grasp_cvx._fit.relaxed.program import is_quick_program
from grasp_cvx._model.form.stand_in import has_kinks
from grasp_cvx._model.functions.piecewise import Equalities
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._model.model import Model
from grasp_cvx._types import Traits

DENSE = 0.2  # of the entries; a network or a cover has far fewer


def traits_of(model: Model, has_logic: bool) -> Traits:
    problem = model.problem
    functions = [term.function for term in problem.terms]
    losses = [term.function for term in problem.terms if term.is_objective]
    has_exact_norms = all(term.has_exact_norms for term in problem.terms)
    is_quadratic = model.is_convex and all(isinstance(f, Squares | Equalities) for f in functions)
    has_quadratic_loss = bool(losses) and all(isinstance(f, Squares) for f in losses)
    has_bounds = np.isfinite(problem.lower).any() or np.isfinite(problem.upper).any()
    is_constrained = model.has_constraints or model.has_domains or has_bounds
    shape = min((form.own_shape for form in model.forms), key=lambda shape: shape.entries)
    return Traits(
        first_other=model.sparse,
        sign_bound=model.sign_bound,
        has_objective=model.has_objective,
        is_convex=model.is_convex,
        is_dense=shape.entries > DENSE * shape.rows * shape.width,
        is_smooth_and_unconstrained=model.is_smooth and not is_constrained,
        has_logic=has_logic,
        is_for_highs=is_linear(problem) or (has_logic and is_nearly_linear(problem)),
        has_exact_norms=has_exact_norms,
        has_quadratic_loss=has_quadratic_loss and has_exact_norms,
        is_quadratic=is_quadratic and has_exact_norms,
        is_small_quadratic_program=is_quick_program(problem),
        has_kinks=has_kinks(problem, model.maxima) and model.is_convex and not model.has_domains,
        has_maxima=bool(model.maxima),
        has_slacks=bool(model.slacks),
        has_domains=model.has_domains,
    )
