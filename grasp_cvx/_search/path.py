"""Search one model at many sparsities, each from the point of the one before.

At each size a walk of the local search adds what has room, and swaps. A search follows. A *quick*
path, whose points serve only to compare the sizes, ends there. A full one then improves each entry
from the one after it, and proves any gap.
"""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any, Generic, TypeVar

import numpy as np

from grasp_cvx._search.methods.local.pool import Pool
from grasp_cvx._search.methods.local.updated_walk import UpdatedWalk, model_at
from grasp_cvx._search.run import Run
from grasp_cvx._search.state import Search
from grasp_cvx._types import Fit
from grasp_cvx._work import Ending

R = TypeVar("R", bound=Run)

ONWARD = 0.4  # of the effort, for a search that starts from the entry before
BRIEF = 0.02  # for one on a quick path, or from the entry after: little more than a descent
WALK_IDLE = 4  # steps without a gain that end the walk at each size, at an effort of 1
MOST_MODELS = 3  # for the walk at one size, if they are not exact
GROWING = 2.0 ** np.arange(1, 30)  # efforts that stand for an endless one


class PathSearch(Generic[R]):
    """`new_run` makes the run for a sparsity and a warm start. `runs` has the best for each."""

    def __init__(self, new_run: Callable[[int, Fit | None], R], effort: float) -> None:
        self.new_run = new_run
        self.runs: dict[int, R] = {}
        self._is_endless = effort == np.inf
        self._effort = 1.0 if self._is_endless else effort  # the passes before the last must end
        self._pool: Pool | None = None  # it serves from one size to the next

    def follow(
        self,
        sizes: list[int],
        gap: float | None = None,
        is_quick: bool = False,
        shown: Callable[[list[Any], str], Iterable[Any]] = lambda items, name: items,
    ) -> dict[int, R]:
        """The sizes ascend. `shown` may wrap a pass over them in a progress bar."""
        run = None
        for size in shown(sizes, "sparsities"):
            run = self.runs[size] = self._onward(size, run, is_quick)
        if not is_quick:
            self._backward_pass()
        if self._is_endless and not is_quick:
            self._endless_passes()
        if gap is not None:
            for run in shown(list(self.runs.values()), "proofs"):
                run.ending = self._interruption or run.ending
                run.prove(gap)
        for before, run in pairwise(self.runs.values()):
            if before.search.value < run.search.value and run.ending is not Ending.UNBOUNDED:
                run.search.incumbent = before.point
        return self.runs

    @property
    def _interruption(self) -> Ending | None:
        return next((run.ending for run in self.runs.values() if run.ending.is_interruption), None)

    def _onward(self, size: int, previous: R | None, is_quick: bool) -> R:
        """The first search for an entry."""
        smaller = None if previous is None else previous.point
        run = self.new_run(size, smaller)
        if previous and (previous.ending.is_interruption or previous.ending is Ending.UNBOUNDED):
            run.ending = previous.ending
            return run
        if run.search.settings.variant != "refined":  # a greedy rule may do better from zero
            cold = self.new_run(size, None)
            self._search(cold, 1.0)
            if smaller is None or cold.ending.is_interruption:
                return cold
            self._search(run, 1.0)
            return _better(cold, run)
        if (smaller or is_quick) and not run.search.is_solved:
            run.until_stopped(lambda: self._grow(run.search, smaller))
            run.warm = run.point if smaller else None
        has_grown = run.point not in (None, smaller)
        is_settled = is_quick and run.search.traits.is_quadratic and has_grown
        if run.ending.is_converged and not is_settled:
            self._search(run, BRIEF if is_quick else ONWARD if smaller else 1.0)
        return run

    def _search(self, run: R, share: float) -> None:
        """A brief search does not wait for the guarantees."""
        run.solve(share * self._effort, keeps_guarantees=self._effort >= 1 and share > BRIEF)

    def _grow(self, search: Search, smaller: Fit | None) -> Ending:
        """Offer the search the point of a smaller sparsity, and what a walk makes of it."""
        x = smaller or search.fit(())
        search.offer(x)
        self._pool = self._pool or Pool(search)
        self._pool.search = search
        for _ in range(MOST_MODELS if x.feasible and search.traits.has_objective else 0):
            walk = UpdatedWalk(search, x, model_at(x, self._pool, 1.0))
            walk.most_idle = round(WALK_IDLE * self._effort)
            while not walk.is_over:
                walk.step()
            if walk.best_support == search.support(x):
                break
            before, x = x, search.fit(walk.best_support, x)
            if search.traits.is_quadratic or not x.beats(before):
                break
        return Ending.SPENT

    def _backward_pass(self) -> None:
        """Improve each entry from the one after it."""
        for larger, size in pairwise(reversed(list(self.runs))):
            run, start = self.runs[size], self.runs[larger].point
            may_gain = run.search.settings.variant == "refined" and not run.search.is_solved
            if start is not None and may_gain and not self._interruption:
                trial = self.new_run(size, start)
                self._search(trial, BRIEF)
                self.runs[size] = _better(run, trial)

    def _endless_passes(self) -> None:
        """Search on at all entries with growing effort, so that they share the time."""
        for effort in GROWING:
            for run in self.runs.values():
                if not self._interruption and run.ending.is_converged:
                    self._search(run, effort)


def _better(first: R, second: R) -> R:
    """The better of two runs at one sparsity, with the other's bound and any interruption."""
    wins = second.point is not None and (first.point is None or second.point.beats(first.point))
    better = second if wins or second.ending is Ending.UNBOUNDED else first
    for each in (first, second):
        better.search.raise_bound(each.search.bound, each.search.bound_solver)
    if second.ending.is_interruption:
        better.ending = second.ending
    return better
