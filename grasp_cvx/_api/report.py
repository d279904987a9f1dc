"""Turn the end of a search into a `Result`: write the point back, and explain."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np

from grasp_cvx._api.job import Attempt, Job
from grasp_cvx._api.verdict import NO_POINT_YET, STOPS, Verdict, judge, worst_violation
from grasp_cvx._fit.separation import keeps_falling
from grasp_cvx._model.read.source import Source
from grasp_cvx._search.methods.unlimited import look_for_infeasibility
from grasp_cvx._search.run import overtime
from grasp_cvx._tolerances import ROUNDING
from grasp_cvx._types import Fit, Outcome
from grasp_cvx._warnings import warn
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
MOSTLY_INACCURATE = (
    "Most restricted problems could not be solved accurately, so the support may be poor. "
    f"{OTHER_SOLVER}"
)


def check(job: Job, attempt: Attempt) -> None:
    """Raise an error if there is no result to give. It leaves the user's objects as they are."""
    _check_solvers(job, attempt)
    if attempt.point is not None:
        _check_rules(job, attempt, attempt.point)


def conclude(job: Job, attempt: Attempt) -> tuple[Result, list[str]]:
    """The result of a checked attempt, and its warnings. The user's objects get its point."""
    source, point = job.model.source, attempt.point
    if point is None:
        _look_for_reason(attempt)
        verdict = judge(job, attempt, -np.inf if attempt.ending == "unbounded" else np.inf)
        x, warnings = job.assign(None), [verdict.message]
    else:
        entries = job.assign(point)
        assert entries is not None
        x = job.view.values(entries).reshape(job.view.expression.shape)
        loss = source.sign * source.value(otherwise=source.sign * point.loss)
        verdict = judge(job, attempt, loss + job.selections.cost_of(entries))
        warnings = list(_doubts(job, attempt, point, verdict))
    result = Result(
        x=x,
        support=np.flatnonzero(() if x is None else x),
        value=source.sign * verdict.value,
        status=verdict.status,
        message=verdict.message,
        solver=", ".join(filter(None, [*job.fitter.backends.names, attempt.search.bound_solver])),
        iterations=len(attempt.history.records),
        history=tuple(attempt.history.records),
        bound=source.sign * verdict.bound,
        gap=verdict.gap,
    )
    return result, warnings


def _look_for_reason(attempt: Attempt) -> None:
    """Find out whether the constraints are to blame for the lack of a point, or the rules."""
    search = attempt.search
    if attempt.ending in ("converged", "max_iter") and search.unlimited_bound < np.inf:
        search.settings = replace(search.settings, max_iter=np.inf)
        with suppress(KeyboardInterrupt), overtime(search):
            look_for_infeasibility(search)


def unread(source: Source) -> Result:
    """The result of a call whose time ran out while its model was being read."""
    source.assign(None, None)
    warn(message := f"{STOPS['time_limit']} The model was still being read. {NO_POINT_YET}")
    worst = source.sign * np.inf
    return Result(
        None, np.zeros(0, np.intp), worst, "no_feasible_support", message, "", 0, (), -worst
    )


def _check_rules(job: Job, attempt: Attempt, point: Fit) -> None:
    x = job.model.entries(point.columns, point.coefficients)
    rule = job.selections.broken_by(x, attempt.sparsity)
    if rule:
        raise cp.SolverError(
            f"The search ended at a point that breaks {rule}. That is a fault in grasp_cvx: "
            "please report it with the model, and try another variant or solver meanwhile."
        )


def finish(job: Job, attempt: Attempt) -> Result:
    check(job, attempt)
    result, warnings = conclude(job, attempt)
    for message in warnings:
        warn(message)
    return result


def _doubts(job: Job, attempt: Attempt, point: Fit, verdict: Verdict) -> Iterator[str]:
    """What the user should know before trusting the point that the variables now hold."""
    outcomes = job.fitter.outcomes
    if verdict.status != "optimal" and attempt.ending in ("interrupted", "diverged"):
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
        yield f"The gap could not be closed, as some fits could not be certified. {OTHER_SOLVER}"
    miss = worst_violation(job, 100 * ROUNDING)
    if miss:
        yield f"The point {miss}: the constraint's numbers are too large for more. Rescale it."


def _check_solvers(job: Job, attempt: Attempt) -> None:
    """A solver that failed on every real support has not shown that zero is the best point."""
    best, rules = attempt.search.incumbent, attempt.search.rules
    if not job.fitter.outcomes[Outcome.FAILED] or attempt.ending not in ("converged", "max_iter"):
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
