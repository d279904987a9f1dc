"""The limits that a part of a support can break: implications, covers and lower counts.

Most methods know nothing of them, and so search a relaxation. A point becomes the incumbent only
through `Search.offer`, which has its support repaired if it breaks one.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, Mask, selection
from grasp_cvx._types import Limits

MOST_ROUNDS = 20  # of propagation; each carries an implication one row further
NO_CHANGE = 1e-12  # in a violation, of rows whose largest weight is 1: the error of adding it up


class Logic:
    """Rows `weights @ is_used <= most`, whose weights may have either sign. False if none."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits

    def __bool__(self) -> bool:
        return bool(len(self.limits.most))

    @cached_property
    def holds(self) -> Mask:
        """The groups that stand in a row."""
        weights = self.limits.weights
        return np.bincount(weights.indices, minlength=weights.shape[1]) > 0

    @cached_property
    def has_upper_limits(self) -> bool:
        """Whether one more group can break a row."""
        return bool(np.any(self.limits.weights.data > 0))

    def excess(self, groups: Indices) -> Floats:
        """By how much each row is above its limit, if these groups are used."""
        weights, most = self.limits
        return weights @ np.bincount(groups, minlength=weights.shape[1]) - most

    def violation(self, groups: Indices) -> float:
        return float(self.excess(groups).clip(min=0).sum()) if self else 0.0

    def improving_swaps(self, members: Indices, entering: Indices) -> Mask:
        """Which moves leave no violation, or less than there is; laid out as a move matrix.

        Each member that may leave has a row, and each entering group a column. The last row is for
        no member, and the last column for no group.
        """
        excess = self.excess(members)
        leaving = self._by_group[:, members].T.toarray()
        without = np.vstack([excess - leaving, excess])  # for each member that may leave
        weights = self._by_group[:, entering].tocoo()
        before = without[:, weights.row]
        rises = (before + weights.data).clip(min=0) - before.clip(min=0)
        of_entering = rises @ selection(weights.col, len(entering) + 1)
        violation = excess.clip(min=0).sum()
        change = without.clip(min=0).sum(axis=1, keepdims=True) + of_entering - violation
        return change < (-NO_CHANGE if violation else NO_CHANGE)

    def implied(self, is_in: Mask, is_open: Mask, room: float = np.inf) -> tuple[Mask, Mask] | None:
        """The open groups that must join those that are in, and the ones that are still open.

        None if no support of those and of up to `room` open groups meets the rows. This is bound
        propagation: a group is needed, or ruled out, if a row cannot spare its weight.
        """
        entries, most = self._entries, self.limits.most
        is_needed, is_open = np.zeros_like(is_open), is_open.copy()
        for _ in range(MOST_ROUNDS):
            helps = entries.data.clip(max=0) * is_open[entries.col]
            spare = most - self.limits.weights @ (is_in | is_needed)
            if np.any(spare < self._least_sums(helps, room - is_needed.sum())):
                return None
            spare -= np.bincount(entries.row, helps, len(most))
            is_decided = is_open[entries.col] & (np.abs(entries.data) > spare[entries.row])
            if not is_decided.any():
                break
            is_needed[entries.col[is_decided & (entries.data < 0)]] = True
            is_open[entries.col[is_decided]] = False
        return None if is_needed.sum() > room else (is_needed, is_open)

    def _least_sums(self, helps: Floats, room: float) -> Floats:
        """Bound from below, in each row, the sum of up to `room` of its negative weights."""
        rows, count = self._entries.row, len(self.limits.most)
        strongest = np.zeros(count)
        np.minimum.at(strongest, rows, helps)
        return np.maximum(np.bincount(rows, helps, count), strongest * min(room, len(helps)))

    @cached_property
    def _entries(self) -> sp.coo_array:
        return self.limits.weights.tocoo()

    @cached_property
    def _by_group(self) -> sp.csc_array:
        return self.limits.weights.tocsc()
