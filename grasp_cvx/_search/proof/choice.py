"""Choose the relaxation for one proof."""

import numpy as np

from grasp_cvx._search.proof.bound import Relaxation
from grasp_cvx._search.proof.elimination import Elimination
from grasp_cvx._search.proof.general import General
from grasp_cvx._search.proof.perspective import Perspective
from grasp_cvx._search.state import Search

MOST_ALLOWANCE = 10  # times the tolerance of a closed gap: with more, too few nodes would close
DECISIVE = 0.5  # of the root's gap: a perspective bound that closes this much pays for its nodes


def relaxation_for(search: Search) -> Relaxation:
    """`General`, unless the model is a small quadratic program with a known point.

    For that, `Elimination` has cheap nodes, and is chosen unless the stronger bound is much better
    at the root.
    """
    rules, groups = search.rules, search.groups
    if not (groups.singletons and search.oracle.is_convex and search.value < np.inf):
        return General(search)
    program = search.oracle.program
    if program is None:
        return General(search)
    # Only points that are better than the best one matter, which limits their size.
    allowance = program.rounding * (program.size + abs(search.value - program.c))
    if not allowance <= MOST_ALLOWANCE * search.tolerance:
        return General(search)
    cheap = Elimination(search, program, allowance)
    strong = General(search) if rules.has_fixed_costs else Perspective(search, program, allowance)
    if rules.has_min_sizes:
        return strong
    root = strong.bound(frozenset(), np.ones(groups.count, bool), None, np.inf).value
    lowest = cheap.root.value + rules.forced_cost
    return strong if root - cheap.root.value > DECISIVE * (search.value - lowest) else cheap
