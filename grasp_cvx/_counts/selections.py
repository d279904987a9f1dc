"""The rules on a support in the user's terms, from keywords or from a problem's own counts."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, Mask
from grasp_cvx._model.form.doubletons import doubletons
from grasp_cvx._model.model import Model
from grasp_cvx._search.groups import FREE, Groups
from grasp_cvx._search.logic import Logic
from grasp_cvx._search.rules import Rules
from grasp_cvx._tolerances import CANCELED
from grasp_cvx._types import Box, Limits


@dataclass(frozen=True)
class Selections:
    """Each array has a place for each entry of the flat variable, or for each label of a group.

    If `counted` is None, all rules come from keywords, and one that cannot be met is an error.
    """

    labels: Indices
    kept: Mask
    limits: Limits  # by label
    least: Floats
    fixed_costs: Floats  # by label
    counted: Mask | None = None  # the entries that `sparsity` limits
    signs: Floats | float = 0.0  # 1 or -1 for an entry that cannot have the other sign

    def labels_in_use(self, x: np.ndarray) -> Mask:
        """Mark the groups with a nonzero in the flat point `x`."""
        return self._by_label(x != 0)

    def cost_of(self, x: np.ndarray) -> float:
        return float(self.fixed_costs @ self.labels_in_use(x))

    def broken_by(self, x: np.ndarray, sparsity: int | None) -> str | None:
        """The name of a keyword that the flat point `x` breaks, if there is one.

        This reads the user's arguments as the manual states them, and none of the search's rules.
        """
        counted = x if self.counted is None else x * self.counted
        if sparsity is not None and self.labels_in_use(counted).sum() > sparsity:
            return "sparsity"
        if np.any((x != 0) & (np.abs(x) < self.least * (1 - CANCELED))):
            return "min_nonzero"
        weights, most = self.limits
        is_broken = self.limits.is_packing & (weights @ self.labels_in_use(x) > most)
        if not is_broken.any():
            return None
        return f"limits[{is_broken.argmax()}]" if self.counted is None else "a count"

    def rules(self, model: Model) -> tuple[Rules, int]:
        """The rules but for `sparsity`; and how many groups that it limits are in every support."""
        least, box, is_blocked = self._sizes(model)
        has_two_signs = (box.lower <= -least) & (box.upper >= least) & (least > 0)
        pairs, is_tied = doubletons(model.problem)
        excludes_zero = (box.lower > 0) | (box.upper < 0) | (is_tied & (least == 0))
        is_forced = self._forced(excludes_zero[: model.sparse], has_two_signs)
        is_open = self._by_label(~self.kept) & ~is_forced
        is_in_group = is_open[self.labels] & ~self.kept
        numbers = np.where(is_in_group, is_open.cumsum()[self.labels] - 1, FREE)
        groups = Groups(self._by_column(numbers, model, FREE), 1 * (least > 0) + has_two_signs)
        is_free = groups.labels == FREE
        rules = Rules(
            groups,
            groups.count,
            Limits.of([], groups.count),
            Logic(Limits.of([], groups.count)),
            least * ~is_free,
            *_beyond(box, least * is_free),
            self.fixed_costs[is_open],
            float(self.fixed_costs @ is_forced),
        )
        limits = self._limits_left(is_forced, is_blocked)
        if len(limits.most):
            rules = rules.with_limits(limits._replace(weights=limits.weights[:, is_open]))
        pairs = groups.labels[pairs]
        if len(pairs := pairs[(pairs != FREE).all(axis=1) & (np.ptp(pairs, axis=1) > 0)]):
            one_of_each = [(dict.fromkeys(pair, -1.0), -1.0) for pair in pairs.tolist()]
            rules = rules.with_limits(Limits.of(one_of_each, groups.count))
        is_counted = self._by_label(~self.kept if self.counted is None else self.counted)
        return rules, int(np.count_nonzero(is_forced & is_counted))

    def with_sparsity(self, rules: Rules, most: int) -> Rules:
        """Allow at most this many of the groups that `sparsity` limits."""
        if self.counted is None:
            return replace(rules, sparsity=min(rules.sparsity, most))
        weights = dict.fromkeys(rules.groups.of(np.flatnonzero(self.counted)), 1.0)
        return rules.with_limits(Limits.of([(weights, most)], rules.groups.count))

    def _sizes(self, model: Model) -> tuple[Floats, Box, Mask]:
        """Find each column's minimum size and bounds, and the groups in which the two clash."""
        size = len(self.labels)
        problem = model.problem
        least, signs = np.zeros((2, problem.width))
        least[:size], signs[:size] = self.least, self.signs
        lower = np.where(signs > 0, problem.lower.clip(min=0), problem.lower)
        upper = np.where(signs < 0, problem.upper.clip(max=0), problem.upper)
        reach = np.maximum(-lower, upper).clip(min=0)
        is_blocked = least * (1 - CANCELED) > reach  # a domain leaves a margin inside its bound
        if self.counted is None and (is_mistaken := is_blocked & (reach > 0)).any():
            j = is_mistaken.argmax()
            raise ValueError(
                f"min_nonzero is {least[j]:g} for entry {j}, but its bounds allow at most "
                f"{reach[j]:g} in magnitude. Lower min_nonzero, or widen the bound."
            )
        return np.minimum(least, reach), Box(lower, upper), self._by_label(is_blocked[:size])

    def _forced(self, excludes_zero: Mask, has_two_signs: Mask) -> Mask:
        """The groups that a bound keeps from zero, or that a limit cannot do without."""
        size = len(self.labels)
        by_bounds = self._by_label(excludes_zero.reshape(-1, size).sum(axis=0) > 0)
        is_open = ~by_bounds & self._by_label(~self.kept)
        needed = Logic(self.limits).implied(by_bounds, is_open)
        by_limits = np.zeros_like(by_bounds) if needed is None else needed[0]
        return (by_bounds | by_limits) & ~self._by_label(has_two_signs[:size])

    def _limits_left(self, is_forced: Mask, is_blocked: Mask) -> Limits:
        """Take the forced groups out of the limits, and add one against the blocked groups."""
        weights, most = self.limits
        left = most - weights @ is_forced
        if self.counted is None and np.any(left < 0):
            raise ValueError(
                f"limits[{left.argmin()}] is exceeded by {-left.min():g} through its entries or "
                "groups that are in keep, or have bounds that exclude zero. Raise the limit, or "
                "leave those out."
            )
        if not is_blocked.any():
            return Limits(weights, left)
        blocked = sp.csr_array(1.0 * is_blocked[None])
        return Limits(weights, left).joined(Limits(blocked, -1.0 * (blocked @ is_forced)))

    def _by_label(self, is_marked: Mask) -> Mask:
        """The groups with one of these entries, not counting kept ones."""
        return np.bincount(self.labels[is_marked & ~self.kept], minlength=len(self.fixed_costs)) > 0

    @staticmethod
    def _by_column(by_entry: Indices, model: Model, otherwise: int) -> Indices:
        """A complex entry has two columns, and the other variables' columns come last."""
        own = np.tile(by_entry, len(model.source.parts))
        return np.pad(own, (0, model.problem.width - model.sparse), constant_values=otherwise)


def _beyond(box: Box, least: Floats) -> Box:
    """The bounds of columns that have one sign each, and must reach these sizes."""
    is_positive = (least > 0) & (box.upper >= least)
    is_negative = (least > 0) & ~is_positive
    lower = np.where(is_positive, np.maximum(box.lower, least), box.lower)
    return Box(lower, np.where(is_negative, np.minimum(box.upper, -least), box.upper))
