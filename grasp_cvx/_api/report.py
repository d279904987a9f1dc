"""Turn the end of a search into a `Result`: write the point back, and explain."""

from collections.abc import Iterator
from contextlib import suppress

import cvxpy as cp
import numpy as np

from grasp_cvx._api.job import Attempt, Job
from grasp_cvx._api.user_problem import UserProblem
from grasp_cvx._api.verdict import NO_POINT_YET, STOPS, Verdict, judge
from grasp_cvx._fit.separation import keeps_falling
from grasp_cvx._search.run import overtime
from grasp_cvx._types import Fit, Outcome
from grasp_cvx._values import values_in
from grasp_cvx._warnings import warn
from grasp_cvx._work import Ending
from grasp_cvx.result import Result

SEPARABLE = (
    "The loss keeps falling as the coefficients grow, as it does when the classes are separable, "
    "so their size means nothing. Add a ridge term, such as 1e-3 * cp.sum_squares(x)."
)
OTHER_SOLVER = "Try another solver or other solver_options."
INACCURATE = (
    "The fit on the returned support stayed inaccurate: the point is feasible, but is not "
    f"certified to be the best on it. {OTHER_SOLVER}"
)
UNCLOSED = (
    "The gap could not be closed, as some fits could not be certified, or large terms of the "
    f"objective cancel. {OTHER_SOLVER}"
)
MOSTLY_INACCURATE = (
    "Most restricted problems could not be solved accurately, so the support may be poor. "
    f"{OTHER_SOLVER}"
)


def finish(job: Job, *attempts: Attempt) -> tuple[Result, ...]:
    """Write the results, and warn once for each status. The variables hold the last point."""
    for attempt in attempts:  # all, before any is written into the user's variables
        check(job, attempt)
    concluded = [_conclude(job, attempt) for attempt in attempts]
    warnings = {result.status: messages for result, messages in concluded if messages}
    for message in dict.fromkeys(m for messages in warnings.values() for m in messages):
        warn(message)
    return tuple(result for result, _ in concluded)


def _conclude(job: Job, attempt: Attempt) -> tuple[Result, list[str]]:
    """The result of a checked attempt, and its warnings. The user's objects get its point."""
    point = attempt.point
    verdict = judge(job, attempt)
    if point is None or verdict.entries is None:
        x, warnings = None, [verdict.message]
    else:
        x = job.view.values(verdict.entries).reshape(job.view.expression.shape)
        warnings = list(_doubts(job, attempt, point, verdict))
    result = Result(
        x=x,
        support=np.flatnonzero(() if x is None else x),
        value=job.problem.sign * verdict.value,
        status=verdict.status,
        message=verdict.message,
        solver=", ".join(filter(None, [*job.fitter.backends.names, attempt.search.bound_solver])),
        iterations=len(attempt.history.records),
        history=tuple(attempt.history.records),
        bound=job.problem.sign * verdict.bound,
        gap=verdict.gap,
        _values=values_in([job.problem.objective, *job.problem.constraints]),
    )
    return result, warnings


def unread(problem: UserProblem) -> Result:
    """The result of a call whose time ran out while its model was being read."""
    problem.clear()
    warn(
        message
        := f"{STOPS[Ending.TIME_LIMIT].message} The model was still being read. {NO_POINT_YET}"
    )
    worst = problem.sign * np.inf
    return Result(
        None, np.zeros(0, np.intp), worst, "no_feasible_support", message, "", 0, (), -worst
    )


def _doubts(job: Job, attempt: Attempt, point: Fit, verdict: Verdict) -> Iterator[str]:
    """What the user should know before trusting the point that the variables now hold."""
    outcomes = job.fitter.outcomes
    if verdict.status != "optimal" and attempt.ending in (Ending.CTRL_C, Ending.DIVERGED):
        yield verdict.message
    is_separable = False
    with suppress(KeyboardInterrupt), overtime(attempt.search):
        is_separable = keeps_falling(job.fitter, point)
    if is_separable:
        yield SEPARABLE
    elif verdict.status == "optimal" or verdict.gap == 0:
        pass  # the proof stands, whatever fits failed on the way
    elif point.outcome is Outcome.INACCURATE:
        yield INACCURATE
    elif outcomes[Outcome.FAILED] + outcomes[Outcome.INACCURATE] > outcomes.total() / 2:
        yield MOSTLY_INACCURATE
    elif job.options.gap is not None and verdict.status == "converged":
        yield UNCLOSED
    miss = verdict.violation
    if miss and miss.is_noticeable:
        yield f"The point {miss}: the constraint's numbers are too large for more. Rescale it."


def check(job: Job, attempt: Attempt) -> None:
    """Raise an error if there is no result to give. It leaves the user's objects as they are.

    A solver that failed on every real support has not shown that zero is the best point.
    """
    best, rules = attempt.search.incumbent, attempt.search.rules
    has_tried = attempt.ending.is_converged or attempt.ending is Ending.MAX_ITER
    if not (has_tried and job.fitter.outcomes[Outcome.FAILED]):
        return
    # With nothing to choose, one fit is the whole answer; else any but the empty one will do.
    least = rules.sparsity if rules.leave_no_choice(attempt.search.is_feasibility_problem) else 1
    fits = job.cache.fits.items()
    if best is not None and not any(
        fit.usable for (support, _), fit in fits if len(support) >= least
    ):
        raise cp.SolverError(
            f"The restricted problems could not be solved: {job.fitter.backends.complaint}. "
            f"{OTHER_SOLVER}"
        )
