"""`solve_path`: one model at many sparsities."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import cvxpy as cp
from numpy.typing import ArrayLike

from grasp_cvx._api import arguments
from grasp_cvx._api.arguments import Options
from grasp_cvx._api.begin import begin
from grasp_cvx._api.job import Job, guarded
from grasp_cvx._api.report import finish, unread
from grasp_cvx.result import Iteration, Path, Result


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
        keywords = groups, keep, limits, min_nonzero
        job = begin(objective, variable, constraints, keywords, start, options)
        if not isinstance(job, Job):
            return Path(asked, (unread(job),) * len(asked))
        shown = partial(_shown, verbose)
        entries = job.solve_path(sorted(set(asked)), gap=options.gap, shown=shown)
        return Path(asked, finish(job, *(entries[s] for s in asked)))


def _shown(verbose: bool, items: list[Any], name: str) -> Iterable[Any]:
    if not verbose:
        return items
    from tqdm.auto import tqdm

    return tqdm(items, desc=name)
