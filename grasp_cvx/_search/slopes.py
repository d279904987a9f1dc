"""Choose groups by the slope of the loss along them, whatever the units of their columns."""

import numpy as np

from grasp_cvx._arrays import Floats, Indices, largest
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search
from grasp_cvx._types import Fit

PASSES = 0.015  # the work, for each column, of the few passes that score or rank them all
LEAST_BATCH = 10  # groups that may join in a round of column generation, or as many as there are


def projected_gradient(search: Search, fit: Fit) -> Floats:
    """The fit's subgradient, with zeros where a bound forbids the descent.

    If it vanishes, the fit is optimal on all columns, so it is the one for column generation.
    """
    return _projected(search, fit, _gradient(search, fit))


def local_gradient(search: Search, fit: Fit) -> Floats:
    """The gradient as each column sees it when it moves alone.

    That is `projected_gradient`, less the slope of any kink that the column has at zero.
    """
    gradient = _gradient(search, fit)
    if np.any(radius := search.oracle.kink_radius(fit)):
        gradient = gradient - gradient.clip(-radius, radius)  # soft thresholding
    return _projected(search, fit, gradient)


def group_scores(search: Search, gradient: Floats) -> Floats:
    """The squared slope along each group, with each column in its own unit."""
    groups = search.groups
    scores = groups.totals((gradient * search.units) ** 2)
    if groups.singletons:
        return scores
    return scores / np.sqrt(groups.sizes)  # correlated columns add less than their number


def steepest(search: Search, fit: Fit, count: int, among: Indices | None = None) -> Indices:
    """The `count` candidates along which the loss falls fastest, the best first."""
    return _best_candidates(search, fit, local_gradient(search, fit), count, among)


def improving(search: Search, fit: Fit, count: int, among: Indices | None = None) -> Indices:
    """The pricing step of column generation. If it finds no candidates, none can help."""
    return _best_candidates(search, fit, projected_gradient(search, fit), count, among)


def with_improving(search: Search, fit: Fit, groups: Support) -> Fit | None:
    """A round of column generation: the fit on these groups and the ones that `fit` prices in.

    None if there are none.
    """
    joining = improving(search, fit, max(len(groups), LEAST_BATCH))
    return search.fit_merged(groups | set(joining.tolist()), fit) if len(joining) else None


def _best_candidates(
    search: Search, fit: Fit, gradient: Floats, count: int, among: Indices | None
) -> Indices:
    scores = group_scores(search, gradient)
    scores[list(search.groups.of(fit.columns))] = 0
    return largest(scores, count) if among is None else among[largest(scores[among], count)]


def _gradient(search: Search, fit: Fit) -> Floats:
    gradient = search.oracle.gradient(fit)
    search.work.add(PASSES * len(gradient))
    return gradient


def _projected(search: Search, fit: Fit, gradient: Floats) -> Floats:
    rules = search.rules
    if not rules.has_bounds:
        return gradient
    z = np.zeros(len(gradient))
    z[fit.columns] = fit.coefficients
    is_blocked = np.where(gradient > 0, z <= rules.lower, z >= rules.upper)
    return np.where(is_blocked, 0.0, gradient)
