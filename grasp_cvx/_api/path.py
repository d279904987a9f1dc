"""`solve_path`: one model at many sparsities."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from grasp_cvx._api import arguments
from grasp_cvx._api.arguments import Options
from grasp_cvx._api.job import INTERRUPTED, Attempt, Job, begin, guarded
from grasp_cvx._api.report import conclude, unread
from grasp_cvx._warnings import warn
from grasp_cvx.result import Iteration, Path, Result

ONWARD = 0.4  # of the effort, for a search that starts from the entry before
BACKWARD = 0.02  # for one that starts from the entry after: little more than a descent
GROWING = 2.0 ** np.arange(1, 30)  # efforts that stand for an endless one


def solve_path(
    objective: cp.Expression | cp.Minimize | cp.Maximize | cp.Problem,
    variable: cp.Expression | None = None,
    *,
    sparsities: Iterable[int],
    constraints: Iterable[cp.Constraint] = (),
    groups: ArrayLike | None = None,
    keep: ArrayLike | None = None,
    limits: Iterable[tuple[ArrayLike, int]] = (),
    min_nonzero: ArrayLike | None = None,
    effort: float = 1.0,
    gap: float | None = None,
    variant: str = "refined",
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    start: ArrayLike | Result | None = None,
    step: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Iteration], object] | None = None,
    verbose: bool = False,
) -> Path:
    """Solve one model at several sparsities.

    Each search starts from the entry before, and is checked against one from the entry after, so a
    path costs less than its separate solves and its loss never rises. Afterwards the variables
    hold the last entry's point. Arguments not listed here are those of `solve`.

    Parameters
    ----------
    sparsities : iterable of int
        In any order. One that is too small to be feasible gives an entry with that status.
    gap : float, optional
        For each entry. The proofs begin when all the searches are done.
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
    asked = arguments.sparsities(sparsities)
    options = Options(
        variant, solver, solver_options, step, effort, gap, max_iter, time_limit, callback, False
    )
    with guarded():
        job = begin(
            objective, variable, constraints, (groups, keep, limits, min_nonzero), start, options
        )
        if not isinstance(job, Job):
            return Path(asked, (unread(job),) * len(asked))
        return finish_path(job, asked, search_path(job, asked, verbose))


def finish_path(job: Job, asked: tuple[int, ...], entries: dict[int, Attempt]) -> Path:
    concluded = [conclude(job, entries[s]) for s in asked]
    warnings = {result.status: messages for result, messages in concluded if messages}
    for message in dict.fromkeys(m for messages in warnings.values() for m in messages):
        warn(message)
    return Path(asked, tuple(result for result, _ in concluded))


def search_path(job: Job, asked: tuple[int, ...], verbose: bool) -> dict[int, Attempt]:
    ascending = sorted(set(asked))
    entries: list[Attempt] = []
    for s in _shown(ascending, "sparsities", verbose):
        entries.append(_onward(job, s, entries[-1] if entries else None))
    ended = entries[-1].status if entries[-1].status in INTERRUPTED else None
    for i in reversed(range(len(entries) - 1)) if job.options.variant == "refined" else ():
        if not ended and entries[i + 1].point is not None:
            plan = replace(job.plan(BACKWARD), runs_baselines=False)  # the entry has met them
            trial = job.search(ascending[i], entries[i + 1].point, plan)
            ended = trial.status if trial.status in INTERRUPTED else None
            entries[i] = _better(entries[i], trial)
    for share in GROWING if job.options.effort == np.inf else ():  # all entries share the time
        for i, entry in enumerate(entries):
            if not ended:
                entries[i] = _better(entry, job.search(ascending[i], entry.point, job.plan(share)))
                ended = entries[i].status if entries[i].status in INTERRUPTED else None
    for entry in _shown(entries, "proofs", verbose) if job.options.gap is not None else ():
        entry.status = ended or entry.status
        job.prove(entry, job.options.gap)
        ended = entry.status if entry.status in INTERRUPTED else ended
    for before, entry in pairwise(entries):
        if before.search.value < entry.search.value and entry.status != "unbounded":
            entry.search.best = before.point
    return dict(zip(ascending, entries, strict=True))


def _onward(job: Job, sparsity: int, previous: Attempt | None) -> Attempt:
    if previous is not None and previous.status in (*INTERRUPTED, "unbounded"):
        return replace(job.prepare(sparsity), status=previous.status)
    if previous is None or previous.point is None:
        return job.search(
            sparsity, job.start, job.plan(1.0 if job.options.effort < np.inf else ONWARD)
        )
    if job.options.variant == "refined":
        return job.search(sparsity, previous.point, job.plan(ONWARD))
    cold = job.search(sparsity, job.start)  # a greedy rule may do better from either start
    return (
        cold if cold.status in INTERRUPTED else _better(cold, job.search(sparsity, previous.point))
    )


def _better(first: Attempt, second: Attempt) -> Attempt:
    wins = second.point is not None and (first.point is None or second.point.beats(first.point))
    better = second if wins or second.status == "unbounded" else first
    return replace(better, status=second.status) if second.status in INTERRUPTED else better


def _shown(items: list[Any], name: str, verbose: bool) -> Iterable[Any]:
    if not verbose:
        return items
    from tqdm.auto import tqdm

    return tqdm(items, desc=name)
