"""The optimum with no limit, by column generation.

It is a bound. If it happens to obey the rules, the search is over; and if there is none, the
constraints are infeasible.
"""

import numpy as np

from grasp_cvx._search.budget import typical_fit_work
from grasp_cvx._search.method import Method
from grasp_cvx._search.slopes import improving, with_improving
from grasp_cvx._search.state import Search
from grasp_cvx._types import Fit, Outcome
from grasp_cvx._work import SECOND

FEW_FITS = 3  # of the mean fit's work: what it may cost ...
NEGLIGIBLE = 0.05 * SECOND  # ... beyond this
UNLIKELY = 0.2  # of that, once the fit has twice the nonzeros allowed and can only give a bound


class Unlimited(Method):
    """Each step is a round. It goes on while that is cheap, or while no point is feasible."""

    name = "the fit with no limit"
    is_guaranteed = True

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.progress = search.cache.unlimited
        self.is_done = not search.traits.is_convex

    def step(self) -> None:
        search, began = self.search, self.search.work.done
        fit = self.progress.fit or self._first_fit()
        grown = None
        if fit.usable and self._is_worth_a_round(fit):
            grown = with_improving(search, fit, search.groups.of(fit.columns))
            grown = grown or self._conclude(fit)
        self.progress.fit = grown or fit
        self.progress.work += search.work.done - began
        self.is_done = self.progress.has_ended = grown is None

    def _first_fit(self) -> Fit:
        """The fit on the incumbent's groups, free of their minimum sizes."""
        search, x = self.search, self.search.incumbent
        return search.fit_merged(() if x is None else search.groups.of(x.columns), x)

    def _is_worth_a_round(self, fit: Fit) -> bool:
        search = self.search
        if search.value == np.inf and not fit.feasible:
            return True
        may_obey = len(search.used(fit)) <= 2 * search.rules.sparsity
        allowed = FEW_FITS * search.cache.mean_fit_work + NEGLIGIBLE * (1 if may_obey else UNLIKELY)
        if len(fit.columns) == len(search.groups.labels):
            return True
        doubled = 2 * len(search.groups.of(fit.columns))  # as a round may make them
        forecast = typical_fit_work(search, doubled)
        return self.progress.work + forecast <= allowed

    def _conclude(self, fit: Fit) -> Fit | None:
        """Certify a fit that no column improves. Returns it if one does after all."""
        search = self.search
        # On the boundary of a domain the gradient is only a guide, so it rules no column out.
        takes_all = search.traits.has_domains and search.value == np.inf
        groups = range(search.groups.count) if takes_all else search.groups.of(fit.columns)
        fit = search.fit_merged(groups, fit, needs_bound=True)
        if fit.usable and len(improving(search, fit, 1)):  # its multipliers were corrected
            return fit
        is_exact = len(fit.columns) == len(search.groups.labels) or not search.traits.has_domains
        if is_exact and fit.outcome in (Outcome.MINIMAL, Outcome.INFEASIBLE):
            self.progress.bound = fit.bound
        if fit.outcome is Outcome.MINIMAL and search.rules.allows(search.used(fit)):
            search.fit(search.support(fit), fit)
        return None


def look_for_infeasibility(search: Search) -> None:
    """After a search with no point, go on until a fit is feasible or none can be."""
    method = Unlimited(search)
    while method.is_active and not (method.progress.fit and method.progress.fit.feasible):
        method.step()
