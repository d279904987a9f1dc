"""`solve_path`: one model at many sparsities."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import cvxpy as cp
from numpy.typing import ArrayLike

from grasp_cvx._arguments import Options, count
from grasp_cvx._job import Job, Outcome, guarded
from grasp_cvx._report import conclude
from grasp_cvx._warnings import warn
from grasp_cvx.result import Iteration, Path, Result


def solve_path(
    objective: cp.Expression | cp.Minimize | cp.Maximize | cp.Problem,
    variable: cp.Variable | None = None,
    *,
    sparsities: Iterable[int],
    constraints: Iterable[cp.Constraint] = (),
    groups: ArrayLike | None = None,
    keep: ArrayLike | None = None,
    variant: str = "refined",
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    start: ArrayLike | Result | None = None,
    step: float | None = None,
    max_iter: int = 100,
    time_limit: float | None = None,
    callback: Callable[[Iteration], object] | None = None,
    verbose: bool = False,
) -> Path:
    """Solve one model at several sparsities.

    Each entry is the better of what `solve` gives and a search that starts from the entry before,
    so the loss never rises with the sparsity. Afterwards the variables hold the last entry's point.
    Arguments not listed here are those of `solve`.

    Parameters
    ----------
    sparsities : iterable of int
        In any order. One that is too small to be feasible gives an entry with that status.
    time_limit : float, optional
        Seconds for the whole path. After it, or after a stop, the remaining entries repeat the
        best point so far, with that status.
    verbose : bool
        Show a progress bar.

    Returns
    -------
    Path
        A `Result` for each sparsity, in the order given.
    """
    if not isinstance(sparsities, Iterable):
        raise TypeError(f"sparsities must be several, such as range(1, 11), not {sparsities!r}.")
    asked = tuple(count("Each sparsity", s) for s in sparsities)
    if not asked:
        raise ValueError("sparsities is empty. Give at least one, such as range(1, 11).")
    options = Options(variant, solver, solver_options, step, max_iter, time_limit, callback, False)
    ascending: Iterable[int] = sorted(set(asked))
    with guarded():
        job = Job(objective, variable, constraints, groups, keep, start, options)
        if verbose:
            from tqdm.auto import tqdm

            ascending = tqdm(ascending, desc="sparsities")
        outcomes: dict[int, Outcome] = {}
        previous = None
        for s in ascending:
            outcomes[s] = previous = _entry(job, s, previous)
        concluded = [conclude(job, outcomes[s]) for s in asked]
    warnings = {result.status: messages for result, messages in concluded if messages}
    for message in dict.fromkeys(m for messages in warnings.values() for m in messages):
        warn(message)
    return Path(asked, tuple(result for result, _ in concluded))


def _entry(job: Job, sparsity: int, previous: Outcome | None) -> Outcome:
    if previous is not None and previous.status in ("stopped", "time_limit", "unbounded"):
        return Outcome(sparsity, previous.search, previous.status, [])
    outcome = job.search(sparsity, job.start)
    if previous is None or previous.point is None:
        return outcome
    if outcome.status in ("converged", "max_iter"):
        warm = job.search(sparsity, previous.point, thorough=False)
        better = warm if _is_better(warm, outcome) else outcome
        if warm.status in ("stopped", "time_limit"):
            better.status = warm.status
        outcome = better
    if _is_better(previous, outcome):
        outcome.search.best = previous.point
    return outcome


def _is_better(one: Outcome, other: Outcome) -> bool:
    a, b = one.search.best, other.search.best
    return a is not None and (b is None or a.value < b.value)
