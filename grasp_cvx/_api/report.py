"""Turn the end of a search into a `Result`: write the point back, and explain."""

from collections.abc import Iterator
from contextlib import suppress

import cvxpy as cp
import numpy as np

from grasp_cvx._api.job import INTERRUPTED, Attempt, Job
from grasp_cvx._fit.separation import keeps_falling
from grasp_cvx._model.read.advice import brief
from grasp_cvx._model.read.source import Source
from grasp_cvx._search.protocol import Fit, Outcome
from grasp_cvx._search.relaxations.general import is_infeasible
from grasp_cvx._search.state import Finding
from grasp_cvx._tolerances import PROMISED, ROUNDING
from grasp_cvx._warnings import warn
from grasp_cvx.result import Result

MESSAGES = {
    "optimal": "The value is proven to be within the gap of the best possible.",
    "max_iter": "The search reached max_iter; raise it to go on.",
    "time_limit": "The search reached time_limit; raise it to go on.",
    "stopped": "The search was stopped by the callback.",
    "interrupted": "The search was interrupted by Ctrl-C before it was done.",
    "diverged": "The iterates blew up. Give a smaller step, or none, to have one found.",
}
FINDINGS = {
    Finding.NO_CHOICE: "The rules leave no support to choose, so this is one convex fit.",
    Finding.UNLIMITED: "No limit binds: without any, the value would be no better.",
    Finding.ENUMERATED: "Every allowed support was fitted, and this is the best.",
    Finding.TRIED_ALL: "Every allowed support was tried, but not all fits could be certified.",
}
ENDINGS = {  # by variant, where nothing was established
    "refined": "The search used up its budget. A better point may exist: raise effort, or ask for "
    "a gap.",
    "forward": "Forward selection had no room or no gain left. A better point may exist.",
}
SETTLED = "The iterates settled. A better point may exist."
CYCLED = "The iterates began to cycle. A better point may exist."
PUBLIC_STATUS = {"interrupted": "stopped", "diverged": "stopped"}
SEPARABLE = (
    "The loss keeps falling as the coefficients grow, as it does when the classes are separable, "
    "so their size means nothing. Add a ridge term, such as 1e-3 * cp.sum_squares(x)."
)
NO_POINT_YET = "No feasible point was found yet."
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
    bound = attempt.search.bound
    if point is None:
        status, message = _why_no_point(job, attempt)
        source.assign(None, None)
        x, value = None, source.sign * (-np.inf if status == "unbounded" else np.inf)
        gap, warnings = np.inf, [message]
    else:
        job.fitter.assign(point)
        x, value = np.array(source.variable.value), source.value(otherwise=source.sign * point.loss)
        value += source.sign * job.selections.cost_of(x.ravel())
        if attempt.least_size is not None:
            value, bound = float(job.size(point)), attempt.least_size
        gap = _settle_gap(job, attempt, source.sign * value, bound)
        status = PUBLIC_STATUS.get(attempt.status, attempt.status)
        message = _message(job, attempt) + _which_iterate(job, attempt, point)
        if failures := job.fitter.outcomes[Outcome.FAILED]:
            message += f" {failures} restricted problems could not be solved and were skipped."
        warnings = list(_doubts(job, attempt, point, message))
    result = Result(
        x=x,
        support=np.flatnonzero(() if x is None else x),
        value=value,
        status=status,
        message=message,
        solver=", ".join(job.fitter.backends.names),
        iterations=len(attempt.history.records),
        history=tuple(attempt.history.records),
        bound=source.sign * min(bound, source.sign * value),
        gap=gap,
    )
    return result, warnings


def unread(source: Source) -> Result:
    """The result of a call whose time ran out while its model was being read."""
    source.assign(None, None)
    warn(message := f"{MESSAGES['time_limit']} The model was still being read. {NO_POINT_YET}")
    worst = source.sign * np.inf
    return Result(
        None, np.zeros(0, np.intp), worst, "no_feasible_support", message, "", 0, (), -worst
    )


def _message(job: Job, attempt: Attempt) -> str:
    if attempt.status != "converged":
        return MESSAGES[attempt.status]
    if attempt.search.has_no_objective:
        return "The point is feasible, and there is no objective to improve."
    ending = ENDINGS.get(job.options.variant, CYCLED if attempt.search.has_cycled else SETTLED)
    return FINDINGS.get(attempt.search.finding, ending)


def _which_iterate(job: Job, attempt: Attempt, point: Fit) -> str:
    """The paper's pruning may raise the loss, so its last iterate need not be its best."""
    losses = [job.model.source.sign * record.value for record in attempt.history.records]
    tie = attempt.search.tolerance + point.error
    if job.options.variant in ENDINGS or not losses or losses[-1] <= point.value + tie:
        return ""
    if min(losses) > point.value + tie:
        return " The loss rose from the start, so that is returned, and none of the iterates."
    best = np.argmin(losses) + 1
    return f" The loss rose, so an earlier iterate is returned: {best} of {len(losses)}."


def _check_rules(job: Job, attempt: Attempt, point: Fit) -> None:
    x = job.model.entries(point.columns, point.coefficients)
    if rule := job.selections.broken_by(x, attempt.sparsity):
        raise cp.SolverError(
            f"The search ended at a point that breaks {rule}. That is a fault in grasp_cvx: "
            "please report it with the model, and try another variant or solver meanwhile."
        )


def _settle_gap(job: Job, attempt: Attempt, value: float, bound: float) -> float:
    """The gap to the value that is reported, which alone decides whether that is `optimal`."""
    if job.options.gap is None or bound == -np.inf:
        return np.inf
    distance = value - bound
    is_closed = distance <= attempt.search.tolerance
    gap = 0.0 if is_closed else distance / abs(value) if value else np.inf
    if gap <= job.options.gap:
        attempt.status = "optimal"
    return gap


def finish(job: Job, attempt: Attempt) -> Result:
    check(job, attempt)
    result, warnings = conclude(job, attempt)
    for message in warnings:
        warn(message)
    return result


def _doubts(job: Job, attempt: Attempt, point: Fit, message: str) -> Iterator[str]:
    """What the user should know before trusting the point that the variables now hold."""
    outcomes = job.fitter.outcomes
    if attempt.status in ("interrupted", "diverged"):
        yield message
    is_separable = False
    with suppress(KeyboardInterrupt), attempt.search.if_there_is_time():
        is_separable = keeps_falling(job.fitter, point)
    if is_separable:
        yield SEPARABLE
    elif attempt.status == "optimal":
        pass  # the proof stands, whatever fits failed on the way
    elif point.outcome is Outcome.INACCURATE:
        yield INACCURATE
    elif outcomes[Outcome.FAILED] + outcomes[Outcome.INACCURATE] > outcomes.total() / 2:
        yield MOSTLY_INACCURATE
    elif job.options.gap is not None and attempt.status == "converged":
        yield f"The gap could not be closed, as some fits could not be certified. {OTHER_SOLVER}"
    if miss := _worst_violation(job, 100 * ROUNDING):
        yield f"The point {miss}: the constraint's numbers are too large for more. Rescale it."


def _check_solvers(job: Job, attempt: Attempt) -> None:
    """A solver that failed on every real support has not shown that zero is the best point."""
    best, rules = attempt.search.best, attempt.search.rules
    if not job.fitter.outcomes[Outcome.FAILED] or attempt.status not in ("converged", "max_iter"):
        return
    # With nothing to choose, one fit is the whole answer; else any but the empty one will do.
    least = rules.sparsity if attempt.search.finding is Finding.NO_CHOICE else 1
    fits = job.cache.fits.items()
    if best is not None and not any(
        fit.usable for (support, _), fit in fits if len(support) >= least
    ):
        raise cp.SolverError(
            f"The restricted problems could not be solved: {job.fitter.backends.complaint}. "
            f"{OTHER_SOLVER}"
        )


def _why_no_point(job: Job, attempt: Attempt) -> tuple[str, str]:
    search, rules, s = attempt.search, attempt.search.rules, attempt.sparsity
    things = (
        "nonzeros"
        if rules.groups.count * len(job.model.source.parts) == rules.groups.sizes.sum()
        else "groups"
    )
    within = "within the rules" if s is None else f"with at most {s} {things}"
    if s is not None and (rules.has_min_sizes or len(rules.block_limits)):
        within += " and within limits and min_nonzero"
    if attempt.status == "unbounded":
        return (
            "unbounded",
            f"The objective is unbounded {within}. Add bounds, constraints or a penalty.",
        )
    if attempt.status in INTERRUPTED:
        return "no_feasible_support", f"{MESSAGES[attempt.status]} {NO_POINT_YET}"
    is_empty = bool(np.any(rules.lower > rules.upper))
    with suppress(KeyboardInterrupt), search.if_there_is_time():
        is_empty = is_empty or is_infeasible(search)
    if is_empty:
        return (
            "infeasible",
            "The constraints are infeasible even with no sparsity limit. Relax them.",
        )
    if search.best is None:
        return "no_feasible_support", (
            f"The bounds exclude zero, which forces {job.forced} entries or groups to be nonzero, "
            f"but sparsity is {s}, so it is proven that no support is feasible. A bound like "
            "w >= 0.05 applies to all entries, not only to the chosen ones: use w >= 0 and "
            "min_nonzero=0.05, or raise the sparsity."
        )
    job.fitter.assign(search.best)
    miss = (
        _worst_violation(job, 0.0)
        or "is outside the domain of the objective, or misses a constraint by a little"
    )
    found = "exists, as is proven" if search.bound == np.inf else "was found"
    message = (
        f"No feasible support {within} {found}: the closest point {miss}. "
        "Raise the sparsity or relax the constraints; grasp_cvx.sparsest looks for the fewest "
        f"{things} that will do."
    )
    if attempt.status == "max_iter":
        message += f" {MESSAGES['max_iter']}"
    return "no_feasible_support", message


def _worst_violation(job: Job, rounding: float) -> str:
    """Which of the user's constraints the variables' values violate most, beyond this share of
    the size of its two sides."""
    miss, constraint = max(
        job.model.source.violations(rounding), key=lambda pair: pair[0], default=(0, None)
    )
    return f"misses {brief(constraint)} by {miss:.3g}" if miss > PROMISED else ""
