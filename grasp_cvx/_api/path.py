"""`solve_path`: one model at many sparsities."""

from collections.abc import Callable, Iterable, Mapping
from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from grasp_cvx._api import arguments
from grasp_cvx._api.arguments import Options
from grasp_cvx._api.begin import begin
from grasp_cvx._api.job import Attempt, Job, guarded
from grasp_cvx._api.report import check, conclude, unread
from grasp_cvx._search.methods.local.growth import Growth
from grasp_cvx._search.methods.local.updated_walk import is_exact
from grasp_cvx._warnings import warn
from grasp_cvx.result import Iteration, Path, Result

ONWARD = 0.4  # of the effort, for a search that starts from the entry before
BACKWARD = 0.02  # for one that starts from the entry after: little more than a descent
WALK_IDLE = 4  # steps without a gain at each size of a quick path, at an effort of 1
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
    seed: int = 0,
) -> Path:
    """Solve one model at several sparsities.

    The model is read once, each search starts from the entry before, and the loss never rises with
    the sparsity. The default variant gives each entry less work than a separate solve, so an entry
    may differ from that solve either way. Afterwards the variables hold the last entry's point.
    Arguments not listed here are as in `solve`.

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
        variant,
        solver,
        solver_options,
        step,
        effort,
        gap,
        max_iter,
        time_limit,
        callback,
        False,
        seed,
    )
    with guarded():
        job = begin(
            objective, variable, constraints, (groups, keep, limits, min_nonzero), start, options
        )
        if not isinstance(job, Job):
            return Path(asked, (unread(job),) * len(asked))
        return _finish(job, asked, search_path(job, asked, verbose))


def _finish(job: Job, asked: tuple[int, ...], entries: dict[int, Attempt]) -> Path:
    for attempt in entries.values():  # all, before any is written into the user's variables
        check(job, attempt)
    concluded = [conclude(job, entries[s]) for s in asked]
    warnings = {result.status: messages for result, messages in concluded if messages}
    for message in dict.fromkeys(m for messages in warnings.values() for m in messages):
        warn(message)
    return Path(asked, tuple(result for result, _ in concluded))


def search_path(job: Job, asked: tuple[int, ...], verbose: bool) -> dict[int, Attempt]:
    """The best attempt for each sparsity."""
    entries: list[Attempt] = []
    growth = Growth(WALK_IDLE)
    for s in _shown(sorted(set(asked)), "sparsities", verbose):
        entries.append(_onward(job, s, entries[-1] if entries else None, growth))
    if job.options.variant == "refined":
        _backward_pass(job, entries)
    if job.options.effort == np.inf:
        _endless_passes(job, entries)
    for entry in _shown(entries, "proofs", verbose) if job.options.gap is not None else ():
        entry.ending = _interruption(entries) or entry.ending
        job.prove(entry)
    for before, entry in pairwise(entries):
        if before.search.value < entry.search.value and entry.ending != "unbounded":
            entry.search.incumbent = before.point
    return dict(zip(sorted(set(asked)), entries, strict=True))


def quick_path(job: Job, sizes: list[int]) -> list[Attempt]:
    """For ascending sizes, where only the points are read: one walk through them all.

    A short search follows at each size, unless the walk's model is exact and it has gained.
    """
    if job.options.variant != "refined":
        return list(search_path(job, tuple(sizes), verbose=False).values())
    entries: list[Attempt] = []
    growth = Growth(idle=round(_effort(job, WALK_IDLE)))
    for size in sizes:
        smaller = entries[-1].point if entries else None
        entry = job.prepare(size, smaller)
        entry.ending = _interruption(entries) or entry.ending
        entries.append(entry)
        if entry.is_interrupted:
            entry.search.incumbent = smaller
            continue
        job.grow(entry, growth, smaller)
        is_settled = is_exact(entry.search) and entry.point not in (None, smaller)
        if entry.ending == "converged" and not is_settled:
            entry.start, entry.warm = (None, entry.point) if smaller else (entry.point, None)
            job.improve(entry, _effort(job, BACKWARD), keeps_guarantees=False)
    return entries


def _effort(job: Job, share: float) -> float:
    """An endless effort is for the last passes; the searches on the way to them must end."""
    effort = job.options.effort
    return share * (effort if effort < np.inf else 1)


def _interruption(entries: list[Attempt]) -> str | None:
    return next((entry.ending for entry in entries if entry.is_interrupted), None)


def _onward(job: Job, sparsity: int, previous: Attempt | None, growth: Growth) -> Attempt:
    """The first search for an entry, from the entry before."""
    point = None if previous is None else previous.point
    is_warm = point is not None and job.options.variant == "refined"
    entry = job.prepare(sparsity, point if is_warm else None)
    if previous is not None and (previous.is_interrupted or previous.ending == "unbounded"):
        entry.ending = previous.ending
        return entry
    if is_warm:
        job.grow(entry, growth, point)
        entry.warm = entry.point
    if entry.ending == "converged":
        job.improve(entry, _effort(job, ONWARD if is_warm else 1.0))
    if point is None or is_warm or entry.is_interrupted:
        return entry
    warm = job.prepare(sparsity, point)  # a greedy rule may do better from either start
    job.improve(warm, 1.0)
    return _better(entry, warm)


def _backward_pass(job: Job, entries: list[Attempt]) -> None:
    """Improve each entry from the one after it."""
    for i in reversed(range(len(entries) - 1)):
        start = entries[i + 1].point
        if start is not None and not entries[i].search.is_solved and not _interruption(entries):
            trial = job.prepare(entries[i].sparsity, start)
            job.improve(trial, _effort(job, BACKWARD), keeps_guarantees=False)  # the entry has
            entries[i] = _better(entries[i], trial)


def _endless_passes(job: Job, entries: list[Attempt]) -> None:
    """Search on at all entries with growing effort, so that they share the time."""
    for effort in GROWING:
        for entry in entries:
            if not _interruption(entries) and entry.ending == "converged":
                job.improve(entry, effort)


def _better(first: Attempt, second: Attempt) -> Attempt:
    """Of two searches at one sparsity. It takes on the other's bound, and any interruption."""
    wins = second.point is not None and (first.point is None or second.point.beats(first.point))
    better = second if wins or second.ending == "unbounded" else first
    for each in (first, second):
        better.search.raise_bound(each.search.bound, each.search.bound_solver)
    if second.is_interrupted:
        better.ending = second.ending
    return better


def _shown(items: list[Any], name: str, verbose: bool) -> Iterable[Any]:
    if not verbose:
        return items
    from tqdm.auto import tqdm

    return tqdm(items, desc=name)
