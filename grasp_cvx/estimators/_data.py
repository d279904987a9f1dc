"""The data of one fit, with `groups` and `keep` matched to its columns."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from grasp_cvx._api.arguments import as_numpy
from grasp_cvx._api.rule_keywords import group_labels, is_mask, mask_of
from grasp_cvx._arrays import Floats, Indices, Mask, Matrix, ratio
from grasp_cvx._tolerances import ROUNDING, TARGET

NO_NAMES = "Fit on a data frame; in a pipeline, call set_output(transform='pandas')."


@dataclass(frozen=True)
class Data:
    X: Matrix
    y: np.ndarray
    weights: Floats
    labels: Indices  # each feature's group
    kept: Mask

    def rows(self, index: Indices) -> "Data":
        X = self.X[index]
        X = X.sorted_indices() if sp.issparse(X) else X  # the order in which its sums are taken
        return replace(self, X=X, y=self.y[index], weights=self.weights[index])

    def merged(self) -> "Data":
        """Each distinct sample once, with its total weight, in an order that the samples decide.

        So weights and repeated rows give the very same model, and with it the same search.
        """
        targets = self.y if self.y.dtype.kind == "f" else np.unique(self.y, return_inverse=True)[1]
        targets = targets.reshape(len(targets), -1)
        keys = _projection(self.X, seed=0) + _projection(targets, seed=1)
        order = keys.argsort(kind="stable")
        order = order[self.weights[order] > 0]
        is_repeat = np.isclose(keys[order[1:]], keys[order[:-1]], rtol=TARGET, atol=0)
        rows, previous = order[1:][is_repeat], order[:-1][is_repeat]
        has_same_target = _are_equal(targets, rows, previous)
        is_repeat[is_repeat] = _are_equal(self.X, rows, previous) & has_same_target
        firsts = np.flatnonzero(np.append(True, ~is_repeat))
        totals = np.add.reduceat(self.weights[order], firsts)
        return replace(self.rows(order[firsts]), weights=totals)

    @property
    def samples(self) -> float:
        """Whole-number weights count as repeated rows; others say only how the rows compare."""
        whole = np.array_equal(self.weights, np.rint(self.weights))
        return float(self.weights.sum() if whole else np.count_nonzero(self.weights))

    def count_groups(self, features: Indices | slice = slice(None)) -> int:
        """How many of the groups that can be chosen these features belong to."""
        return len(np.unique(self.labels[features][~self.kept[features]]))


def _projection(matrix: Matrix, seed: int) -> Floats:
    """Project on a fixed random direction, so that only equal rows are likely to be close."""
    return matrix @ np.random.default_rng(seed).normal(size=matrix.shape[1])


def _are_equal(matrix: Matrix, rows: Indices, others: Indices) -> Mask:
    return np.ravel((matrix[rows] != matrix[others]).sum(axis=1)) == 0


def sample_weights(given: Any, samples: int) -> Floats:
    weights = np.asarray(1.0 if given is None else given, dtype=float)
    weights = np.full(samples, weights) if weights.ndim == 0 else weights
    if weights.shape != (samples,):
        raise ValueError(f"sample_weight has shape {weights.shape}; it needs {(samples,)}.")
    if not np.isfinite(weights).all() or weights.min() < 0:
        raise ValueError("sample_weight must be finite and not negative.")
    if not weights.any():
        raise ValueError("Every sample weight is zero. At least one must be positive.")
    return weights


def feature_groups(groups: Any, names: list[Any] | None, count: int) -> Indices:
    if callable(groups):
        if names is None:
            raise ValueError(f"groups is a function of a column's name, and X has none. {NO_NAMES}")
        groups = [groups(name) for name in names]
    groups = _by_position("groups", groups, names, count)
    if groups is not None and as_numpy("groups", groups).shape != (count,):
        raise ValueError(f"groups must have one label for each of the {count} features.")
    return group_labels(groups, (count,))


def kept_features(keep: Any, names: list[Any] | None, count: int) -> Mask:
    given = keep
    keep = as_numpy("keep", [keep] if isinstance(keep, str) else [] if keep is None else keep)
    if is_mask(keep, count):
        keep = as_numpy("keep", _by_position("keep", given, names, count))
    if any(isinstance(item, str) for item in keep.flat):
        places = {name: j for j, name in enumerate(names or ())}
        unknown = [item for item in keep.ravel().tolist() if item not in places]
        if unknown:
            raise ValueError(
                f"keep names {unknown}, which X does not have. Fit on a data frame with such "
                "columns, or give their positions."
            )
        keep = [places[item] for item in keep.flat]
    return mask_of("keep", keep, (count,))


def standardiser(X: Matrix, weights: Floats, centre: bool) -> Floats:
    """One over each column's weighted standard deviation, or 0 for a column that does not vary."""
    weights = weights / weights.sum()
    mean = X.T @ weights if centre else np.zeros(X.shape[1])
    if sp.issparse(X):  # centring would fill it
        variance = X.multiply(X).T @ weights - mean**2
        noise = ROUNDING * mean**2
    else:
        variance = np.einsum("ij,ij,i->j", centred := X - mean, centred, weights)
        noise = (10 * ROUNDING * mean) ** 2
    return ratio(1.0, np.sqrt(np.where(variance > noise, variance, 0)))


def _by_position(argument: str, given: Any, names: list[Any] | None, count: int) -> Any:
    """A dict or a labelled Series as a list in the order of the columns; else what was given.

    A Series of the right length is read by position if it, or X, has no names to match.
    """
    if not isinstance(given, Mapping) and not hasattr(given, "to_dict"):
        return given
    entries = dict(given.items())
    columns = range(count) if names is None else names
    missing = [name for name in columns if name not in entries]
    if not missing:
        return [entries[name] for name in columns]
    has_labels = list(entries) != list(range(count))
    if not isinstance(given, Mapping) and len(given) == count and (names is None or not has_labels):
        return given
    cure = f"X has no column names. {NO_NAMES}" if names is None else "Add them."
    raise ValueError(f"{argument} has no entry for the columns {missing[:5]}. {cure}")


def refuse_strings(X: Any, names: list[Any] | None) -> None:
    """Name the columns that hold text, if there are any."""
    try:
        table = np.asarray(X)
    except ValueError:
        return
    if table.ndim != 2 or table.dtype.kind not in "OUS":
        return
    columns = [(names or range(table.shape[1]))[j] for j, c in enumerate(table.T) if _has_text(c)]
    if columns:
        raise ValueError(
            f"X has strings in {len(columns)} of its columns, such as {columns[:3]}. Drop them, or "
            "encode them with pd.get_dummies or OneHotEncoder; groups= keeps a category's dummies "
            "together."
        ) from None


def _has_text(column: np.ndarray) -> bool:
    try:
        np.array([entry for entry in column if isinstance(entry, str | bytes)], float)
    except ValueError:
        return True
    return False
