"""The default search: GraSP and forward selection give two starts, and local search improves them.

Effort is counted in fits, never in seconds, so the same call always gives the same answer.
"""

from itertools import combinations

from grasp_cvx._search import moves
from grasp_cvx._search.forward import forward_steps
from grasp_cvx._search.groups import Support
from grasp_cvx._search.protocol import Fit
from grasp_cvx._search.quadratic import Neighbourhood
from grasp_cvx._search.state import Search


def allowance(size: int) -> int:
    """How many fits a model with this much data may spend on the thorough moves."""
    return int(min(1500, 1500 * (1e4 / max(size, 1)) ** 1.2 - 20))


class Refinement:
    def __init__(self, search: Search, thorough: bool = True) -> None:
        self.search = search
        self.limit = allowance(search.backend.size) if thorough else 0
        self.hard_limit = self.limit + 10 * search.sparsity + 50  # for the quick moves too
        self.polished: dict[Support, Fit] = {}
        self.reported: Fit | None = None

    def run(self, start: Fit) -> None:
        search = self.search
        pursued = self.pursue(moves.shrink(search, start))
        empty = search.fit(())
        *_, grown = empty, *forward_steps(search, empty)
        self.report(grown)
        for fit in sorted([pursued, grown], key=lambda fit: (fit.violation, fit.value)):
            self.polish(fit)
        while self.spare and self.escape():
            pass

    @property
    def spare(self) -> bool:
        return self.search.effort < self.limit

    def pursue(self, fit: Fit) -> Fit:
        """GraSP in the columns' own units; on a stall, again with fewer candidates."""
        search, width = self.search, 2 * self.search.sparsity
        while width and fit.usable and search.effort < self.hard_limit // 2:
            candidates = search.steepest(fit, width, per_column=True)
            trial = moves.merge_and_prune(search, fit, candidates)
            if trial.beats(fit):
                self.report(trial, fit, candidates)
                fit = trial
            elif self.spare or not search.support(fit):
                width //= 2
            else:
                break
        return fit

    def polish(self, fit: Fit) -> Fit:
        """Make moves, the cheapest first, until none helps."""
        search, trail = self.search, []
        while fit.usable and search.effort < self.hard_limit:
            support = search.support(fit)
            if support in self.polished:
                fit = self.polished[support]
                break
            trail.append(support)
            trial = moves.refill(search, fit)
            if not trial.beats(fit):
                trial = moves.swap(search, fit, Neighbourhood(search, fit, reach="all"), 6)
            if not trial.beats(fit) and self.spare:
                trial = moves.merge_and_prune(search, fit, search.steepest(fit, 2))
            if not trial.beats(fit) and self.spare:
                trial = moves.drop_and_add(search, fit, 3, self.limit)
            if not trial.beats(fit):
                break
            self.report(trial, fit)
            fit = trial
        self.polished.update(dict.fromkeys(trail, fit))
        return fit

    def escape(self) -> bool:
        """Look beyond the best point's neighbours; return whether something better turned up."""
        search, best = self.search, self.search.best
        if best is None or not best.usable:
            return False
        weakest_first = Neighbourhood(search, best).drops()
        for out in (
            *combinations(weakest_first, 2),
            *combinations(weakest_first, 1),
            weakest_first,
        ):
            if self.spare and search.best is best:
                self.polish(moves.kick(search, best, frozenset(out)))
        if self.spare and search.best is best:
            width = (self.limit - search.effort) // search.sparsity
            self.polish(moves.drop_and_add(search, best, width, self.limit))
        if search.best is best or search.best is None:
            return False
        self.report(search.best, best)
        self.polish(search.best)
        return True

    def report(self, fit: Fit, before: Fit | None = None, tried: list[int] | None = None) -> None:
        """Record an iteration, if `fit` is the best so far."""
        if self.reported is None or fit.beats(self.reported):
            self.reported = fit
            old = self.search.support(before) if before else frozenset()
            candidates = self.search.support(fit) - old if tried is None else tried
            self.search.record(fit, candidates, old.union(candidates))
