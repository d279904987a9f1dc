"""Follow a path of sparsities with the walks of the local search: add what has room, and swap.

If the loss is quadratic, the same model serves from the first sparsity to the last.
"""

from grasp_cvx._search.methods.local.pool import Pool
from grasp_cvx._search.methods.local.updated_walk import UpdatedWalk, is_exact, model_at
from grasp_cvx._search.state import Search
from grasp_cvx._types import Fit

MOST_MODELS = 3  # for one sparsity, if they are not exact


class Growth:
    """`idle` is how many steps without a gain a walk takes at each sparsity."""

    def __init__(self, idle: int) -> None:
        self.idle = idle
        self._pool: Pool | None = None

    def extend(self, search: Search, x: Fit) -> None:
        """Offer the search this feasible point of a smaller sparsity, and what it grows into."""
        search.offer(x)
        self._pool = self._pool or Pool(search)
        self._pool.search = search
        for _ in range(MOST_MODELS):
            walk = UpdatedWalk(search, x, model_at(x, self._pool, 1.0))
            before, walk.most_idle = walk.support, self.idle
            while not walk.is_over:
                walk.step()
            if walk.best_support == before:
                return
            fit = search.fit(walk.best_support, x)
            if is_exact(search) or not fit.beats(x):
                return
            x = fit
