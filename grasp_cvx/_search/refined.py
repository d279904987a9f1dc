"""The default search: GraSP and forward selection give two starts, and local search improves them.

Effort is counted in fits, never in seconds, so the same call always gives the same answer.
"""

from collections.abc import Iterator
from itertools import combinations
from math import inf

from grasp_cvx._search import moves
from grasp_cvx._search.forward import forward_steps
from grasp_cvx._search.groups import Support
from grasp_cvx._search.protocol import Fit
from grasp_cvx._search.quadratic import Neighbourhood, strongest
from grasp_cvx._search.state import Search

LARGE = 2_000_000  # entries of data


def allowance(search: Search) -> int:
    """How many fits may be spent before the thorough moves are given up."""
    by_data = 1500 * (1e4 / search.backend.size) ** 1.2 - 20
    columns = search.sparsity * search.groups.sizes.mean()
    by_fit = 1e6 / (1 + search.backend.column_cost * columns)
    return max(0, int(min(1500, by_data, by_fit)))


class Refinement:
    def __init__(self, search: Search, thorough: bool = True) -> None:
        self.search = search
        self.limit = allowance(search) if thorough else 0
        self.hard_limit = self.limit + 10 * search.sparsity + 50  # for the quick moves too
        self.steps = int(min(150, 25 + search.backend.size / 1e5))
        self.polished: dict[Support, Fit] = {}
        self.reported: Fit | None = None

    def run(self, start: Fit) -> None:
        search = self.search
        pursued = self.pursue(moves.shrink(search, start))
        empty = search.fit(())
        *_, grown = empty, *forward_steps(search, empty)
        self.report(grown)
        starts = sorted([pursued, grown], key=lambda fit: (fit.violation, fit.value))
        first, second = map(self.polish, starts)
        if self.spare:
            while self.spare and self.escape():
                pass
        elif first is not second and 1 < search.backend.optimism < inf:
            # Two local optima hint at more, and smooth fits are cheap enough to look on.
            self.shake(second if second.beats(first) else first)

    @property
    def spare(self) -> bool:
        return self.within(self.limit)

    def within(self, limit: int) -> bool:
        """Whether there is effort left, and anything to gain by it."""
        search, best = self.search, self.search.best
        perfect = best is not None and best.value <= search.backend.floor + best.error
        return search.effort < limit and not perfect

    def pursue(self, fit: Fit) -> Fit:
        """GraSP in the columns' own units; on a stall, again with fewer candidates."""
        search, width = self.search, 2 * self.search.sparsity
        while width and fit.usable and self.within(self.hard_limit // 2):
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
        trail = []
        while fit.usable and self.within(self.hard_limit):
            support = self.search.support(fit)
            if support in self.polished:
                fit = self.polished[support]
                break
            trail.append(support)
            better = next((trial for trial in self.trials(fit) if trial.beats(fit)), None)
            if better is None:
                break
            self.report(better, fit)
            fit = better
        self.polished.update(dict.fromkeys(trail, fit))
        return fit

    def trials(self, fit: Fit) -> Iterator[Fit]:
        search = self.search
        yield moves.refill(search, fit)
        around = Neighbourhood(search, fit, reach="all")
        yield moves.swap(search, fit, around, patience=6 if self.spare else 3)
        if self.spare or search.best is fit:
            yield moves.wander(search, fit, around, self.steps)
        if self.spare:
            yield moves.merge_and_prune(search, fit, search.steepest(fit, 2))
            yield moves.drop_and_add(search, fit, around, 3, self.limit)

    def shake(self, fit: Fit) -> None:
        """Kick at the weakest members: once or, where fits are cheap beside the data, thrice."""
        search = self.search
        for tenths in (1, 2, 3) if search.backend.size > LARGE else (3,):
            if fit.usable and self.within(self.hard_limit):
                kept = strongest(search, fit, search.sparsity * (10 - tenths) // 10)
                trial = moves.kick(search, fit, search.support(fit) - kept)
                if trial.beats(fit):
                    self.report(trial, fit)
                    fit = self.polish(trial)

    def escape(self) -> bool:
        """Look beyond the best point's neighbours; return whether something better turned up."""
        search, best = self.search, self.search.best
        if best is None or not best.usable:
            return False
        around = Neighbourhood(search, best)
        members = around.drops()
        for out in (*combinations(members, 2), *combinations(members, 1), members):
            if self.spare and search.best is best:
                self.polish(moves.kick(search, best, frozenset(out)))
        if self.spare and search.best is best:
            width = (self.limit - search.effort) // search.sparsity
            self.polish(moves.drop_and_add(search, best, around, width, self.limit))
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
