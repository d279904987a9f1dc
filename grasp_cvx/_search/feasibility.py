"""Tell a sparsity limit that is too tight from constraints that nothing can meet."""

import numpy as np

from grasp_cvx._search.state import Search


def is_infeasible(search: Search) -> bool:
    """Whether the constraints are proven infeasible even with no sparsity limit.

    Groups are added until the constraints hold. A least-violation point at which no column has a
    slope is the least violation of the whole convex problem, so ending there is a proof.
    """
    backend = search.backend
    if np.any(backend.lower > backend.upper):
        return True
    fit = search.best or backend.fit(search.groups.free, None)
    while fit.usable and not fit.feasible:
        support = search.support(fit)
        candidates = search.steepest(fit, len(support) + 10)
        if not candidates:
            return True
        fit = backend.fit(search.groups.columns(support.union(candidates)), fit)
    return False
