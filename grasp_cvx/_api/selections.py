"""Read `groups`, `keep`, `limits`, `min_nonzero` and `nonzero_cost`, as the search's rules."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from grasp_cvx._api.arguments import as_numpy, count
from grasp_cvx._arrays import Floats, Indices, Mask
from grasp_cvx._model.form.forced import forced_by_ties
from grasp_cvx._model.model import Model
from grasp_cvx._model.read.source import is_symmetric
from grasp_cvx._search.groups import FREE, Groups
from grasp_cvx._search.rules import Rules
from grasp_cvx._tolerances import CANCELED, ROUNDING


class Limit(NamedTuple):
    """`weights @ is_used[where] <= most`, where each group counts once."""

    where: Indices
    weights: Floats
    most: float
    name: str | None = None  # of the argument, if it is one; a contradiction is then an error


@dataclass(frozen=True)
class Selections:
    """The rules, over the entries of the flattened variable."""

    labels: Indices
    kept: Mask
    limits: list[Limit]
    least: Floats
    fixed_costs: Floats  # of each group, by its label
    counted: Mask | None = None  # the entries that `sparsity` limits, if the problem counts others

    @staticmethod
    def none(size: int) -> "Selections":
        return Selections(np.arange(size), np.zeros(size, bool), [], np.zeros(size), np.zeros(size))

    @staticmethod
    def read(
        variable: cp.Variable,
        groups: Any,
        keep: Any,
        limits: Any,
        min_nonzero: Any,
        nonzero_cost: Any = None,
    ) -> "Selections":
        labels, kept = group_labels(groups, variable.shape), mask_of("keep", keep, variable.shape)
        square = np.where(kept, FREE, labels).reshape(variable.shape)
        if (
            isinstance(variable, cp.Variable)
            and is_symmetric(variable)
            and not np.array_equal(square, square.swapaxes(-1, -2))
        ):
            raise ValueError(
                f"Variable {variable.name()} is symmetric (or PSD or NSD), so entries (i, j) and "
                "(j, i) must enter together. With i, j = np.indices(shape), pass "
                "groups=np.minimum(i, j) * shape[0] + np.maximum(i, j), and a symmetric keep."
            )
        least = _amounts("min_nonzero", "a magnitude", min_nonzero, variable.shape) * ~kept
        if variable.is_complex() and least.any():
            raise ValueError("min_nonzero is for real entries: a least modulus is not convex.")
        if np.any(np.bincount(labels, ~kept)[labels[least > 0]] > 1):
            raise ValueError(
                "min_nonzero is for entries that enter alone, not for groups of several. Drop "
                "groups, or set min_nonzero to 0 on their entries; limits can count by block."
            )
        costs, fixed_costs = (
            _amounts("nonzero_cost", "a price", nonzero_cost, variable.shape),
            np.zeros(labels.max() + 1),
        )
        fixed_costs[labels[~kept]] = costs[~kept]
        if np.any(fixed_costs[labels[~kept]] != costs[~kept]):
            raise ValueError(
                "nonzero_cost differs within a group, but a group is paid for once. Give all its "
                "entries the same cost."
            )
        return Selections(labels, kept, _limits(limits, variable.shape), least, fixed_costs)

    def cost_of(self, x: np.ndarray) -> float:
        """What `nonzero_cost` adds up to at the flat point `x`."""
        return float(self.fixed_costs[np.unique(self.labels[(x != 0) & ~self.kept])].sum())

    def broken_by(self, x: np.ndarray, sparsity: int | None) -> str | None:
        """The name of a rule that the flat point `x` breaks, if there is one.

        This reads the user's arguments as the manual states them, and none of the search's rules.
        """
        is_used = (x != 0) & ~self.kept
        counted = is_used if self.counted is None else is_used & self.counted
        if sparsity is not None and len(np.unique(self.labels[counted])) > sparsity:
            return "sparsity"
        if np.any((x != 0) & (np.abs(x) < self.least * (1 - CANCELED))):
            return "min_nonzero"
        is_in_use = np.isin(self.labels, self.labels[is_used]) | self.kept
        for limit in self.limits:
            if self._weight(limit, is_in_use) > limit.most:
                return limit.name or "a count"
        return None

    def rules(self, model: Model) -> tuple[Rules, int]:
        """The rules but for `sparsity`; and how many groups that it limits cannot be zero."""
        problem, runs, size = model.problem, len(model.source.parts), len(self.labels)
        least, lower, upper = self._sizes(problem.lower, problem.upper)
        excludes_zero = (lower > 0) | (upper < 0) | (forced_by_ties(problem) & (least == 0))
        nonzero = excludes_zero[: model.sparse].reshape(runs, size).any(axis=0)
        is_forced = nonzero & ~self.kept
        always = self.kept | np.isin(self.labels, self.labels[is_forced])
        numbers = np.full(size, FREE)
        numbers[~always] = np.unique(self.labels[~always], return_inverse=True)[1]
        groups = Groups(
            np.pad(np.tile(numbers, runs), (0, problem.width - model.sparse), constant_values=FREE),
            least > 0,
        )
        on = groups.free[least[groups.free] > 0]  # such as the boolean of a group that is forced in
        lower[on] = np.where(upper[on] > 0, np.maximum(lower[on], least[on]), lower[on])
        least[groups.free] = 0
        rules = Rules(
            groups,
            groups.count,
            sp.csc_array((0, groups.count)),
            np.zeros(0),
            least,
            lower,
            upper,
            self.fixed_costs[np.unique(self.labels[~always])],
            float(self.fixed_costs[np.unique(self.labels[is_forced])].sum()),
        )
        if self.limits:
            rules = rules.with_limits(*self._by_group(numbers, groups.count))
        counted = is_forced if self.counted is None else is_forced & self.counted
        return rules, len(np.unique(self.labels[counted]))

    def with_sparsity(self, rules: Rules, most: int) -> Rules:
        """Those rules, with at most this many of the groups that `sparsity` limits."""
        if self.counted is None:
            return replace(rules, sparsity=min(rules.sparsity, most))
        row = np.zeros((1, rules.groups.count))
        row[0, list(rules.groups.of(np.flatnonzero(self.counted)))] = 1
        return rules.with_limits(sp.csr_array(row), np.array([float(most)]))

    def _sizes(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats]:
        """Each column's minimum size, and its bounds with that size if it cannot be zero."""
        least, reach = (
            np.pad(self.least, (0, len(lower) - len(self.least))),
            np.maximum(-lower, upper),
        )
        is_blocked = (least > reach * (1 + 10 * ROUNDING)) & (reach > 0)
        if is_blocked.any() and self.counted is None:
            j = is_blocked.argmax()
            raise ValueError(
                f"min_nonzero is {least[j]:g} for entry {j}, but its bounds allow at most "
                f"{reach[j]:g} in magnitude. Lower min_nonzero, or widen the bound."
            )
        least = np.where(is_blocked, least, np.minimum(least, reach.clip(0)))
        lower = np.where(lower > 0, np.maximum(lower, least), np.where(is_blocked, 0, lower))
        upper = np.where(upper < 0, np.minimum(upper, -least), np.where(is_blocked, 0, upper))
        return least * ~is_blocked, lower, upper

    def _by_group(self, numbers: Indices, count: int) -> tuple[sp.csr_array, Floats]:
        """The limits' weights by the search's groups, and what the free entries leave of them."""
        groups, weights, left = [], [], []
        for limit in self.limits:
            taken = self._weight(limit, numbers == FREE)
            if taken > limit.most and limit.name:
                raise ValueError(
                    f"{limit.name} allows {limit.most:g}, but {taken:g} of its entries or groups "
                    "are in keep, or have bounds that exclude zero. Raise the limit, or leave "
                    "those out."
                )
            labels = self.labels[limit.where]
            is_open = ~np.isin(labels, labels[numbers[limit.where] == FREE])
            own, first = np.unique(numbers[limit.where[is_open]], return_index=True)
            groups.append(own)
            weights.append(limit.weights[is_open][first])
            left.append(limit.most - taken)
        starts = np.cumsum([0, *map(len, groups)])
        matrix = np.concatenate(weights), np.concatenate(groups), starts
        return sp.csr_array(matrix, (len(left), count)), np.array(left)

    def _weight(self, limit: Limit, is_in_use: Mask) -> float:
        """That of the groups with one of these entries."""
        inside = is_in_use[limit.where]
        first = np.unique(self.labels[limit.where[inside]], return_index=True)[1]
        return float(limit.weights[inside][first].sum())


def group_labels(groups: Any, shape: tuple[int, ...]) -> Indices:
    """A group number for each entry of the flattened variable."""
    size = int(np.prod(shape))
    if groups is None:
        return np.arange(size)
    if isinstance(groups, Mapping | set | frozenset) or callable(groups):
        raise TypeError(
            f"groups must be an array with a label for each entry, not a {type(groups).__name__}."
        )
    labels = as_numpy("groups", groups)
    try:
        if np.any(labels != labels) or any(label is None for label in labels.flat[:1]):
            raise TypeError
        numbers = np.unique(labels, return_inverse=True)[1].reshape(labels.shape)
        return numbers if numbers.shape == (size,) else np.broadcast_to(numbers, shape).ravel()
    except TypeError:
        raise TypeError("groups must hold integers or strings, with none missing.") from None
    except ValueError:
        raise ValueError(
            f"groups must give one label for each entry, in an array that broadcasts to the "
            f"variable's shape {shape}. For a matrix's rows, use np.arange(rows)[:, None]."
        ) from None


def mask_of(name: str, given: Any, shape: tuple[int, ...]) -> Mask:
    """Flat indices, or a mask that broadcasts to `shape`, as a flat mask."""
    size, array = int(np.prod(shape)), as_numpy(name, [] if given is None else given)
    if is_mask(array, size):
        return _stretched(f"{name} is a mask", array.astype(bool), shape)
    if array.size and (array.dtype.kind not in "iu" or array.ndim > 1):
        raise TypeError(
            f"{name} must be a boolean mask, or a flat list of indices as in `support`."
        )
    if array.size and not -size <= array.min() <= array.max() < size:
        raise ValueError(f"{name} has an index out of range: use 0 to {size - 1}.")
    mask = np.zeros(size, bool)
    mask[array.astype(np.intp)] = True
    return mask


def is_mask(array: np.ndarray, size: int) -> bool:
    """Whether it holds booleans; or a 0 or a 1 for each entry, as `pandas.get_dummies` may give.

    Nobody lists an index twice, so a repeat tells such integers from the indices 0 and 1.
    """
    if array.dtype.kind not in "iu":
        return array.dtype == bool
    values = np.unique(array)
    return array.size == size > len(values) and bool(np.isin(values, (0, 1)).all())


def _stretched(what: str, array: np.ndarray, shape: tuple[int, ...]) -> Any:
    size = int(np.prod(shape))
    try:
        return np.broadcast_to(array, size if array.shape == (size,) else shape).flatten()
    except ValueError:
        raise ValueError(
            f"{what} of shape {array.shape}; give it the variable's shape {shape}."
        ) from None


def _limits(limits: Any, shape: tuple[int, ...]) -> list[Limit]:
    advice = "limits must be a list of pairs (where, most), such as [([3, 7], 1)]"
    if limits is not None and (
        not isinstance(limits, Iterable) or isinstance(limits, Mapping | str)
    ):
        raise TypeError(f"{advice}, not a {type(limits).__name__}.")
    read = []
    for number, pair in enumerate(() if limits is None else limits):
        if not isinstance(pair, tuple | list) or len(pair) != 2 or pair[0] is None:
            raise TypeError(f"{advice}; limits[{number}] is no such pair.")
        where = mask_of(f"The `where` of limits[{number}]", pair[0], shape)
        most = count(f"The `most` of limits[{number}]", pair[1])
        read.append(Limit(np.flatnonzero(where), np.ones(where.sum()), most, f"limits[{number}]"))
    return read


def _amounts(name: str, meaning: str, given: Any, shape: tuple[int, ...]) -> Floats:
    amounts = as_numpy(name, 0.0 if given is None else given)
    if amounts.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number or an array of them, not {given!r}.")
    if not np.all((amounts >= 0) & (amounts < np.inf)):
        raise ValueError(f"{name} is {meaning}: it must be finite and 0 or more.")
    return _stretched(f"{name} is an array", amounts.astype(float), shape)
