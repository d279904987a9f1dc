"""The bound for any model, from the multipliers of certified fits.

Write the objective as `h(z) + ridge @ z**2`, where `h` is convex and the ridge may be zero. A fit's
multipliers put a plane `constant + s @ z` under `h` on the feasible set. What is then left is
separable, and a column in use lowers it by at most

    gain[j] = -min(s[j] * u + ridge[j] * u**2 for u within its bounds).

Only `room` of the open groups can be in use, each for its fixed cost. So this is a bound:

    constant - sum(the gains of the chosen groups) - sum(the `room` largest net gains of open ones).

With no ridge and no bounds a gain is zero or infinite, and this is just the fit on all open groups.
Otherwise the best plane comes from a fit with a penalty: the perspective relaxation of the ridge,
or the l1 relaxation of the bounds. The penalty only makes the bound strong; any fit makes it valid.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, Indices, Mask, largest, ratio
from grasp_cvx._search.proof.bound import Bound
from grasp_cvx._search.rules import Support
from grasp_cvx._search.slopes import improving
from grasp_cvx._search.state import Search
from grasp_cvx._tolerances import FAR, ROUNDING
from grasp_cvx._types import Fit, Outcome, Penalty

BATCH = 20  # groups that join the working set at a time, or as many as it has
LEAST_INDICATOR = 1e-4  # of a group in the perspective relaxation, so that its ridge stays finite
ROOT_ROUNDS, NODE_ROUNDS = 60, 1  # of work on a bound that will not close its node
HUGE = 1e300  # stands for an infinite gain in a ranking


class NodeFit(NamedTuple):
    """A node's bound, and the fit that its children start from."""

    fit: Fit | None  # without its multipliers, to save memory
    value: float
    paid: Floats  # by group: the part of an open group's fixed cost that `value` holds
    left: int = 0  # how many groups are chosen or open, which only falls down the tree


class General:
    """Where the gradient is only a guide (`has_domains`), this bound fits all open groups."""

    def __init__(self, search: Search) -> None:
        self.search, self.rules = search, search.rules
        is_relaxed = (self.rules.groups.labels >= 0) & (not search.traits.has_domains)
        ridge = search.oracle.relaxations.ridge if search.traits.is_convex else 0.0
        self.ridge = ridge * is_relaxed
        self.big_m = np.maximum(-self.rules.lower, self.rules.upper)  # the largest `abs(z)`
        # A bound that stands for infinity would magnify the fits' errors, and bound nothing.
        is_near = (self.big_m > 0) & (self.big_m <= FAR * search.units)
        self.is_boxed = is_relaxed & (self.ridge == 0) & is_near
        # Whether the bound may rise when a group is chosen, and not only when one is excluded.
        self.uses_room = bool(self.ridge.any() or self.is_boxed.any())
        self._nothing_paid = np.zeros(self.rules.groups.count)

    def bound(self, chosen: Support, is_open: Mask, parent: NodeFit | None, cutoff: float) -> Bound:
        search = self.search
        rules = self.rules
        left = len(chosen) + int(is_open.sum())
        if not search.traits.is_convex or (rules.sparsity == 1 and not self.uses_room):
            # A fit on many columns is no bound, or costs more than all the leaves.
            return Bound(-np.inf)
        if parent is None:
            state = self._raised(chosen, is_open, search.incumbent, cutoff, ROOT_ROUNDS)
        elif parent.left == left and parent.fit and not (self.uses_room or rules.has_min_sizes):
            state = parent  # its problem is the same
        else:
            state = self._raised(chosen, is_open, parent.fit, cutoff, NODE_ROUNDS)
        # The caller adds the whole fixed cost of each group that was chosen since that fit.
        value = state.value - float(state.paid[rules.groups_of(chosen)].sum())
        found = Bound(value, state._replace(left=left))
        if state.fit is None or value >= cutoff:
            return found
        used = [group for group in search.largest_first(state.fit).tolist() if is_open[group]]
        if rules.allows([*chosen, *used]):
            found = found._replace(support=chosen | set(rules.choices(used, state.fit).tolist()))
        return found._replace(size=2 * len(state.fit.columns), branch=used[0] if used else None)

    def _raised(
        self, chosen: Support, is_open: Mask, near: Fit | None, cutoff: float, rounds: float
    ) -> NodeFit:
        """Raise the bound by column generation, until it passes `cutoff` or the rounds run out.

        Each fit is on a working set of the open groups, which those that would gain then join. A
        fit uses up a round only if it gives a finite bound.
        """
        search, room = self.search, self.rules.room(chosen, is_open)
        working = self._first_working_set(is_open, near)
        best = NodeFit(near, -np.inf, self._nothing_paid)
        while rounds >= 0 and best.value < cutoff:
            search.check_limits()
            fit, penalty = self._fit(chosen, working, is_open, near)
            missing = is_open & ~working
            batch = max(BATCH, working.sum())
            if fit.outcome in (Outcome.INFEASIBLE, Outcome.OUTSIDE_DOMAIN):
                joining = improving(search, fit, batch, np.flatnonzero(missing))
                if not len(joining):
                    return NodeFit(None, np.inf, self._nothing_paid)
                working[joining], near = True, fit
                continue
            if fit.outcome is not Outcome.MINIMAL:
                break
            value, gains, paid = self._from_multipliers(fit, penalty, chosen, is_open)
            if value > best.value:
                best = best._replace(value=value, paid=paid)
            best = best._replace(fit=replace(fit, primal_dual=None))
            if self.uses_room and working.sum() >= room:  # only the largest gains count
                missing &= gains > np.partition(gains[working], -room)[-room]
            joining = largest(np.where(missing, np.minimum(gains, HUGE), 0), batch)
            if not len(joining) and not penalty.ridge.any():  # the next fit would be the same
                break
            rounds -= np.isfinite(value)
            working[joining], near = True, self._with_joining(fit, joining)
        return best

    def _first_working_set(self, is_open: Mask, near: Fit | None) -> Mask:
        if near is None or self.search.traits.has_domains:
            return is_open.copy()
        working = np.zeros(len(is_open), bool)
        working[self.search.used(near)] = True
        return working & is_open

    def _fit(
        self, chosen: Support, working: Mask, is_open: Mask, near: Fit | None
    ) -> tuple[Fit, Penalty]:
        """The penalised fit on the chosen groups and the working set."""
        rules, room = self.rules, self.rules.room(chosen, is_open)
        columns = rules.groups.columns(np.union1d(rules.groups_of(chosen), np.flatnonzero(working)))
        ridge = self._perspective_weights(columns, is_open, room, near)
        penalty = Penalty(ridge, *self._big_m_weights(columns, is_open, room, near))
        box = rules.box(columns, chosen)
        fit = self.search.oracle.relaxations.penalized(columns, near, box, penalty)
        return fit, penalty

    def _big_m_weights(
        self, columns: Indices, is_open: Mask, room: int, near: Fit | None
    ) -> tuple[Floats, Floats]:
        """`l1` and `share`, from the indicator `t = mean(abs(z) / big_m)` of each open group.

        The groups pay `fixed_cost * t`, and have `sum(t) <= room`.
        """
        groups = self.rules.groups
        labels = groups.labels[columns]
        is_counted = is_open[labels] & self.is_boxed[columns]
        share = ratio(1.0 * is_counted, self.big_m[columns] * groups.sizes[labels] * room)
        l1 = share * room * np.append(self.rules.fixed_costs, 0)[labels]
        may_bind = near is not None and share @ np.abs(near.on(columns)) >= 0.99
        return l1, share * may_bind

    def _perspective_weights(
        self, columns: Indices, is_open: Mask, room: int, near: Fit | None
    ) -> Floats:
        """What turns `ridge * z**2` into its perspective `ridge * z**2 / t`, in the open groups.

        The indicators `t` are the best for the last fit, so rounds alternate between `z` and `t`.
        """
        labels = self.rules.groups.labels[columns]
        ridge = self.ridge[columns] * is_open[labels]
        if near is None or not ridge.any():
            return 0 * ridge
        t = np.maximum(self._indicators(near, is_open, room)[labels], LEAST_INDICATOR)
        return ridge * (1 / t - 1)

    def _indicators(self, fit: Fit, is_open: Mask, room: int) -> Floats:
        """About the `t` that minimises `sum(size**2 / t + fixed_cost * t)`, for `sum(t) <= room`.

        `size**2` is a group's ridge term. Each `t` is in proportion to `size`, up to 1.
        """
        groups, fixed_costs = self.rules.groups, self.rules.fixed_costs
        squares = groups.totals(self.ridge[fit.columns] * fit.coefficients**2, fit.columns)
        sizes = np.sqrt(squares) * is_open
        without_limit = np.where(fixed_costs > 0, ratio(sizes, np.sqrt(fixed_costs)), 1).clip(0, 1)
        ascending = np.sort(sizes[sizes > 0])
        if len(ascending) <= room:
            return without_limit
        # If the k largest have t = 1, the others share room - k. The right k gives the least level.
        level = (ascending.cumsum()[::-1][:room] / (room - np.arange(room))).min()
        return np.minimum(sizes / level, without_limit)

    def _with_joining(self, fit: Fit, joining: Indices) -> Fit:
        """The fit with a short step in the joining groups, as a zero would get no indicator."""
        columns = np.union1d(fit.columns, new := self.rules.groups.members(joining))
        values = fit.on(columns)
        slope = self.search.oracle.gradient(fit)[new]
        values[columns.searchsorted(new)] = -0.1 * ratio(slope, 2 * self.ridge[new])
        return replace(fit, columns=columns, coefficients=values, primal_dual=None)

    def _from_multipliers(
        self, fit: Fit, penalty: Penalty, chosen: Support, is_open: Mask
    ) -> tuple[float, Floats, Floats]:
        """The bound, each open group's gain net of its fixed cost, and what that took off the gain.

        The plane lies under `h` in the columns outside the fit as well, because the fit's
        multipliers are dual feasible for every row, whichever columns it has.
        """
        rules, groups, x = self.rules, self.rules.groups, fit.coefficients
        most, at_fit = self._gains(fit, penalty, chosen)
        # The plane's constant: the fit's certified bound, less the penalty, the ridge and `s @ x`.
        penalty_value = penalty.ridge @ x**2 + penalty.l1 @ np.abs(x)
        constant = fit.bound - float(penalty_value - at_fit[fit.columns].sum())
        gross = np.where(is_open, groups.totals(most), 0).clip(0)
        paid = np.minimum(gross, rules.fixed_costs) if rules.has_fixed_costs else self._nothing_paid
        gains = gross - paid
        taken = groups.columns(rules.groups_of(chosen))
        room = rules.room(chosen, is_open)
        fall = float(most[taken].sum() + np.sort(gains)[-room:].sum())
        rounding = ROUNDING * float(penalty_value + np.abs(at_fit).sum())  # large entries cancel
        return constant - fall - rounding, gains, paid

    def _gains(self, fit: Fit, penalty: Penalty, chosen: Support) -> tuple[Floats, Floats]:
        """Each column's `-(s * u + ridge * u**2)`: at its best `u`, and at the fit's."""
        rules, oracle = self.rules, self.search.oracle
        ridge = oracle.relaxations.ridge if self.ridge.any() else self.ridge
        s = oracle.relaxations.gradient_without_ridge(fit) if ridge.any() else oracle.gradient(fit)
        z = np.zeros(len(ridge))
        lower = rules.lower.copy()
        upper = rules.upper.copy()
        z[fit.columns] = fit.coefficients
        lower[fit.columns], upper[fit.columns] = rules.box(fit.columns, chosen)
        best = np.where(ridge > 0, -s / (2 * ridge), -np.inf * np.sign(s))
        best = np.where(s == 0, 0, best).clip(lower, upper)
        # Where no penalty acts, the fit has found the best `u` itself, as its bound certifies.
        settled = fit.columns[(ridge[fit.columns] == 0) & (penalty.share + penalty.l1 == 0)]
        best[settled] = z[settled]
        return np.where(np.isinf(best), np.inf, -best * (s + ridge * best)), -z * (s + ridge * z)
