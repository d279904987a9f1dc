"""The one judge of what a result claims.

The search works on a rewritten model, in floating point. So before any claim leaves, two statements
are checked in the user's own problem:

1. The value is CVXPY's value of the objective, and each constraint and each rule holds. A point
   that fails is not returned.
2. The gap is what the value and the bound say.

The status and the message follow from those, and from why the search ended.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from grasp_cvx._api.job import Attempt, Job
from grasp_cvx._api.no_point import what_is_in_the_way, why_infeasible, why_too_many, within
from grasp_cvx._api.user_problem import Violation
from grasp_cvx._search.state import Search
from grasp_cvx._tolerances import OPTIMAL
from grasp_cvx._types import Fit, Outcome
from grasp_cvx._work import Ending
from grasp_cvx.result import Result


class Claim(NamedTuple):
    status: str
    message: str


STOPS = {
    Ending.MAX_ITER: Claim("max_iter", "The search reached max_iter; raise it to go on."),
    Ending.TIME_LIMIT: Claim("time_limit", "The search reached time_limit; raise it to go on."),
    Ending.CALLBACK: Claim("stopped", "The search was stopped by the callback."),
    Ending.CTRL_C: Claim("stopped", "The search was interrupted by Ctrl-C before it was done."),
    Ending.DIVERGED: Claim(
        "stopped", "The iterates blew up. Give a smaller step, or none, to have one found."
    ),
}
PROVEN = Claim("optimal", "The value is proven to be within the gap of the best possible.")
NO_POINT_YET = "No feasible point was found yet."
DEFAULT_GAP = 1e-4  # within which mixed-integer solvers call a point optimal
MAY_EXIST = "A better point may exist"
OWN_RULES = {
    Ending.SOLVED: f"No method could narrow the gap any further. {MAY_EXIST}.",
    Ending.AGREED: "The search ended early, as {} restarts came back to this point. "
    f"{MAY_EXIST}, but is unlikely to; to be sure, ask for a gap.",
    Ending.STALLED: f"The search stopped improving. {MAY_EXIST}: raise effort, or ask for a gap.",
    Ending.SPENT: f"The search used up its budget. {MAY_EXIST}: raise effort, or ask for a gap.",
    Ending.SETTLED: f"The iterates settled. {MAY_EXIST}.",
    Ending.CYCLED: f"The iterates began to cycle. {MAY_EXIST}.",
}


class Verdict(NamedTuple):
    """The value and the bound are those of a minimisation."""

    status: str
    value: float
    bound: float
    gap: float
    message: str
    entries: np.ndarray | None = None  # of the point, flat, if there is one
    violation: Violation | None = None  # the worst that is left at it


def judge(job: Job, attempt: Attempt) -> Verdict:
    """Write the attempt's point into the user's objects, and check it there."""
    if attempt.point is None:
        verdict = _without_point(job, attempt)
    else:
        verdict = _at_point(job, attempt, attempt.point)
    if verdict.entries is None:
        job.assign(None)
    return verdict


def _at_point(job: Job, attempt: Attempt, point: Fit) -> Verdict:
    entries = job.assign(point)
    assert entries is not None
    keyword_cost = job.keyword_cost(entries)
    value = job.problem.loss(otherwise=point.value - keyword_cost) + keyword_cost
    violation = job.problem.worst_violation()
    if violation and violation.is_broken:
        return _rejected(attempt, str(violation))
    if rule := job.selections.broken_by(entries, attempt.sparsity):
        return _rejected(attempt, f"breaks {rule}")
    if not np.isfinite(value):
        return _rejected(attempt, "is outside the domain of the objective")
    bound = _bound_below(attempt.search, value)
    gap = _gap(attempt.search, value, bound)
    status, message = _claim(job, attempt, value, gap)
    return Verdict(status, value, bound, gap, message, entries, violation)


def _rejected(attempt: Attempt, fault: str) -> Verdict:
    message = (
        f"The best point that was found {fault} when CVXPY evaluates it, so it is not returned. "
        "Rescale the model or try another solver, and please report it to grasp_cvx."
    )
    bound = min(attempt.search.bound, attempt.search.value)
    return Verdict("no_feasible_support", np.inf, bound, np.inf, message)


def _bound_below(search: Search, value: float) -> float:
    """The search's bound, unless this value refutes it by more than a solver's error."""
    is_refuted = search.bound > value + max(search.tolerance, DEFAULT_GAP * abs(value))
    return min(search.sign_bound if is_refuted else search.bound, value)


def _gap(search: Search, value: float, bound: float) -> float:
    """`(value - bound) / abs(value)`, or 0 if that is within what a solver can reach.

    The search's tolerance may stand for more than `OPTIMAL` of the value only if that is zero.
    """
    distance = value - bound
    is_zero = abs(value) <= search.tolerance
    forgiven = search.tolerance if is_zero else min(search.tolerance, OPTIMAL * abs(value))
    if distance <= forgiven:
        return 0.0
    return distance / abs(value) if value else np.inf


def _without_point(job: Job, attempt: Attempt) -> Verdict:
    search = attempt.search
    if attempt.ending is Ending.UNBOUNDED:
        message = (
            f"The objective is unbounded {within(job, attempt)}. "
            "Add bounds, constraints or a penalty."
        )
        return Verdict("unbounded", -np.inf, -np.inf, np.inf, message)
    if search.unlimited_bound == np.inf:
        return Verdict("infeasible", np.inf, np.inf, np.inf, why_infeasible(job, attempt))
    return Verdict("no_feasible_support", np.inf, search.bound, np.inf, _why_no_point(job, attempt))


def _claim(job: Job, attempt: Attempt, value: float, gap: float) -> Claim:
    """The status and the message, for a point that has passed."""
    wanted = job.options.gap
    if wanted is not None and gap <= wanted:
        status, message = PROVEN
    elif attempt.ending in STOPS:
        status, message = STOPS[attempt.ending]
    elif gap == 0:
        status, message = "converged", _why_best(attempt, value)
    else:
        status, message = "converged", _why_ended(job, attempt)
    message += _which_iterate(job, attempt)
    failures = job.fitter.outcomes[Outcome.FAILED]
    if failures:
        message += f" {failures} restricted problems could not be solved and were skipped."
    return Claim(status, message)


def cvxpy_status(result: Result, gap: float | None) -> str:
    """The same verdict in CVXPY's words, for a problem that holds its own counts."""
    if result.status == "unbounded":
        return cp.UNBOUNDED
    if result.x is None:
        return cp.INFEASIBLE if result.bound == result.value else cp.INFEASIBLE_INACCURATE
    if result.gap <= (DEFAULT_GAP if gap is None else gap):
        return cp.OPTIMAL
    return cp.OPTIMAL_INACCURATE if result.status == "converged" else cp.USER_LIMIT


def _why_best(attempt: Attempt, value: float) -> str:
    """The message for a bound that has met the value."""
    search = attempt.search
    if search.is_feasibility_problem:
        return "The point is feasible, and there is no objective to improve."
    if search.rules.leave_no_choice(prefers_fewer=False):
        return "The rules leave no support to choose, so this is one convex fit."
    if value - max(search.unlimited_bound, search.sign_bound) <= search.tolerance:
        return "No limit binds: without any, the value would be no better."
    return "The value is proven to be the best possible."


def _why_ended(job: Job, attempt: Attempt) -> str:
    """The message for a gap that is still open."""
    search = attempt.search
    if search.is_exhausted:
        return "Every allowed support was fitted or ruled out, but not all fits could be certified."
    if search.has_only_fixed_costs:
        ending = "The search found no point with fewer nonzeros. "
        ending += "To prove that there is none, ask for gap=0."
    elif job.options.variant == "forward" and attempt.ending is Ending.SETTLED:
        ending = f"Forward selection had no room or no gain left. {MAY_EXIST}."
    else:
        ending = OWN_RULES[attempt.ending].format(search.agreeing_restarts)
    if attempt.unfinished:
        names = " and ".join(dict.fromkeys(attempt.unfinished))
        ending += f" The budget could not pay for all of {names}, so its guarantee may not hold."
    return ending


def _which_iterate(job: Job, attempt: Attempt) -> str:
    """Say if the point is not the variant's last iterate. Pruning may raise the loss."""
    search, point = attempt.search, attempt.point
    if attempt.has_fallen_back:
        return " The variant found no feasible point, so this one is from the default search."
    if job.options.variant in ("refined", "forward") or search.has_only_fixed_costs:
        return ""
    assert point is not None
    losses = [job.model.source.sign * record.value for record in attempt.history.records]
    tie = search.tolerance + point.error
    if not losses or losses[-1] <= point.value + tie:
        return ""
    if min(losses) > point.value + tie:
        return " The loss rose from the start, so that is returned, and none of the iterates."
    best = np.argmin(losses) + 1
    return f" The loss rose, so an earlier iterate is returned: {best} of {len(losses)}."


def _why_no_point(job: Job, attempt: Attempt) -> str:
    search = attempt.search
    if search.rules.sparsity < 0:
        return why_too_many(job, attempt)
    if attempt.ending.is_interruption:
        return f"{STOPS[attempt.ending].message} {NO_POINT_YET}"
    if search.incumbent is None and search.bound < np.inf:
        return f"The budget ran out within the first fit. {NO_POINT_YET} Raise effort."
    message = what_is_in_the_way(job, attempt)
    return f"{message} {STOPS[attempt.ending].message}" if attempt.ending in STOPS else message
