"""Check `groups`, `keep`, `limits`, `min_nonzero` and `nonzero_cost`, and make `Selections`."""

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from grasp_cvx._api.arguments import as_numpy, count
from grasp_cvx._arrays import Floats, Indices, Mask
from grasp_cvx._counts.selections import Selections
from grasp_cvx._model.read.source import is_symmetric
from grasp_cvx._search.groups import FREE
from grasp_cvx._types import Limits


def selections_of(
    variable: cp.Expression,
    groups: Any = None,
    keep: Any = None,
    limits: Any = None,
    min_nonzero: Any = None,
    nonzero_cost: Any = None,
) -> Selections:
    labels = group_labels(groups, variable.shape)
    kept = mask_of("keep", keep, variable.shape)
    _check_symmetry(variable, np.where(kept, FREE, labels).reshape(variable.shape))
    least = _min_sizes(min_nonzero, variable, labels, kept)
    costs = _fixed_costs(nonzero_cost, variable.shape, labels, kept)
    return Selections(labels, kept, _limits(limits, variable.shape, labels, kept), least, costs)


def _check_symmetry(variable: cp.Expression, labels: Indices) -> None:
    is_square = isinstance(variable, cp.Variable) and is_symmetric(variable)
    if is_square and not np.array_equal(labels, labels.swapaxes(-1, -2)):
        raise ValueError(
            f"Variable {variable.name()} is symmetric (or PSD or NSD), so entries (i, j) and "
            "(j, i) must enter together. With i, j = np.indices(shape), pass "
            "groups=np.minimum(i, j) * shape[0] + np.maximum(i, j), and a symmetric keep."
        )


def _min_sizes(given: Any, variable: cp.Expression, labels: Indices, kept: Mask) -> Floats:
    least = _amounts("min_nonzero", "a magnitude", given, variable.shape) * ~kept
    if variable.is_complex() and least.any():
        raise ValueError("min_nonzero is for real entries: a least modulus is not convex.")
    if np.any(np.bincount(labels, ~kept)[labels[least > 0]] > 1):
        raise ValueError(
            "min_nonzero is for entries that enter alone, not for groups of several. Drop "
            "groups, or set min_nonzero to 0 on their entries; limits can count by block."
        )
    return least


def _fixed_costs(given: Any, shape: tuple[int, ...], labels: Indices, kept: Mask) -> Floats:
    by_entry = _amounts("nonzero_cost", "a price", given, shape)
    by_group = np.zeros(labels.max() + 1)
    by_group[labels[~kept]] = by_entry[~kept]
    if np.any(by_group[labels[~kept]] != by_entry[~kept]):
        raise ValueError(
            "nonzero_cost differs within a group, but a group is paid for once. Give all its "
            "entries the same cost."
        )
    return by_group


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
    size = int(np.prod(shape))
    array = as_numpy(name, [] if given is None else given)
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


def _limits(limits: Any, shape: tuple[int, ...], labels: Indices, kept: Mask) -> Limits:
    """A group with a kept entry in `where` always counts, so it is taken off `most`."""
    advice = "limits must be a list of pairs (where, most), such as [([3, 7], 1)]"
    if limits is not None and (
        not isinstance(limits, Iterable) or isinstance(limits, Mapping | str)
    ):
        raise TypeError(f"{advice}, not a {type(limits).__name__}.")
    read: list[tuple[dict[int, float], float]] = []
    for number, pair in enumerate(() if limits is None else limits):
        if not isinstance(pair, tuple | list) or len(pair) != 2 or pair[0] is None:
            raise TypeError(f"{advice}; limits[{number}] is no such pair.")
        where = mask_of(f"The `where` of limits[{number}]", pair[0], shape)
        most = count(f"The `most` of limits[{number}]", pair[1])
        taken = np.unique(labels[where & kept])
        counted = np.setdiff1d(labels[where], taken)
        read.append((dict.fromkeys(counted.tolist(), 1.0), most - len(taken)))
    return Limits.of(read, labels.max() + 1)


def _amounts(name: str, meaning: str, given: Any, shape: tuple[int, ...]) -> Floats:
    amounts = as_numpy(name, 0.0 if given is None else given)
    if amounts.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number or an array of them, not {given!r}.")
    if not np.all((amounts >= 0) & (amounts < np.inf)):
        raise ValueError(f"{name} is {meaning}: it must be finite and 0 or more.")
    return _stretched(f"{name} is an array", amounts.astype(float), shape)
