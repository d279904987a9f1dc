"""The counts `weights @ z >= k`, which have a meaning in two cases.

If each entry has a minimum size `m` and a sign `s`, then `z = minimum(s * x / m, 1)` wherever the
rules hold. That is concave, so the count is a convex constraint.

A boolean with no minimum size may be 1 at a zero entry. Its lower count is then met by *padding*:
by setting more booleans to 1 afterwards. That is always possible, and free, if the other counts of
those booleans are plain and nested: the sets that they allow then form a matroid. Else each of
them gets a column, which is 1 while its group is in the support, and the count is a row on those.
"""

from collections import defaultdict

import numpy as np

from grasp_cvx._api.counts import refusals
from grasp_cvx._api.counts.refusals import refusal
from grasp_cvx._api.counts.rows import Count
from grasp_cvx._api.counts.switches import Switches
from grasp_cvx._arrays import Floats, Mask
from grasp_cvx._deadline import check_time
from grasp_cvx._tolerances import CANCELED

DECIMALS = 4  # of the weights; half a finer step is no room beside the solvers' tolerances


class LowerCounts:
    """They may change the upper counts and the costs, which are then read from here."""

    def __init__(
        self, lower: list[Count], upper: list[Count], costs: Floats, switches: Switches
    ) -> None:
        self.upper, self.costs, self.constant = upper, costs.copy(), 0.0
        self.sized: list[Count] = []  # those that become convex constraints
        self.on_columns: list[Count] = []  # those whose booleans need columns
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
        self._uppers_of = _counts_by_indicator(self.upper)
        self._lowers_of = _counts_by_indicator(self._padded)
        if not all(map(self._is_free_to_pad, self._padded)):
            self.on_columns, self._padded = self._padded, []
        padded = self.padded(np.zeros_like(self.is_fixed))
        for count in self._padded:
            self.constant += float(np.ceil(_in_units(count)) * self.costs[count.indicators[0]])
            self.costs[count.indicators] = 0
            self.is_feasible &= _weight(count, padded) >= count.amount

    def padded(self, is_on: Mask) -> Mask:
        """These indicators, with as many more as the lower counts need and the upper ones allow."""
        is_on = is_on | self.is_fixed
        room = [upper.amount - _weight(upper, is_on) for upper in self.upper]
        for count in self._padded:
            missing = count.amount - _weight(count, is_on)
            for indicator, weight in zip(count.indicators.tolist(), count.weights, strict=True):
                uppers = self._uppers_of[indicator]
                has_room = all(own <= room[number] for number, own in uppers.items())
                if missing > 0 and has_room and not is_on[indicator]:
                    is_on[indicator] = True
                    missing -= weight
                    for number, own in uppers.items():
                        room[number] -= own
        return is_on

    def _fix_booleans(self) -> None:
        """Those that a count needs all of, as `z[3] == 1` does. They leave all counts and costs."""
        for count in self._padded:
            self.is_feasible &= bool(count.weights.sum() >= count.amount)
            if count.weights.sum() - count.weights.min() < count.amount:
                self.is_fixed[count.indicators] = True
        self.constant += float(self.costs[self.is_fixed].sum())
        self.costs[self.is_fixed] = 0
        self.upper = [_without(count, self.is_fixed) for count in self.upper]
        rest = (_without(count, self.is_fixed) for count in self._padded)
        self._padded = [count for count in rest if count.amount > 0 and len(count.indicators)]

    def _is_free_to_pad(self, count: Count) -> bool:
        check_time()
        own = count.indicators.tolist()
        uppers = [self.upper[n] for n in {n for k in own for n in self._uppers_of[k]}]
        is_plain = not any(np.ptp(each.weights) for each in (count, *uppers))
        is_alone = all(len(self._lowers_of[k]) == 1 for k in own)
        costs, size = self.costs[count.indicators], np.ceil(_in_units(count))
        is_exact = any(len(u.indicators) == len(own) and _in_units(u) < size + 1 for u in uppers)
        has_fixed_cost = not costs.any() or (is_exact and not np.ptp(costs))
        return is_plain and is_alone and has_fixed_cost and _are_nested_within(count, uppers)


def with_slack(count: Count) -> float:
    """An amount that the same supports meet, but none exactly, if the weights are on a grid.

    At exactly `k` entries the constraint would have no interior, and its multipliers no bound.
    """
    for step in (count.weights.min(), *10.0 ** -np.arange(DECIMALS + 1)):
        steps = count.weights / step
        if np.allclose(steps, steps.round(), rtol=CANCELED, atol=0):
            return float(step * (np.ceil(count.amount / step) - 0.5))
    return count.amount


def _has_size(switches: Switches, indicator: int) -> bool:
    entry, *others = switches.groups[indicator]
    return not others and switches.least[entry] > 0 and switches.sign(entry) != 0


def _in_units(count: Count) -> float:
    """The amount of a count whose weights are equal."""
    return float(count.amount / count.weights[0])


def _weight(count: Count, is_on: Mask) -> float:
    return float(count.weights @ is_on[count.indicators])


def _without(count: Count, is_fixed: Mask) -> Count:
    stays = ~is_fixed[count.indicators]
    amount = count.amount - _weight(count, is_fixed)
    return Count(count.indicators[stays], count.weights[stays], amount, count.constraint)


def _counts_by_indicator(counts: list[Count]) -> dict[int, dict[int, float]]:
    """For each indicator: the numbers of the counts that hold it, and its weight in each."""
    found: dict[int, dict[int, float]] = defaultdict(dict)
    for number, count in enumerate(counts):
        for indicator, weight in zip(count.indicators.tolist(), count.weights, strict=True):
            found[indicator][number] = weight
    return found


def _are_nested_within(outer: Count, counts: list[Count]) -> bool:
    """Whether all lie within the outer one, and any two that overlap lie one within the other."""
    smallest = dict.fromkeys(outer.indicators.tolist(), -1)  # the last count that holds each
    for number, count in enumerate(sorted(counts, key=lambda count: -len(count.indicators))):
        parents = {smallest.get(indicator) for indicator in count.indicators.tolist()}
        if len(parents) > 1 or None in parents:
            return False
        smallest |= dict.fromkeys(count.indicators.tolist(), number)
    return True
