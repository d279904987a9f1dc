"""Leave no place in the best support empty that a single group could take with a gain."""

import numpy as np

from grasp_cvx._arrays import Indices, ranked
from grasp_cvx._search.method import Method
from grasp_cvx._search.rules import Support
from grasp_cvx._search.slopes import group_scores, local_gradient
from grasp_cvx._search.state import Search
from grasp_cvx._search.swap_model import SwapModel
from grasp_cvx._types import Box, Fit

CLEAR = 1e-6  # of the loss: a smaller gain may be an error of the fits
FIRST_TRIALS = 4  # that gain nothing, before a quadratic model is asked which columns can move


class Fill(Method):
    """Each step adds a group to the incumbent, or shows that none has room and gains by itself.

    Under fixed costs nearly all would lower the loss and few would pay, so that is left to swaps.
    """

    name = "filling the support"
    goes_first = True

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self._full: Fit | None = None  # the last incumbent that no single group could improve

    def applies(self) -> bool:
        x, has_costs = self.search.incumbent, self.search.rules.has_fixed_costs
        return x is not None and x.feasible and x is not self._full and not has_costs

    def step(self) -> None:
        x = self.search.incumbent
        assert x is not None
        if not _add_one(self.search, x):
            self._full = x


def _add_one(search: Search, x: Fit) -> bool:
    """A group can gain only if the loss falls along it under every set of optimal multipliers.

    Each trial that gains nothing gives another such set, and so rules out more than itself. On the
    boundary of a domain, as at `sqrt(0)`, there are no multipliers, and slopes rule nothing out.
    """
    rules, support = search.rules, search.support(x)
    members = rules.groups_of(support)
    everything = np.arange(search.groups.count)
    if len(members) >= rules.sparsity:
        return False
    may_gain = rules.additions(members, everything) & ~np.isin(everything, members)
    scores = group_scores(search, local_gradient(search, x))
    target = x.loss - CLEAR * abs(x.loss)
    trusts_slopes = not search.traits.has_domains
    if trusts_slopes:
        may_gain &= scores > 0
    order = ranked(np.where(may_gain, scores, -np.inf), len(scores))
    for tried, group in enumerate(order.tolist()):
        if trusts_slopes and tried == FIRST_TRIALS and search.groups.singletons:
            may_gain[_locked_groups(search, x, members)] = False
        for choice in rules.sides(group) if may_gain[group] else ():
            grown = support | {choice}
            if rules.violation(grown) or not _may_reach(search, grown, target):
                continue
            trial = search.fit(grown, x)
            if trial.beats(x) and trial.loss < target:
                return True
            if trusts_slopes and trial.feasible and not x.beats(trial):
                may_gain &= group_scores(search, local_gradient(search, trial)) > 0
    return False


def _locked_groups(search: Search, x: Fit, members: Indices) -> Indices:
    """The candidates that an equality does not let enter alone."""
    model = SwapModel(search, x, members)
    return model.labels[model.is_candidate & model.is_locked]


def _may_reach(search: Search, support: Support, target: float) -> bool:
    """Screen a support by a warm simplex solve, where that is quicker than a fit."""
    relaxation = search.oracle.relaxations.weighted_l1(search.groups.labels)
    if relaxation.solve_work >= search.cache.mean_fit_work:
        return True
    is_used = np.isin(relaxation.columns, search.groups.columns(search.rules.groups_of(support)))
    box = Box(*np.where(is_used, search.rules.box(relaxation.columns, support), 0.0))
    found = relaxation.solve(np.zeros(search.groups.count), box)
    return found is not None and not found.loss >= target
