"""The counts `weights @ z >= k`, which have a meaning in two cases.

If each entry has a minimum size `m` and a sign `s`, then `z = minimum(s * x / m, 1)` wherever the
rules hold. That is concave, so the count is a convex constraint.

A boolean with no minimum size may be 1 at a zero entry. Its lower count is then met by *padding*:
by setting more booleans to 1 afterwards. That is always possible, and free, if the other counts of
those booleans are plain and nested: the sets that they allow then form a matroid.
"""

from itertools import combinations

import numpy as np

from grasp_cvx._api.counts import refusals
from grasp_cvx._api.counts.refusals import refusal
from grasp_cvx._api.counts.rows import Count
from grasp_cvx._api.counts.switches import Switches
from grasp_cvx._arrays import Floats, Mask
from grasp_cvx._tolerances import CANCELED

DECIMALS = 4  # of the weights; half a finer step is no room beside the solvers' tolerances


class LowerCounts:
    """They may change the upper counts and the costs, which are then read from here."""

    def __init__(
        self, lower: list[Count], upper: list[Count], costs: Floats, switches: Switches
    ) -> None:
        self.upper, self.costs, self.constant = upper, costs.copy(), 0.0
        self.sized: list[Count] = []  # those that become convex constraints
        self.is_fixed = np.zeros(len(costs), bool)  # the booleans that must be 1
        self.is_feasible = True
        self._padded: list[Count] = []
        may_pad = switches.is_boolean.copy()
        may_pad[list(switches.sized)] = False
        for count in lower:
            if may_pad[count.indicators].all():
                self._padded.append(count)
            elif all(not may_pad[k] and _has_size(switches, k) for k in count.indicators):
                self.sized.append(count)
            else:
                raise refusal(count.constraint, refusals.NO_SIZE)
        self._fix_booleans()
        for count in self._padded:
            self._check_padding(count)

    def padded(self, is_on: Mask) -> Mask:
        """These indicators, with as many more as the lower counts need and the upper ones allow."""
        is_on = is_on | self.is_fixed
        for count in self._padded:
            for indicator in count.indicators[~is_on[count.indicators]]:
                if _is_met(count, is_on):
                    break
                is_on[indicator] = True
                is_on[indicator] = all(_has_room(upper, is_on) for upper in self.upper)
        return is_on

    def _fix_booleans(self) -> None:
        """Those that a count needs all of, as `z[3] == 1` does. They leave all counts and costs."""
        for count in self._padded:
            self.is_feasible &= _is_met(count, np.ones_like(self.is_fixed))
            if count.weights.sum() - count.weights.min() < count.amount * (1 - CANCELED):
                self.is_fixed[count.indicators] = True
        self.constant += float(self.costs[self.is_fixed].sum())
        self.costs[self.is_fixed] = 0
        self.upper = [_without(count, self.is_fixed) for count in self.upper]
        rest = (_without(count, self.is_fixed) for count in self._padded)
        self._padded = [count for count in rest if count.amount > 0 and len(count.indicators)]

    def _check_padding(self, count: Count) -> None:
        own = set(count.indicators.tolist())
        uppers = [upper for upper in self.upper if own.intersection(upper.indicators.tolist())]
        lowers = [lower for lower in self._padded if own.intersection(lower.indicators.tolist())]
        sets = [set(upper.indicators.tolist()) for upper in uppers]
        is_plain = not any(np.ptp(each.weights) for each in (count, *uppers))
        is_nested = all(a <= b or b <= a or not a & b for a, b in combinations(sets, 2))
        is_own = all(each <= own for each in sets) and len(lowers) == 1
        if not (is_plain and is_nested and is_own):
            raise refusal(count.constraint, refusals.NO_PADDING)
        self.is_feasible &= _is_met(count, self.padded(np.zeros_like(self.is_fixed)))

        costs, size = self.costs[count.indicators], np.ceil(_in_units(count) - CANCELED)
        is_exact = any(len(u.indicators) == len(own) and _in_units(u) < size + 1 for u in uppers)
        if costs.any() and (np.ptp(costs) or not is_exact):
            raise refusal(count.constraint, refusals.NO_PADDING)
        self.constant += float(size * costs[0])
        self.costs[count.indicators] = 0


def with_slack(count: Count) -> float:
    """An amount that the same supports meet, but none exactly, if the weights are on a grid.

    At exactly `k` entries the constraint would have no interior, and its multipliers no bound.
    """
    for step in (count.weights.min(), *10.0 ** -np.arange(DECIMALS + 1)):
        steps = count.weights / step
        if np.allclose(steps, steps.round(), rtol=CANCELED, atol=0):
            return float(step * (np.ceil(count.amount / step * (1 - CANCELED)) - 0.5))
    return count.amount


def _has_size(switches: Switches, indicator: int) -> bool:
    entry, *others = switches.groups[indicator]
    return not others and switches.least[entry] > 0 and switches.sign(entry) != 0


def _in_units(count: Count) -> float:
    """The amount of a count whose weights are equal."""
    return float(count.amount / count.weights[0])


def _is_met(count: Count, is_on: Mask) -> bool:
    return bool(count.weights @ is_on[count.indicators] >= count.amount * (1 - CANCELED))


def _has_room(count: Count, is_on: Mask) -> bool:
    return bool(count.weights @ is_on[count.indicators] <= count.amount * (1 + CANCELED))


def _without(count: Count, is_fixed: Mask) -> Count:
    stays = ~is_fixed[count.indicators]
    amount = count.amount - float(count.weights[~stays].sum())
    if abs(amount) <= CANCELED * abs(count.amount):
        amount = 0.0
    return Count(count.indicators[stays], count.weights[stays], amount, count.constraint)
