"""Choose the relaxation for one proof."""

import numpy as np

from grasp_cvx._search.proof.bound import Relaxation
from grasp_cvx._search.proof.continuous import Continuous
from grasp_cvx._search.proof.elimination import Elimination
from grasp_cvx._search.proof.general import General
from grasp_cvx._search.proof.perspective import Perspective
from grasp_cvx._search.state import Search
from grasp_cvx._types import Program

MOST_ROUNDING = 10  # times the tolerance of a closed gap: with more, too few nodes would close
CLEARLY = 0.1  # of the root's gap: what the relaxed booleans must close, as their nodes are dear
DECISIVE = 0.5  # of the root's gap: a perspective bound that closes this much pays for its nodes


def relaxation_for(search: Search) -> Relaxation:
    """Choose a relaxation of the search's own model, unless the booleans' is clearly better."""
    own = _in_own_model(search)
    may_pay = search.traits.is_convex and not search.rules.has_few_supports
    if search.relaxed_booleans is None or not may_pay:
        return own
    continuous = Continuous(search, search.relaxed_booleans())
    if search.value == np.inf:
        return continuous
    of_own, of_booleans = (_root_bound(search, each) for each in (own, continuous))
    is_better = of_booleans - of_own > CLEARLY * (search.value - of_own) or of_own == -np.inf
    return continuous if is_better else own


def small_program(search: Search) -> Program | None:
    is_counted = np.append(search.rules.main_count[0], False)[search.groups.labels]
    return search.oracle.relaxations.program(is_counted)


def _root_bound(search: Search, relaxation: Relaxation) -> float:
    return relaxation.bound(frozenset(), np.ones(search.groups.count, bool), None, np.inf).value


def _in_own_model(search: Search) -> Relaxation:
    """`General`, unless the model is a small quadratic program with a known point.

    For that, `Elimination` has cheap nodes, and is chosen unless the stronger bound is much better
    at the root.
    """
    rules, groups = search.rules, search.groups
    if not (groups.singletons and search.traits.is_convex and search.value < np.inf):
        return General(search)
    program = small_program(search)
    if program is None:
        return General(search)
    # Only points that are better than the best one matter, which limits their size.
    rounding = program.rounding * (program.size + abs(search.value - program.c))
    if not rounding <= MOST_ROUNDING * search.tolerance:
        return General(search)
    strong = Perspective(search, program, rounding)
    if program.is_relaxed:
        unlimited = search.fit_merged(range(groups.count), search.incumbent, needs_bound=True)
        return strong if _root_bound(search, strong) >= unlimited.bound else General(search)
    if rules.has_min_sizes or program.l1.any():
        return strong
    cheap = Elimination(search, program, rounding)
    root = _root_bound(search, strong)
    lowest = cheap.root.value + rules.forced_cost
    return strong if root - cheap.root.value > DECISIVE * (search.value - lowest) else cheap
