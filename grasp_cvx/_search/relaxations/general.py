"""The bound for any model, from certified fits.

More columns never hurt, so the fit on all open ones is a bound. A ridge term or a box gives a
better one. Any fit's multipliers put a plane under the rest of the objective. What is then left
is a parabola for each column, and only as many open groups as there is room for may use theirs,
each for its fee.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, Indices, Mask, largest, ratio
from grasp_cvx._search.protocol import Fit, Outcome, Penalty
from grasp_cvx._search.relaxations.bound import Bound
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search

FEW = 50  # open groups: one fit on all is cheaper than two on some
BATCH = 20  # groups that join the working set at a time, or as many as it has
FAINT = 1e-4  # a group's least share of a place in the support, so that its ridge stays finite
ROOT_ROUNDS, NODE_ROUNDS = 60, 1  # of work on a bound that will not close its node
HOPEFUL = 0.25  # what a round counts for while the bound may yet reach the cutoff


class State(NamedTuple):
    fit: Fit | None  # without its notes
    value: float
    left: int  # how many groups are chosen or open, which only falls down the tree


def is_infeasible(search: Search) -> bool:
    """Whether no point meets the constraints, however many nonzeros it has."""
    oracle, groups = search.oracle, search.groups
    taken = np.arange(groups.count if oracle.has_domains else 0)
    fit = oracle.fit(groups.columns(taken), search.best)
    while fit.outcome is Outcome.INFEASIBLE:
        if not len(helpful := search.steepest(fit, max(BATCH, len(taken)), alone=False)):
            return True
        taken = np.union1d(taken, helpful)
        fit = oracle.fit(groups.columns(taken), fit)
    return False


class General:
    def __init__(self, search: Search) -> None:
        self.search, self.rules = search, search.rules
        in_group = self.rules.groups.labels >= 0
        self.ridge = search.oracle.ridge * in_group * (not search.oracle.has_domains)
        self.width = np.maximum(-self.rules.lower, self.rules.upper)
        self.boxed = (
            np.isfinite(self.width)
            & (self.width > 0)
            & in_group
            & (self.ridge == 0)
            & (not search.oracle.has_domains)
        )

    @property
    def uses_room(self) -> bool:
        """Whether a bound may rise when an open group is taken, and not only when one is shut."""
        return bool(self.ridge.any() or self.boxed.any())

    def bound(self, chosen: Support, open_: Mask, parent: State | None, cutoff: float) -> Bound:
        search, rules, count = self.search, self.rules, len(chosen) + int(open_.sum())
        if parent is None:
            state = self._raised(chosen, open_, search.best, cutoff, ROOT_ROUNDS)
        elif parent.left == count and parent.fit and not (self.uses_room or rules.has_min_sizes):
            state = parent
        else:
            state = self._raised(chosen, open_, parent.fit, cutoff, NODE_ROUNDS)
        found = Bound(state.value, state._replace(left=count))
        if state.fit is None or state.value >= cutoff:
            return found
        used = [group for group in search.strongest(state.fit).tolist() if open_[group]]
        if rules.allows([*chosen, *used]):
            found = found._replace(support=chosen | set(rules.choices(used, state.fit).tolist()))
        return found._replace(size=2 * len(state.fit.columns), branch=used[0] if used else None)

    def _raised(
        self, chosen: Support, open_: Mask, near: Fit | None, cutoff: float, rounds: float
    ) -> State:
        """Raise the bound past `cutoff`; or for `rounds`, if a fit shows that it cannot get there.

        Each fit is on a working set of the open groups, which those that would gain then join.
        """
        search, room = self.search, self.rules.sparsity - len(chosen)
        working = open_ & (search.oracle.has_domains or near is None or open_.sum() <= FEW)
        if near is not None:
            working[search.used(near)] = True
        working &= open_
        best = State(near, -np.inf, 0)
        while rounds >= 0 and best.value < cutoff:
            search.check_limits()
            fit, penalty = self._fit(chosen, working, open_, near)
            missing, batch = open_ & ~working, max(BATCH, working.sum())
            if fit.outcome in (Outcome.INFEASIBLE, Outcome.OUTSIDE_DOMAIN):
                joining = search.steepest(fit, batch, np.flatnonzero(missing), alone=False)
                if not len(joining):
                    return State(None, np.inf, 0)
                working[joining], near = True, fit
                continue
            if fit.outcome is not Outcome.MINIMAL:
                break
            value, gains = self._from_multipliers(fit, penalty, chosen, open_)
            best = max(best, State(None, value, 0), key=lambda b: b.value)
            best = best._replace(fit=replace(fit, primal_dual=None))
            if self.uses_room and working.sum() >= room:
                missing &= gains > np.partition(gains[working], -room)[-room]
            joining = largest(np.where(missing, np.minimum(gains, 1e300), 0), batch)
            if not len(joining) and not penalty.ridge.any():
                break
            rounds -= HOPEFUL if fit.loss >= cutoff else np.isfinite(value)
            working[joining], near = True, self._with_newcomers(fit, joining)
        return best

    def _fit(
        self, chosen: Support, working: Mask, open_: Mask, near: Fit | None
    ) -> tuple[Fit, Penalty]:
        rules = self.rules
        columns = rules.groups.columns(np.union1d(rules.groups_of(chosen), np.flatnonzero(working)))
        box = rules.box(columns, chosen)
        penalty = self._penalty(columns, open_, rules.sparsity - len(chosen), near)
        return self.search.oracle.penalized(columns, near, box, penalty), penalty

    def _penalty(self, columns: Indices, open_: Mask, room: int, near: Fit | None) -> Penalty:
        """What makes a fit's multipliers good ones: the relaxations of a ridge and of a box."""
        groups = self.rules.groups
        labels = groups.labels[columns]
        is_open = open_[labels] & (labels >= 0)
        share = ratio(
            1.0 * (is_open & self.boxed[columns]), self.width[columns] * groups.sizes[labels] * room
        )
        l1 = share * room * np.append(self.rules.fixed_costs, 0)[labels]
        if near is None or share @ np.abs(near.on(columns)) < 0.99:  # it would not bind
            share = 0 * share
        ridge = self.ridge[columns] * is_open
        if near is not None and ridge.any():
            ridge = ridge * (1 / np.maximum(self._places(near, open_, room)[labels], FAINT) - 1)
        return Penalty(ridge * (near is not None), l1, share)

    def _places(self, fit: Fit, open_: Mask, room: int) -> Floats:
        """Share out the room in proportion to the groups' sizes, with at most a place for each."""
        sizes = (
            np.sqrt(
                self.rules.groups.totals(self.ridge[fit.columns] * fit.coefficients**2, fit.columns)
            )
            * open_
        )
        ordered = np.sort(sizes[sizes > 0])[::-1]
        # A share `t` costs `size**2 / t + fixed_cost * t`, which is least at `size / sqrt(fixed_cost)`.
        worth = np.where(
            self.rules.fixed_costs > 0, ratio(sizes, np.sqrt(self.rules.fixed_costs)), 1
        ).clip(0, 1)
        if len(ordered) <= room:
            return worth
        level = (ordered[::-1].cumsum()[::-1][:room] / (room - np.arange(room))).min()
        return np.minimum(sizes / level, worth)

    def _with_newcomers(self, fit: Fit, joining: Indices) -> Fit:
        """Under a ridge, a newcomer needs a size, to be given a share of the room."""
        columns = np.union1d(fit.columns, new := self.rules.groups.members(joining))
        values = fit.on(columns)
        slope = self.search.oracle.gradient(fit)[new]
        values[columns.searchsorted(new)] = -0.1 * ratio(slope, 2 * self.ridge[new])
        return replace(fit, columns=columns, coefficients=values, primal_dual=None)

    def _from_multipliers(
        self, fit: Fit, penalty: Penalty, chosen: Support, open_: Mask
    ) -> tuple[float, Floats]:
        """The bound, and the most that each group could gain under the fit's plane."""
        rules, oracle, groups = self.rules, self.search.oracle, self.rules.groups
        ridge = oracle.ridge if self.ridge.any() else self.ridge
        z, lower, upper = np.zeros(len(ridge)), rules.lower.copy(), rules.upper.copy()
        z[fit.columns] = fit.coefficients
        lower[fit.columns], upper[fit.columns] = rules.box(fit.columns, chosen)
        slope = oracle.gradient_without_ridge(fit) if ridge.any() else oracle.gradient(fit)
        lowest = np.where(ridge > 0, -slope / (2 * ridge), -np.inf * np.sign(slope))
        lowest = np.where(slope == 0, 0, lowest).clip(lower, upper)
        # Where no penalty acts, the fit has found the lowest point itself, as its bound certifies.
        settled = fit.columns[(ridge[fit.columns] == 0) & (penalty.share + penalty.l1 == 0)]
        lowest[settled] = z[settled]
        most, used = (
            np.where(np.isinf(at), np.inf, -at * (slope + ridge * at)) for at in (lowest, z)
        )
        gains = np.where(open_, np.maximum(groups.totals(most) - rules.fixed_costs, 0), 0)
        taken, room = groups.columns(rules.groups_of(chosen)), rules.sparsity - len(chosen)
        plane = fit.bound - float(
            penalty.ridge @ fit.coefficients**2
            + penalty.l1 @ np.abs(fit.coefficients)
            - used[fit.columns].sum()
        )
        return plane - float(most[taken].sum() + np.sort(gains)[-room:].sum()), gains
