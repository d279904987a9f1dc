"""Follow a path of sparsities with one walk: at each, add what has room, and then swap.

If the loss is quadratic, the same model serves from the first sparsity to the last.
"""

import numpy as np

from grasp_cvx._search.methods.tabu.pool import Pool
from grasp_cvx._search.methods.tabu.walk import Walk
from grasp_cvx._search.methods.tabu.walks import is_exact, walk_from
from grasp_cvx._search.state import Search
from grasp_cvx._types import Fit

MOST_MODELS = 3  # for one sparsity, if they are not exact
DRIFT = 1e-6  # of the value: a model that is further from its fit is made again


class Growth:
    """`idle` is how many steps without a gain an exact walk takes at each sparsity."""

    def __init__(self, idle: int) -> None:
        self.idle, self.rng = idle, np.random.default_rng(0)
        self._pool: Pool | None = None
        self._last: tuple[Fit, Walk] | None = None  # a fit, and the walk that ended there

    def extend(self, search: Search, x: Fit) -> None:
        """Offer the search this feasible point of a smaller sparsity, and what it grows into."""
        search.offer(x)
        for _ in range(MOST_MODELS):
            walk = self._walk_at(search, x)
            before, end = walk.support, walk.best(self.rng, self.idle * is_exact(search))
            if end.support == before:
                return
            fit = search.fit(end.support, x)
            if is_exact(search) and abs(fit.value - end.value) <= DRIFT * abs(x.value):
                self._last = fit, end
                return
            if not fit.beats(x) or (
                search.oracle.is_smooth_and_unconstrained and before < end.support
            ):
                return
            x = fit

    def _walk_at(self, search: Search, x: Fit) -> Walk:
        self._pool = self._pool or Pool(search)
        self._pool.search = search
        if self._last is None or self._last[0] is not x or not self._last[1].has_all_columns:
            return walk_from(x, self._pool)
        walk = self._last[1].copy()
        walk.search = search
        return walk
