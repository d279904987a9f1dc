"""Read a call's model, with any counts and booleans in it, as a `Job`."""

import time
from typing import Any

import cvxpy as cp

from grasp_cvx._api import arguments
from grasp_cvx._api.arguments import Options
from grasp_cvx._api.job import Job, source_of
from grasp_cvx._api.rule_keywords import selections_of
from grasp_cvx._api.user_problem import UserProblem
from grasp_cvx._counts.booleans import has_booleans
from grasp_cvx._counts.columns import is_indicator
from grasp_cvx._counts.kept import kept_lowering
from grasp_cvx._counts.lowering import Lowering
from grasp_cvx._counts.selections import Selections
from grasp_cvx._cvxpy import variables_in, walk
from grasp_cvx._deadline import GRACE, OutOfTime, until
from grasp_cvx._fit.conic.solvers import COMPILING
from grasp_cvx._model.read.checks import check_variable
from grasp_cvx._model.read.source import Source


def begin(
    objective: Any,
    variable: Any,
    constraints: Any,
    keywords: tuple[Any, ...] | None,
    start: Any,
    options: Options,
) -> Job | UserProblem:
    """`keywords` are `groups`, `keep`, `limits`, `min_nonzero` and any `nonzero_cost`.

    They are None if there is no `sparsity` either, and all the rules are in the problem.
    If the time runs out before the model is read, only the user's problem comes back.
    """
    began = time.perf_counter()
    problem = UserProblem(*arguments.problem(objective, constraints))
    indicators = list(filter(is_indicator, walk([problem.objective, *problem.constraints])))
    options = options.for_problem(any(map(has_booleans, indicators)))
    try:
        with until(began + GRACE + options.seconds):
            if not indicators:
                source, selections = _read_without_counts(problem, variable, keywords)
                return Job(problem, source, selections, start, options, began)
            with COMPILING:
                lowering = _lowering(objective, problem, variable, keywords)
                sparse = lowering.layout.expression
                source = Source(lowering.objective, lowering.constraints, sparse)
            return Job(problem, source, lowering.selections, start, options, began, lowering)
    except OutOfTime:
        return problem


def _read_without_counts(
    problem: UserProblem, variable: Any, keywords: tuple[Any, ...] | None
) -> tuple[Source, Selections]:
    if keywords is None:
        for each in variables_in([problem.objective, *problem.constraints]):
            check_variable(each)  # it may be meant for a boolean
        raise TypeError(
            "Give a sparsity, such as sparsity=5, or write count_nonzero(x) <= 5 among the "
            "constraints. It may be None only beside limits or min_nonzero, or with nonzero_cost."
        )
    source = source_of(problem.objective, variable, problem.constraints)
    return source, selections_of(source.variable, *keywords)


def _lowering(
    given: Any, problem: UserProblem, variable: Any, keywords: tuple[Any, ...] | None
) -> Lowering:
    """`given` is the call's first argument. Keywords refer to `variable`, as without counts."""
    objective, constraints = problem.objective, problem.constraints
    if keywords is None and variable is None:
        is_whole = isinstance(given, cp.Problem) and len(given.constraints) == len(constraints)
        return kept_lowering(given) if is_whole else Lowering(objective, constraints, None)
    sparse = arguments.sparse_variable(variable, [objective, *constraints])
    selections = selections_of(sparse, *(keywords or (None, True)))
    return Lowering(objective, constraints, (sparse, selections))
