"""Predict what adding, dropping or swapping groups would do, from a quadratic model of a fit.

With `H` the Hessian, `K` its inverse on the support and `g` the gradient, and the rest of the
support free to adjust:

    dropping group G costs       x_G' inv(K_GG) x_G / 2
    adding column j gains        g_j^2 / (2 d_j),   d_j = H_jj - H_jS K H_Sj

None of it depends on the columns' units. It is exact for single columns under squared error.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from grasp_cvx._arrays import Floats, Indices, inverse, largest
from grasp_cvx._search.groups import FREE, Support
from grasp_cvx._search.protocol import Fit, Reach
from grasp_cvx._search.state import Search


def strongest(search: Search, fit: Fit, count: int) -> Support:
    """The `count` groups left after dropping the cheapest few, again and again, on the model."""
    curvature = search.backend.curvature(fit, "own")
    labels, x = search.groups.labels[curvature.active], fit.on(curvature.active)
    K = inverse(curvature.cross)
    while len(groups := _cheapest_first(labels, x, K)) > count:
        dropped = (labels[:, None] == groups[: 1 + (len(groups) - count) // 3]).any(axis=1)
        out, stay = dropped.nonzero()[0], (~dropped).nonzero()[0]
        coupling = K[out].take(stay, axis=1)
        pull = coupling.T @ inverse(K[out].take(out, axis=1))
        labels, x = labels[stay], x[stay] - pull @ x[out]
        K = K[stay].take(stay, axis=1) - pull @ coupling
    return frozenset(groups.tolist())


def _cheapest_first(labels: Indices, x: Floats, K: Floats) -> Indices:
    """The groups, in order of what it costs to drop them."""
    groups = np.array(sorted(set(labels.tolist())), np.intp)
    if len(groups) == len(labels):
        groups, costs = labels, x**2 / K.diagonal()
    else:
        members = (labels == g for g in groups)
        costs = np.array([x[G] @ inverse(K[G][:, G]) @ x[G] for G in members])
    return groups[costs.argsort(kind="stable")]


class Neighbourhood:
    """The model around one fit, for the groups in it and those that might enter."""

    def __init__(
        self, search: Search, fit: Fit, barred: Iterable[int] = (), reach: Reach = "steepest"
    ) -> None:
        search.effort += 1  # this costs about as much as a fit
        backend, labels = search.backend, search.groups.labels
        curvature = backend.curvature(fit, reach)
        rows = curvature.rows
        self._x, self._labels = fit.on(curvature.active), labels[curvature.active]
        self._K = inverse(curvature.cross[rows.searchsorted(curvature.active)])

        is_open = np.ones(search.groups.count + 1, bool)
        is_open[[FREE, *self._labels, *barred]] = False
        outside = np.flatnonzero(is_open[labels[rows]] & (backend.scale[rows] > 0))
        columns, cross = rows[outside], curvature.cross[outside]
        self._response = self._K @ cross.T  # how the support gives way to each column
        self._gradient = search.backend.gradient(fit)[columns]
        diagonal = curvature.diagonal[outside]
        # The floor keeps rounding errors from making a repeated column look like a find.
        floor = 1e-8 * diagonal + 1e-12 * backend.scale[columns] ** 2
        self._bend = np.maximum(diagonal - np.einsum("ij,ji->i", cross, self._response), floor)
        self._lower, self._upper = backend.lower[columns], backend.upper[columns]
        self._outsiders, self._member = labels[columns], None
        if not search.groups.singletons:
            self._outsiders, self._member = np.unique(labels[columns], return_inverse=True)

    def drops(self) -> list[int]:
        """The groups of the fit, cheapest to drop first."""
        return _cheapest_first(self._labels, self._x, self._K).tolist()

    def additions(self, count: int) -> list[int]:
        """The groups that promise the most, best first."""
        return self._outsiders[largest(self._gains(self._gradient, self._bend), count)].tolist()

    @cached_property
    def swaps(self) -> list[tuple[float, float, int, int]]:
        """(cost, gain, group out, group in) for each group's best three replacements."""
        swaps = []
        for out in sorted(set(self._labels.tolist())):
            G = np.flatnonzero(self._labels == out)
            stiffness, response = inverse(self._K[G][:, G]), self._response[G]
            force = stiffness @ self._x[G]
            gains = self._gains(
                self._gradient - force.dot(response),
                self._bend + np.einsum("ij,ij->j", response, stiffness.dot(response)),
            )
            cost = float(self._x[G] @ force) / 2
            swaps += [(cost, gains[i], out, int(self._outsiders[i])) for i in largest(gains, 3)]
        return sorted(swaps, key=lambda swap: swap[0] - swap[1])

    def _gains(self, gradient: Floats, bend: Floats) -> Floats:
        """What each outside group would gain by moving as far as its bounds allow."""
        step = np.minimum(np.maximum(-gradient / bend, self._lower), self._upper)
        gains = -step * (gradient + bend * step / 2)
        return gains if self._member is None else np.bincount(self._member, gains).astype(float)
