"""The bound for a problem with booleans: the problem as it was written, with those in [0, 1].

It keeps the links between the booleans and the other variables, which the search's own model has
turned into groups. So it is strong where the big-Ms are tight, or the booleans stand in a cone.
"""

import numpy as np

from grasp_cvx._arrays import Floats, Mask
from grasp_cvx._search.oracle import RelaxedBooleans
from grasp_cvx._search.proof.bound import Bound
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search
from grasp_cvx._types import Box, Fit, Outcome

ROUNDED_UP = 0.02, 0.6  # each node rounds at a random level in this range, to try a support


class Continuous:
    """It branches on the boolean that is furthest from 0 and from 1."""

    def __init__(self, search: Search, form: RelaxedBooleans) -> None:
        self.search, self.form = search, form

    def bound(self, chosen: Support, is_open: Mask, parent: Fit | None, cutoff: float) -> Bound:
        rules = self.search.rules
        is_chosen = np.zeros(len(is_open), bool)
        is_chosen[rules.groups_of(chosen)] = True
        paid = rules.fixed_cost(chosen)  # the caller adds it
        fit = self._fit(is_chosen, is_open, parent)
        if not fit.feasible:
            return Bound(fit.bound - paid, parent)
        shares = self._by_group(fit) * is_open
        branch = int(np.argmax(np.where(is_open, shares * (1.001 - shares), -1)))
        rounded = np.flatnonzero(shares > self.search.rng.uniform(*ROUNDED_UP))
        entering = rounded[np.argsort(-shares[rounded], kind="stable")]
        support = rules.first_allowed([*chosen, *rules.signed(entering, np.ones(1)).tolist()])
        light = Fit(fit.outcome, fit.columns, fit.coefficients)
        return Bound(fit.bound - paid, light, 2 * len(fit.columns), branch, support=support)

    def _fit(self, is_chosen: Mask, is_open: Mask, near: Fit | None) -> Fit:
        form, count = self.form, len(self.form.is_forced)
        lower, upper = form.box.lower.copy(), form.box.upper.copy()
        is_one = form.is_forced | (form.on @ is_chosen > 0)
        may_be_one = (is_one | (form.on @ is_open > 0)) & (form.off @ is_chosen == 0)
        lower[:count] = np.maximum(lower[:count], is_one)
        upper[:count] = np.minimum(upper[:count], may_be_one)
        if np.any(lower > upper):
            return Fit(Outcome.INFEASIBLE, np.zeros(0, np.intp), np.zeros(0), bound=np.inf)
        columns = np.flatnonzero(np.pad(may_be_one, (0, len(lower) - count), constant_values=True))
        return form.oracle.fit(columns, near, Box(lower[columns], upper[columns]))

    def _by_group(self, fit: Fit) -> Floats:
        form = self.form
        booleans = fit.on(np.arange(len(form.is_forced)))
        return (booleans @ form.on + (1 - booleans) @ form.off).clip(0, 1)
