"""A lower bound on all supports that have some choices, and the rest from some open groups.

More columns never hurt, so the fit on all of them is such a bound. A ridge term or a box gives a
better one. Any fit's multipliers put a plane under the rest of the objective. What is then left
is a parabola for each column, and only as many open groups as there is room for may use theirs.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, Indices, Mask, largest, ratio
from grasp_cvx._search.protocol import Box, Fit, Outcome, Penalty
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search

BATCH = 20  # groups that join the working set at a time, or as many as it has
FAINT = 1e-4  # a group's least share of a place in the support, so that its ridge stays finite
SETTLED = 1e-6  # of the value: a bound this close to its fit is as good as it gets
CARRIED = 1e-2  # of a place: a group with less leaves the working set


class Bound(NamedTuple):
    value: float  # with the fit's error on the safe side
    error: float
    fit: Fit | None  # without its notes


def is_infeasible(search: Search) -> bool:
    """Whether no point meets the constraints, however many nonzeros it has."""
    oracle, groups = search.oracle, search.groups
    taken = np.arange(groups.count if oracle.has_edges else 0)
    fit = oracle.fit(groups.columns(taken), search.best)
    while fit.outcome is Outcome.INFEASIBLE:
        if not len(helpful := search.steepest(fit, max(BATCH, len(taken)), alone=False)):
            return True
        taken = np.union1d(taken, helpful)
        fit = oracle.fit(groups.columns(taken), fit)
    return False


class Relaxation:
    def __init__(self, search: Search) -> None:
        self.search, self.rules = search, search.rules
        in_group = self.rules.groups.labels >= 0
        self.ridge = search.oracle.ridge * in_group * (not search.oracle.has_edges)
        self.width = np.maximum(-self.rules.lower, self.rules.upper)
        self.boxed = (
            np.isfinite(self.width)
            & (self.width > 0)
            & in_group
            & (self.ridge == 0)
            & (not search.oracle.has_edges)
        )

    def depends_on_room(self, fit: Fit | None) -> bool:
        """Whether a bound from this fit may rise when an open group is taken."""
        return fit is None or bool(self.ridge.any() or self.boxed.any())

    def bound(
        self, chosen: Support, open_: Mask, near: Fit | None, cutoff: float, rounds: int
    ) -> Bound:
        """Work on the bound until it passes `cutoff`, or for `rounds` after it is clear it won't."""
        search, groups = self.search, self.rules.groups
        room, taken = self.rules.sparsity - len(chosen), self.rules.groups_of(chosen)
        working = open_ & (search.oracle.has_edges or near is None)
        if near is not None:
            working[search.used(near)] = True
        best = Bound(-np.inf, 0.0, near)
        while True:
            search.check_limits()
            working &= open_
            columns = groups.columns(np.union1d(taken, np.flatnonzero(working)))
            box = self.rules.box(columns, chosen) or Box(
                self.rules.lower[columns], self.rules.upper[columns]
            )
            penalty = self._penalty(columns, open_, room, near)
            fit = search.oracle.penalised(columns, near, box, penalty)
            missing = open_ & ~working
            if fit.outcome in (Outcome.INFEASIBLE, Outcome.OUTSIDE):
                helpful = (
                    search.steepest(
                        fit, max(BATCH, working.sum()), np.flatnonzero(missing), alone=False
                    )
                    if missing.any()
                    else []
                )
                if not len(helpful):
                    return Bound(np.inf, 0.0, None)
                working[helpful], near = True, fit
                continue
            if fit.outcome is not Outcome.MINIMAL:
                return best
            value, gains = self._from_multipliers(fit, penalty, open_, room)
            near = replace(fit, notes=None)
            best = (
                Bound(value - fit.error, fit.error, near)
                if value - fit.error > best.value
                else best._replace(fit=near)
            )
            threshold = np.partition(gains[working], -room)[-room] if working.sum() >= room else 0.0
            joining = largest(
                np.minimum(gains, 1e300)
                * (missing & (gains > threshold * self.depends_on_room(fit))),
                max(BATCH, working.sum()),
            )
            settled = (
                fit.loss - value <= SETTLED * abs(fit.loss) + fit.error and not penalty.ridge.any()
            )
            rounds -= fit.loss < cutoff and np.isfinite(value)
            if (
                best.value >= cutoff
                or rounds < 0
                or (not len(joining) and (settled or not penalty.ridge.any()))
            ):
                return best
            if fit.loss >= cutoff:
                rounds -= 0.25  # type: ignore[assignment]
            working[joining] = True
            if self.ridge.any():  # a newcomer starts where its own parabola is lowest
                near = self._with_newcomers(fit, joining, threshold, gains, room, open_)

    def _penalty(self, columns: Indices, open_: Mask, room: int, near: Fit | None) -> Penalty:
        """What makes a fit's multipliers good ones: the relaxations of a ridge and of a box."""
        groups = self.rules.groups
        labels = groups.labels[columns]
        is_open = open_[labels] & (labels >= 0)
        share = ratio(
            1.0 * (is_open & self.boxed[columns]), self.width[columns] * groups.sizes[labels] * room
        )
        if near is None or share @ np.abs(near.on(columns)) < 0.99:
            share = 0 * share
        ridge = self.ridge[columns] * is_open
        if near is not None and ridge.any():
            ridge = ridge * (1 / np.maximum(self._places(near, open_, room)[labels], FAINT) - 1)
        return Penalty(ridge * (near is not None), share)

    def _places(self, fit: Fit, open_: Mask, room: int) -> Floats:
        """Share out the room in proportion to the groups' sizes, with at most a place for each."""
        sizes = (
            np.sqrt(self.rules.groups.totals(self.ridge[fit.columns] * fit.values**2, fit.columns))
            * open_
        )
        ordered = np.sort(sizes[sizes > 0])[::-1]
        if len(ordered) <= room:
            return np.ones(len(sizes))
        level = (ordered[::-1].cumsum()[::-1][:room] / (room - np.arange(room))).min()
        return np.minimum(sizes / level, 1)

    def _with_newcomers(
        self, fit: Fit, joining: Indices, threshold: float, gains: Floats, room: int, open_: Mask
    ) -> Fit:
        columns = np.union1d(fit.columns, new := self.rules.groups.members(joining))
        values = fit.on(columns)
        slope = self.search.oracle.gradient(fit)[new]
        values[columns.searchsorted(new)] = -0.1 * ratio(slope, 2 * self.ridge[new])
        return replace(fit, columns=columns, values=values, notes=None)

    def _from_multipliers(
        self, fit: Fit, penalty: Penalty, open_: Mask, room: int
    ) -> tuple[float, Floats]:
        """The bound, and the most that each group could gain under the fit's plane."""
        groups, ridge, z = self.rules.groups, self.ridge, np.zeros(len(self.ridge))
        z[fit.columns] = fit.values
        slope = self.search.oracle.gradient(fit) - 2 * ridge * z
        lowest = np.where(ridge > 0, -slope / (2 * ridge), -np.inf * np.sign(slope))
        lowest = np.where(slope == 0, 0, lowest).clip(self.rules.lower, self.rules.upper)
        # Where no penalty acts, the fit has found the lowest point itself, to within its error.
        unpenalised = fit.columns[(penalty.ridge == 0) & (penalty.share == 0)]
        lowest[unpenalised] = z[unpenalised]
        gains, used = (
            groups.totals(np.where(np.isinf(at), np.inf, -at * (slope + ridge * at)))
            for at in (lowest, z)
        )
        gains = np.where(open_, np.maximum(gains, 0), 0)
        loss = fit.loss - float(penalty.ridge @ fit.values**2)
        return loss + float(used[open_].sum() - np.sort(gains)[-room:].sum()), gains
