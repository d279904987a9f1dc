"""What all backends share: from the links' duals to gradients and curvature in the columns."""

from functools import cached_property
from typing import TypeAlias

import numpy as np

from grasp_cvx._arrays import Floats, Indices, inverse, largest, ratio
from grasp_cvx._model import smooth
from grasp_cvx._model.link import Link
from grasp_cvx._model.model import Model
from grasp_cvx._search.protocol import Curvature, Fit, Reach

# For each link: some of its rows, and the loss's derivative in `u` there. It is zero elsewhere.
Duals: TypeAlias = list[tuple[Indices | slice, Floats]]
Bends: TypeAlias = list[tuple[Link, smooth.Curvature]]

MOST_ENTRIES = 4_000_000  # of the Hessian, at one time
SHORTLIST = 250  # the number of steepest columns to describe
MOST_ELIMINATED = 150  # free columns; with more, only those like an intercept are minimised out


class Derivatives:
    def __init__(self, model: Model, free: Indices) -> None:
        self.model, self.free = model, free
        self.lower, self.upper = model.lower, model.upper
        self.size = max([10 * model.width, *(link.map.size for link in model.links)])
        self.floor, self.optimism = model.floor, np.inf
        if model.is_smooth_and_unconstrained:
            self.optimism = 1.0 if model.is_quadratic else 1.3
        self._counted = np.ones(model.width, bool)
        self._counted[free] = False
        self._gradient: tuple[Fit, Floats] | None = None  # the latest, which is often asked again
        self._norms: dict[Link, tuple[Floats, Floats]] = {}

    def duals(self, fit: Fit) -> Duals:
        return fit.duals

    def gradient(self, fit: Fit) -> Floats:
        if self._gradient is None or self._gradient[0] is not fit:
            gradient = self.model.linear.copy() if fit.feasible else np.zeros(self.model.width)
            for link, dual in zip(self.model.links, self._full_duals(fit), strict=True):
                if dual.any():
                    gradient += link.map.adjoint(dual)
            self._gradient = fit, gradient
        return self._gradient[1]

    def hessian(self, fit: Fit, columns: Indices) -> Floats:
        return self._on_rows(self._bends(fit), columns, columns)[1]

    def curvature(self, fit: Fit, reach: Reach) -> Curvature:
        width, active = self.model.width, fit.columns[self._counted[fit.columns]]
        free = self.free if len(self.free) <= MOST_ELIMINATED else self._intercepts
        columns, bends = np.concatenate([free, active]), self._bends(fit)
        affordable = reach == "all" and width * len(columns) <= MOST_ENTRIES
        if affordable or (reach != "own" and width <= 5 * SHORTLIST):
            rows = np.arange(width)
            diagonal, cross = self._on_all_rows(bends, columns)
        else:
            rows = np.sort(columns)
            if reach != "own":
                gradient = self.gradient(fit)
                room = np.where(gradient > 0, self.lower < 0, self.upper > 0)
                slopes = ratio(np.abs(gradient) * room, self.scale)
                rows = np.union1d(rows, largest(slopes, SHORTLIST + len(active)))
            diagonal, cross = self._on_rows(bends, rows, columns)
        diagonal, cross = _eliminate(diagonal, cross, rows.searchsorted(free))
        if reach != "own":
            return Curvature(rows, active, diagonal, cross)
        own = rows.searchsorted(active)
        return Curvature(active, active, diagonal[own], cross[own])

    @cached_property
    def scale(self) -> Floats:
        """Column norms, from the objective; failing that, from the constraints or the bounds."""
        squares, unseen = np.zeros(self.model.width), np.ones(self.model.width, bool)
        for in_constraint in (False, True):
            links = [link for link in self.model.links if link.in_constraint == in_constraint]
            if not links:
                continue
            bends = [(k, smooth.Curvature(np.broadcast_to(k.weights, k.map.rows))) for k in links]
            whole, cross = self._on_all_rows(bends, self._intercepts)
            centred, _ = _eliminate(whole, cross, self._intercepts)
            # A constant column is useless beside an intercept, unless a constraint needs it.
            redundant = centred <= 4e-12 * whole
            centred[redundant] = whole[redundant] if self.model.constraints else 0
            squares[unseen] = centred[unseen]
            unseen &= whole == 0
        unseen &= self.model.linear != 0
        room = self.upper[unseen] - self.lower[unseen]
        squares[unseen] = np.where((room > 0) & (room < np.inf), room, 1.0) ** -2
        return np.sqrt(squares)

    @cached_property
    def _intercepts(self) -> Indices:
        """The unbounded free columns that reach many rows, unlike slack variables."""
        free = self.model.without_bounds(self.free)
        if len(free) > 1:
            blocks = (block.matrix for block in self.model.blocks(free))
            free = free[sum(((b != 0).sum(axis=0) for b in blocks), np.zeros(len(free))) > 4]
        affordable = min(MOST_ELIMINATED, 5 * MOST_ENTRIES // self.model.width + 1)
        return free if len(free) <= affordable else free[:0]

    def _full_duals(self, fit: Fit) -> list[Floats]:
        duals = [np.zeros(link.map.rows) for link in self.model.links]
        for full, (rows, dual) in zip(duals, self.duals(fit) or (), strict=False):
            full[rows] = dual
        return duals

    def _bends(self, fit: Fit) -> Bends:
        """Each link's curvature in `u`: exact for a smooth term, else an estimate."""
        bends = []
        for link, dual in zip(self.model.links, self._full_duals(fit), strict=True):
            if not fit.feasible:  # the loss is a distance
                touched = np.abs(dual) > 1e-6 * np.abs(dual).max()
                bends.append((link, smooth.Curvature(touched / max(fit.violation, 1e-12))))
            elif link.rule:
                bends.append((link, link.expand(link.at(fit.columns, fit.values))[2]))
            elif dual.any():
                bends.append((link, smooth.Curvature(_smoothed_kinks(link, fit, dual))))
        return bends

    def _on_all_rows(self, bends: Bends, columns: Indices) -> tuple[Floats, Floats]:
        """The Hessian's diagonal and these columns of it, without copying the data."""
        diagonal, cross = np.zeros(self.model.width), np.zeros((self.model.width, len(columns)))
        for link, bend in bends:
            diagonal += self._squared_norms(link, bend.whole_diagonal())
            if len(columns):
                cross += link.map.adjoint(bend.times(link.map.columns(columns)))
        return diagonal, cross

    def _on_rows(self, bends: Bends, rows: Indices, columns: Indices) -> tuple[Floats, Floats]:
        """The same, on a few rows only, which include the columns."""
        diagonal, cross = np.zeros(len(rows)), np.zeros((len(rows), len(columns)))
        for link, bend in bends:
            live, block, _ = link.restrict(rows)
            bend = bend._replace(diagonal=bend.diagonal[live])
            diagonal += (block**2).T @ bend.whole_diagonal()
            cross += bend.between(block, block[:, rows.searchsorted(columns)])
        return diagonal, cross

    def _squared_norms(self, link: Link, weights: Floats) -> Floats:
        """Remembers one pass over the data, since a quadratic's weights never change."""
        peak = weights.max()
        if peak == 0:
            return np.zeros(self.model.width)
        shape = weights / peak
        if link not in self._norms or not np.array_equal(self._norms[link][0], shape):
            self._norms[link] = shape, link.map.squared_norms(shape)
        return peak * self._norms[link][1]


def _eliminate(diagonal: Floats, cross: Floats, rows: Indices) -> tuple[Floats, Floats]:
    """The Schur complement that minimises out the first columns of `cross`, found at `rows`."""
    first, rest = cross[:, : len(rows)], cross[:, len(rows) :]
    if not len(rows):
        return diagonal.copy(), rest
    share = first @ inverse(first[rows])
    return (diagonal - np.einsum("ij,ij->i", share, first)).clip(0), rest - share @ rest[rows]


def _smoothed_kinks(link: Link, fit: Fit, dual: Floats) -> Floats:
    """Curvature for a link that has none: its slopes, spread over the distance to a kink.

    Hinges, absolute values and constraints all have their kink at `u = 0`, so rows near zero
    count most, as in iteratively reweighted least squares.
    """
    rows, matrix, offset = link.restrict(fit.columns)
    distance = np.zeros(link.map.rows)
    distance[rows] = np.abs(matrix @ fit.values + offset)
    # An equality is all kink: make it stiff, not rigid.
    least = 1e-4 * np.mean(abs(matrix) @ np.abs(fit.values) + np.abs(offset))
    if link.radial:
        return np.full(
            len(dual), np.linalg.norm(dual) / (max(np.linalg.norm(distance), least) or 1)
        )
    typical = max(float(np.median(distance[rows])), least) or 1.0
    weights = np.broadcast_to(link.weights, len(dual))
    return (
        weights * (np.abs(dual[rows]).sum() / (weights[rows].sum() or 1)) / (distance + typical / 2)
    )
