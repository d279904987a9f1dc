"""Make a set of groups obey all the limits, by adding and dropping as few as it takes.

This is the min-conflicts heuristic. Take the shortest row that is broken, and flip one of its
groups: the one that breaks least elsewhere, and of those the cheapest for what it mends. No group
is flipped twice. So a group enters with what it implies, and leaves with what depends on it.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from grasp_cvx._arrays import Floats, Mask
from grasp_cvx._search.rules import Rules
from grasp_cvx._types import Fit, Outcome
from grasp_cvx._work import Work

if TYPE_CHECKING:
    from grasp_cvx._search.state import Search

CALLS, ENTRY = 45.0, 0.015  # the work of a flip, and for each weight of the limits


def repaired(rules: Rules, is_in: Mask, costs: Floats, may_flip: Mask, work: Work) -> Mask | None:
    """`costs` are those of flipping each group. None if it gets stuck.

    Afterwards it drops the members that cost something, and that nothing needs any longer.
    """
    (weights, most), is_in, may_flip = rules.limits, is_in.copy(), may_flip.copy()
    lengths = np.diff(weights.indptr)
    rows = np.arange(len(most)).repeat(lengths)
    while True:
        work.add(CALLS + ENTRY * weights.nnz)
        excess = weights @ is_in - most
        steps = np.where(is_in[weights.indices], -weights.data, weights.data)
        rises = (excess[rows] + steps).clip(min=0) - excess[rows].clip(min=0)
        harm = np.bincount(weights.indices, rises.clip(min=0), len(is_in))
        if excess.max() > 0:
            row = np.where(excess > 0, lengths, np.inf).argmin()
            own = slice(*weights.indptr[row : row + 2])
            helps = (steps[own] < 0) & may_flip[weights.indices[own]]
            groups, relief = weights.indices[own][helps], -rises[own][helps]
            if not len(groups):
                return None
            group = groups[np.lexsort((costs[groups] / relief, harm[groups]))[0]]
        else:
            savings = np.where(is_in & may_flip & (harm == 0) & rules.logic.holds, -costs, 0)
            if not savings.max() > 0:
                return is_in
            group = savings.argmax()
        is_in[group], may_flip[group] = not is_in[group], False


def fit_repaired(search: "Search", fit: Fit) -> Fit | None:
    """The fit on the repair of this one's support. None if that fails, or changes nothing.

    The smallest members leave first, and those with no effect save their costs.
    """
    rules, is_in = search.rules, np.zeros(search.groups.count, bool)
    is_in[rules.groups_of(search.groups.of(fit.columns))] = True
    sizes = search.scaled_sizes(fit)
    costs = np.where(is_in, np.where(sizes > 0, sizes, -rules.fixed_costs), rules.fixed_costs)
    new = repaired(rules, is_in, costs, np.ones(len(is_in), bool), search.work)
    if new is None or np.array_equal(new, is_in):
        return None
    return search.fit(rules.choices(np.flatnonzero(new), fit).tolist(), fit)


def within_logic(search: "Search", fit: Fit) -> Fit:
    """The fit or, if it breaks the logic, the fit on a repaired support, which is offered.

    If the repair fails, the result is an infeasible fit whose loss is one more than the violation
    of the logic, so that it ranks behind most that miss only a constraint. Its derivatives stay
    those of its own loss.
    """
    if not search.rules.are_broken_by(fit):
        return fit
    failure = Fit(Outcome.FAILED, fit.columns, fit.coefficients)
    if fit.usable:
        loss = 1 + search.rules.violation(search.groups.of(fit.columns))
        failure = replace(fit, outcome=Outcome.INFEASIBLE, loss=loss, error=0, fixed_cost=0)
    if search.incumbent is None or failure.beats(search.incumbent):
        search.incumbent = failure
    return fit_repaired(search, fit) or failure
