"""Turn the end of a search into a `Result`: check the point, write it back, and explain."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Floats
from grasp_cvx._job import Job, Outcome
from grasp_cvx._model.checks import brief
from grasp_cvx._model.model import Model
from grasp_cvx._search.feasibility import is_infeasible
from grasp_cvx._search.protocol import Fit
from grasp_cvx._warnings import warn
from grasp_cvx.result import Result

MESSAGES = {
    "converged": "The search found nothing more to improve.",
    "max_iter": "The search reached max_iter; raise it to go on.",
    "time_limit": "The search reached time_limit; raise it to go on.",
    "stopped": "The search was stopped by the callback or by Ctrl-C.",
    "diverged": "The iterates blew up. Give a smaller step, or none, to have one found.",
}
SEPARABLE = (
    "The loss keeps falling as the coefficients grow, as it does when the classes are separable, "
    "so their size means nothing. Add a ridge term, such as 1e-3 * cp.sum_squares(x)."
)


def conclude(job: Job, outcome: Outcome) -> tuple[Result, list[str]]:
    """The result and the warnings that go with it. The model's variables get its point."""
    model, point = job.model, outcome.point
    _check_solvers(job, outcome)
    if point is None:
        status, message = _why_no_point(job, outcome)
        model.assign(None)
        x, value = None, model.sign * (-np.inf if status == "unbounded" else np.inf)
        warnings = [message]
    else:
        status, message = outcome.status.replace("diverged", "stopped"), MESSAGES[outcome.status]
        if failures := job.backend.failures.total():
            message += f" {failures} restricted problems could not be solved and were skipped."
        model.assign(_whole(model, point))
        x, value = np.array(model.variable.value), float(np.ravel(model.objective.value)[0])
        warnings = list(_doubts(job, outcome, point, message))
    solvers = [name for name, _ in job.backend.successes.most_common()] or job.backend.solvers[:1]
    result = Result(
        x=x,
        support=np.flatnonzero(() if x is None else x),
        value=value,
        status=status,
        message=message,
        solver=", ".join(solvers),
        iterations=len(outcome.history),
        history=tuple(outcome.history),
    )
    return result, warnings


def finish(job: Job, outcome: Outcome) -> Result:
    result, warnings = conclude(job, outcome)
    for message in warnings:
        warn(message)
    return result


def _doubts(job: Job, outcome: Outcome, point: Fit, message: str) -> Iterator[str]:
    """What the user should know before trusting the point that the variables now hold."""
    if outcome.status == "diverged":
        yield message
    if job.model.can_saturate and _keeps_falling(job, point):
        yield SEPARABLE
    if job.backend.failures.total() > len(job.cache) / 2:
        yield f"{message} Try another solver, or rescale the data."
    if miss := _worst_miss(job.model):
        yield f"The point {miss}: the constraint's numbers are too large for more. Rescale it."


def _whole(model: Model, fit: Fit) -> Floats:
    z = np.zeros(model.width)
    z[fit.columns] = fit.values
    return z


def _check_solvers(job: Job, outcome: Outcome) -> None:
    """A solver that failed on every real support has not shown that zero is the best point."""
    failures, search = job.backend.failures, outcome.search
    if not failures or outcome.status not in ("converged", "max_iter"):
        return
    size = min(search.sparsity, job.groups.count)
    # With nothing to choose, one fit is the whole answer; else any but the empty one will do.
    least = size if size in (0, job.groups.count) else 1
    if not any(fit.usable for support, fit in job.cache.items() if len(support) >= least):
        raise cp.SolverError(
            f"The restricted problems could not be solved: {failures.most_common(1)[0][0]}. "
            "Try another solver or other solver_options, or rescale the data."
        )


def _why_no_point(job: Job, outcome: Outcome) -> tuple[str, str]:
    model, search, s = job.model, outcome.search, outcome.sparsity
    things = "nonzeros" if job.groups.singletons else "groups"
    if outcome.status == "unbounded":
        return "unbounded", (
            f"The objective is unbounded with {s} {things} or fewer. "
            "Add bounds, constraints or a penalty."
        )
    if outcome.status in ("stopped", "time_limit"):
        return "no_feasible_support", f"No feasible point was found yet. {MESSAGES[outcome.status]}"

    if is_infeasible(search):
        return (
            "infeasible",
            "The constraints are infeasible even with no sparsity limit. Relax them.",
        )
    if search.best is None:
        return "no_feasible_support", (
            f"The bounds exclude zero, which forces {job.forced} entries or groups to be nonzero, "
            f"but sparsity is {s}. A bound like w >= 0.05 applies to all entries, not only to "
            "the chosen ones: use w >= 0, or raise the sparsity."
        )
    model.assign(_whole(model, search.best))
    miss = _worst_miss(model) or "is outside the domain of the objective"
    return "no_feasible_support", (
        f"No feasible support with at most {s} {things} was found: the closest point {miss}. "
        "Raise the sparsity or relax the constraints; grasp_cvx.sparsest looks for the fewest "
        f"{things} that will do."
    )


def _worst_miss(model: Model) -> str:
    """Which of the user's own constraints the variables' values violate most, if any."""
    misses = [(np.max(c.violation()), c) for c in model.user_constraints]
    miss, constraint = max(misses, key=lambda pair: pair[0], default=(0, None))
    return f"misses {brief(constraint)} by {miss:.3g}" if miss > 1e-6 else ""


def _keeps_falling(job: Job, fit: Fit) -> bool:
    """Whether the loss is no higher far out along the point, or along its largest effect."""
    effects = np.abs(fit.values) * job.backend.scale[fit.columns]
    if not fit.values.any():
        return False
    for ray in (fit.values, fit.values * (effects == effects.max())):
        far = job.backend.evaluate(fit.columns, fit.values + 1000 * ray)
        if far.feasible and not fit.beats(far):
            return True
    return False
