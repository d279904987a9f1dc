"""What makes a support allowed. The methods ask here, and count nothing themselves."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.special import binom

from grasp_cvx._arrays import Floats, Indices, Mask, row_maxima, selection
from grasp_cvx._search.groups import Groups, as_array
from grasp_cvx._search.logic import Logic
from grasp_cvx._tolerances import CANCELED
from grasp_cvx._types import Box, Fit, Limits

# A support is a set of *choices*, which are usually just groups. A minimum size `abs(z) >= least`
# is not convex until a sign is chosen. For such a group `g`, choice `g` takes it positive, and
# choice `g + groups.count` takes it negative.
Support: TypeAlias = frozenset[int]

FEW_SUPPORTS = 300  # about as many fits as a local search takes to give up


@dataclass(frozen=True, eq=False)
class Rules:
    """The limits on a support: on its size, on blocks of groups, and on the size of its entries."""

    groups: Groups
    sparsity: int
    blocks: Limits  # with no negative weight: counts, whose weights are 1, and knapsacks
    logic: Logic  # the other limits, of which `allows` and the like know nothing
    min_size: Floats  # the minimum size of each column, if it is in the support
    lower: Floats  # the bounds of each column; with its minimum size, if it cannot be zero
    upper: Floats
    fixed_costs: Floats  # the cost of having each group in the support
    forced_cost: float  # that of the groups which the bounds keep away from zero

    def with_limits(self, limits: Limits) -> "Rules":
        """Add these limits, each scaled to a largest weight of 1.

        A count of all groups becomes the `sparsity`, which is also lowered to what blocks imply.
        """
        limits, is_count = _normalized(limits)
        is_overall = is_count & (np.diff(limits.weights.indptr) == self.groups.count)
        blocks = limits.rows(limits.is_packing & ~is_overall)
        may_bind = limits.weights.maximum(0).sum(axis=1) > limits.most
        rules = replace(
            self,
            sparsity=int(limits.most[is_overall].min(initial=self.sparsity)),
            blocks=self.blocks.joined(blocks),
            logic=Logic(self.logic.limits.joined(limits.rows(~limits.is_packing & may_bind))),
        )
        sparsity = min(rules.sparsity, rules._implied_sparsity())
        everything = np.ones(self.groups.count, bool)
        is_possible = rules.logic.implied(~everything, everything, sparsity) is not None
        return replace(rules, sparsity=sparsity if is_possible else -1)

    def _implied_sparsity(self) -> int:
        """Bound the size of a support by a greedy cover with blocks; -1 if none is allowed."""
        if np.any(self.blocks.most < 0):
            return -1
        is_covered, total = np.zeros(self.groups.count, bool), 0
        sizes = np.diff(self.blocks.weights.indptr)
        for block in np.argsort(self._most_groups / np.maximum(sizes, 1), kind="stable"):
            groups = self._row(block)[0]
            if self._most_groups[block] < np.count_nonzero(~is_covered[groups]):
                total += self._most_groups[block]
                is_covered[groups] = True
        return int(total + np.count_nonzero(~is_covered))

    @cached_property
    def _most_groups(self) -> Indices:
        """The number of groups that each block has room for."""
        limits = enumerate(self.blocks.most)
        return np.array([_how_many_fit(self._row(b)[1], limit) for b, limit in limits], np.intp)

    def room(self, chosen: Support, is_open: Mask) -> int:
        """At most this many of the open groups can join the chosen ones."""
        room = self.sparsity - len(chosen)
        for block in self.knapsacks:
            groups, weights = self._row(block)
            inside = weights[is_open[groups]]
            outside = int(is_open.sum()) - len(inside)
            left = self._left(self.groups_of(chosen))[block]
            room = min(room, outside + _how_many_fit(inside, left))
        return room

    @cached_property
    def main_count(self) -> tuple[Mask, int]:
        """The groups and the limit of the tightest count that holds most of the groups."""
        sizes = np.diff(self.blocks.weights.indptr)
        most = np.where(sizes > self.groups.count / 2, self._most_groups, self.sparsity)
        if not np.any(most < self.sparsity):
            return np.ones(self.groups.count, bool), self.sparsity
        groups, _ = self._row(int(most.argmin()))
        return np.isin(np.arange(self.groups.count), groups), int(most.min())

    @cached_property
    def knapsacks(self) -> list[int]:
        """The blocks whose weights differ."""
        return np.unique(self._entries.row[self._entries.data != 1]).tolist()

    @cached_property
    def has_fixed_costs(self) -> bool:
        return bool(self.fixed_costs.any())

    def fixed_cost(self, support: Iterable[int]) -> float:
        if not self.has_fixed_costs:
            return self.forced_cost
        return self.forced_cost + float(self.fixed_costs[self.groups_of(support)].sum())

    @cached_property
    def has_min_sizes(self) -> bool:
        return bool(self.min_size.any())

    def without_fixed_costs(self) -> "Rules":
        return replace(self, fixed_costs=0 * self.fixed_costs, forced_cost=0.0)

    @property
    def more_may_hurt(self) -> bool:
        """Whether a support can be worse than a part of it."""
        return self.has_min_sizes or self.has_fixed_costs or self.logic.has_upper_limits

    @cached_property
    def has_binding_logic(self) -> bool:
        """Whether the logic may bind. One lower count does not, if more groups never hurt."""
        return len(self.logic.limits.most) > (0 if self.more_may_hurt else 1)

    def leave_no_choice(self, prefers_fewer: bool) -> bool:
        """Whether no group has room, or all have and none can hurt."""
        if not self.sparsity:
            return True
        has_room = self.sparsity >= self.groups.count and self.allows(range(self.groups.count))
        return has_room and not (prefers_fewer or self.more_may_hurt)

    @cached_property
    def has_few_supports(self) -> bool:
        """Whether at most `FEW_SUPPORTS` can be the best, with their signs.

        Each group is counted in its tightest block alone. The number of supports of each size is
        then a coefficient of the product of the blocks' generating polynomials.
        """
        limits = np.append(self._most_groups, self.sparsity)
        block_of = np.full(self.groups.count, len(self.blocks.most))
        for block in np.argsort(-self._most_groups, kind="stable"):
            block_of[self._row(block)[0]] = block
        columns = self.groups.first_columns(np.arange(self.groups.count))
        has_two_sides = self.is_negative(columns, -1.0) & ~self.is_negative(columns, 1.0)
        by_size = np.ones(1)
        two_sided = np.bincount(block_of, has_two_sides)
        for block, count in zip(*np.unique(block_of, return_counts=True), strict=True):
            taken = np.arange(min(limits[block], count, FEW_SUPPORTS) + 1)
            sides = 1 + two_sided[block] / count
            by_size = np.convolve(by_size, binom(count, taken) * sides**taken)[: self.sparsity + 1]
        may_be_small = self.more_may_hurt or self.knapsacks
        return bool((by_size.sum() if may_be_small else by_size[-1]) <= FEW_SUPPORTS)

    @cached_property
    def has_bounds(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @cached_property
    def packing(self) -> Limits:
        """The `blocks`, under a first row for the overall limit."""
        ones = sp.csr_array(np.ones((1, self.groups.count)))
        return Limits(ones, np.array([self.sparsity], float)).joined(self.blocks)

    @cached_property
    def limits(self) -> Limits:
        """All the limits: the counts, the knapsacks and the logic."""
        return self.packing.joined(self.logic.limits)

    def sides(self, group: int) -> list[int]:
        """The choices that take this group: two, if it has a minimum size and either sign."""
        if not self.has_min_sizes:
            return [group]
        column = self.groups.first_columns(np.array([group]))
        negative = np.unique(self.is_negative(column, np.array([-1.0, 1.0])))
        return (group + negative * self.groups.count).tolist()

    def groups_of(self, support: Iterable[int]) -> Indices:
        return as_array(support) % max(self.groups.count, 1)

    def allows(self, support: Iterable[int]) -> bool:
        groups = self.groups_of(support)
        return len(groups) <= self.sparsity and not (self._left(groups) < 0).any()

    def allows_with_logic(self, support: Support) -> bool:
        return self.allows(support) and not self.violation(support)

    def violation(self, support: Iterable[int]) -> float:
        """By how much this support violates the logic."""
        return self.logic.violation(self.groups_of(support)) if self.logic else 0.0

    def are_broken_by(self, fit: Fit) -> bool:
        """Whether the fit breaks a rule. Without logic none does, as the methods see to that."""
        return bool(self.logic) and not self.allows_with_logic(self.groups.of(fit.columns))

    def first_allowed(self, order: Iterable[int], most: float = np.inf) -> Support:
        """Go through these choices, and take each that the earlier ones leave room for."""
        taken: list[int] = []
        left = self.blocks.most.tolist()
        for choice in order:
            if len(taken) >= min(self.sparsity, most):
                break
            weights = self._weights_of[choice % self.groups.count] if left else ()
            if all(weight <= left[block] for block, weight in weights):
                taken.append(int(choice))
                for block, weight in weights:
                    left[block] -= weight
        return frozenset(taken)

    def surplus(self, groups: Indices) -> Floats:
        """How much each group's leaving would relieve a limit that this set breaks; at most 1."""
        if len(self.blocks.most) and (is_broken := self._left(groups) < 0).any():
            return self.blocks.weights[is_broken][:, groups].max(axis=0).toarray().ravel()
        return np.full(len(groups), float(len(groups) > self.sparsity))

    def additions(self, members: Indices, entering: Indices) -> Mask:
        """Whether each entering group may join these members."""
        if len(members) >= self.sparsity or not len(self.blocks.most):
            return np.full(len(entering), len(members) < self.sparsity)
        return ~np.isin(entering, self._shortfalls(members)[1])

    def swaps(self, members: Indices, entering: Indices) -> Mask:
        """Whether each member (a row) may give way to each entering group (a column).

        The member must free what the entering group lacks, in every block.
        """
        blocks, groups, lacking = self._shortfalls(members)
        is_wanted = np.isin(groups, entering)
        freed = self.blocks.weights[:, members].toarray()[blocks[is_wanted]]
        frees_too_little = freed < lacking[is_wanted, None]
        by_entering = selection(groups[is_wanted], self.groups.count)[:, entering]
        return (by_entering.T @ frees_too_little).T == 0

    def _shortfalls(self, members: Indices) -> tuple[Indices, Indices, Floats]:
        """Each block and group for which these members leave too little room; and by how much."""
        entries = self._entries
        lacking = entries.data - self._left(members)[entries.row]
        return entries.row[lacking > 0], entries.col[lacking > 0], lacking[lacking > 0]

    def box(self, columns: Indices, support: Iterable[int]) -> Box:
        """The bounds of a fit on these columns, in which these choices keep their minimum size."""
        if not self.has_min_sizes:
            return Box(self.lower[columns], self.upper[columns])
        choices = as_array(support)
        table = self.groups.table(self.groups_of(choices))
        is_sized = (table >= 0) & (self.min_size[table] > 0)
        box = Box(self.lower[columns], self.upper[columns])
        at = columns.searchsorted(table[is_sized])
        for side, own in zip(box, self.box_of(table, choices), strict=True):
            side[at] = own[is_sized]
        return box

    def box_of(self, table: Indices, choices: Indices) -> Box:
        """The bounds of the columns in each row of the table, if that choice is taken.

        A column with a minimum size has the sign of the choice, unless its bounds forbid that.
        """
        lower, upper, least = self.lower[table], self.upper[table], self.min_size[table]
        is_negative = self.is_negative(table, self.signs(choices)[..., None])
        lower = np.where(~is_negative & (least > 0), least, lower)
        return Box(lower, np.where(is_negative, -least, upper))

    def stacked(self, choices: Indices) -> tuple[Indices, Box]:
        """The columns and the bounds of a fit for each row of choices. -1 fills the rows up."""
        count, free = len(choices), self.groups.free
        table = self.groups.table(self.groups_of(choices.ravel())).reshape(*choices.shape, -1)
        table = np.where(choices[:, :, None] >= 0, table, -1)
        lower, upper = self.box_of(table, choices)
        lower[table < 0], upper[table < 0] = -np.inf, np.inf

        def with_free(own: np.ndarray, of_free: np.ndarray) -> np.ndarray:
            return np.concatenate([own.reshape(count, -1), of_free[None].repeat(count, 0)], axis=1)

        box = Box(with_free(lower, self.lower[free]), with_free(upper, self.upper[free]))
        return with_free(table, free), box

    def signs(self, choices: Indices) -> Floats:
        return np.where(choices >= self.groups.count, -1.0, 1.0)

    def is_negative(self, columns: Indices, values: Floats | float) -> Mask:
        """The sign for each column with a minimum size: that of its value, if its bounds allow."""
        least = self.min_size[columns]
        negative = (values < 0) | (self.upper[columns] < least)
        return negative & (least > 0) & (self.lower[columns] <= -least)

    def choices(self, groups: Iterable[int], fit: Fit) -> Indices:
        """The choices that take these groups with the signs that they have in the fit."""
        groups = as_array(groups)
        if not self.has_min_sizes:
            return groups
        return self.signed(groups, fit.on(self.groups.first_columns(groups)))

    def signed(self, groups: Indices, values: Floats) -> Indices:
        """The choices that take these groups with the signs of these values."""
        if not self.has_min_sizes:
            return groups
        is_negative = self.is_negative(self.groups.first_columns(groups), values)
        return groups + self.groups.count * is_negative

    def nearest_allowed(self, columns: Indices, values: Floats) -> Floats:
        """The nearest values within these columns' bounds, and beyond their minimum sizes."""
        within = values.clip(self.lower[columns], self.upper[columns])
        if not self.has_min_sizes:
            return within
        least, is_negative = self.min_size[columns], self.is_negative(columns, values)
        sized = np.where(is_negative, np.minimum(within, -least), np.maximum(within, least))
        return np.where(least > 0, sized, within)

    def _left(self, groups: Indices) -> Floats:
        """How much more weight each block may have."""
        if not len(self.blocks.most):
            return self.blocks.most
        is_used = np.bincount(groups, minlength=self.groups.count)
        return self.blocks.most - self.blocks.weights @ is_used

    def _row(self, block: int) -> tuple[Indices, Floats]:
        """A block's groups, and their weights."""
        own = slice(*self.blocks.weights.indptr[block : block + 2])
        return self.blocks.weights.indices[own], self.blocks.weights.data[own]

    @cached_property
    def _entries(self) -> sp.coo_array:
        return self.blocks.weights.tocoo()

    @cached_property
    def _weights_of(self) -> list[list[tuple[int, float]]]:
        """For each group, its blocks and its weights in them."""
        lists = self.blocks.weights.T.tolil()
        return [list(zip(*pair, strict=True)) for pair in zip(lists.rows, lists.data, strict=True)]


def _normalized(limits: Limits) -> tuple[Limits, Mask]:
    """Scale each row to a largest weight of 1. Also returns which rows are counts."""
    weights = sp.csr_array(limits.weights, copy=True)
    weights.eliminate_zeros()
    rows = weights.tocoo().row
    unit = row_maxima(abs(weights))
    weights.data = weights.data / unit[rows]
    is_count = np.bincount(rows, weights.data != 1, len(unit)) == 0
    is_whole = np.bincount(rows, np.abs(weights.data) != 1, len(unit)) == 0
    most = limits.most / np.where(unit > 0, unit, 1)
    return Limits(weights, np.where(is_whole, np.floor(most), most)), is_count


def _how_many_fit(weights: Floats, limit: float) -> int:
    """How many of these weights stay within the limit, if the lightest are taken first."""
    return int(np.sort(weights).cumsum().searchsorted(limit + CANCELED * abs(limit), side="right"))
