"""Pictures of a search or a path. Each function draws on the axes given, or new ones, and returns
them. Needs the extra `plot`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from grasp_cvx._api.arguments import as_numpy
from grasp_cvx._api.rule_keywords import mask_of
from grasp_cvx._arrays import Indices, Mask
from grasp_cvx._warnings import needs_extra
from grasp_cvx.result import Path, Result

with needs_extra("plot", "matplotlib"):
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator

__all__ = [
    "plot_convergence",
    "plot_path_coefficients",
    "plot_path_loss",
    "plot_scores",
    "plot_supports",
]

ROOMY = 28  # rows that have room for their labels and for full markers, on axes of the usual size
SAME = 1e-3  # of the largest entry: the last touches move an iterate less than this


def plot_convergence(result: Result, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """The objective at each iteration, with a ring around the one that was returned.

    Give each result a `label` to compare several.
    """
    ax = _counting_axes(result, Result, ax, "iteration", "objective")
    values = [record.value for record in result.history]
    color = ax.plot(np.arange(1, len(values) + 1), values, marker="o", label=label)[0].get_color()
    if returned := _returned(result):
        ax.scatter(returned, values[returned - 1], 180, fc="none", ec=color)
    if label:
        ax.legend()
    return ax


def plot_supports(
    result: Result,
    ax: Axes | None = None,
    *,
    names: Sequence[str] | None = None,
    truth: ArrayLike | None = None,
) -> Axes:
    """Each iteration's candidates, merged set and survivors, with a row for each entry seen.

    For the default variant, whose iterations are its improvements: the support, and the entries
    that entered and left it.

    The iterate that was returned is shaded. `names` has a name for each entry of the flattened
    variable. `truth` is the true support: flat indices, a mask, or the true coefficients. Where
    there are too many rows to label, the true and the returned entries come first.
    """
    ax = _counting_axes(result, Result, ax, "iteration", "entry")
    true = _true_support(truth, result)
    layers = _layers(result)
    seen = np.union1d(true, [j for _, sets, *_ in layers for entries in sets for j in entries])
    seen = seen.astype(int)
    shrink = min(1.0, ROOMY / max(len(seen), result.iterations / 2, 1))
    for label, sets, marker, size, face, edge in layers:
        iterations = [i for i, entries in enumerate(sets, 1) for _ in entries]
        rows = seen.searchsorted([j for entries in sets for j in entries])
        style: dict[str, Any] = {"marker": marker, "fc": face, "ec": edge, "lw": max(shrink, 0.5)}
        ax.scatter(iterations, rows, max(size * shrink**2, size / 9 + 7), label=label, **style)
    ends = 0.5, max(result.iterations, 1) + 0.5
    if len(true):
        ax.hlines(seen.searchsorted(true), *ends, "C2", lw=0.8, zorder=0.9, label="true support")
    if returned := _returned(result):
        ax.axvspan(returned - 0.4, returned + 0.4, fc="C0", alpha=0.15, zorder=0, label="returned")
    ticks = _spaced(len(seen), [np.isin(seen, true), np.isin(seen, result.support)])
    ax.set_yticks(ticks, _labels(seen[ticks], names, result), fontsize="small")
    ax.set_xlim(*ends)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def plot_path_loss(path: Path, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """The objective against the sparsity. Entries without a point are left out."""
    ax = _counting_axes(path, Path, ax, "sparsity", "objective")
    solved = _solved(path)
    ax.plot(list(solved), [result.value for result in solved.values()], marker="o", label=label)
    if label:
        ax.legend()
    return ax


def plot_path_coefficients(
    path: Path, ax: Axes | None = None, *, names: Sequence[str] | None = None
) -> Axes:
    """A line for each entry that is ever nonzero, against the sparsity; a legend for up to 15."""
    ax = _counting_axes(path, Path, ax, "sparsity", "coefficient")
    solved = _solved(path)
    used = np.unique([j for result in solved.values() for j in result.support]).astype(int)
    points = np.array([r.x.ravel()[used] for r in solved.values() if r.x is not None])
    if np.iscomplexobj(points):
        points = np.abs(points)
        ax.set_ylabel("modulus of the coefficient")
    lines = [
        ax.plot(list(solved), points[:, i], "-" if i % 20 < 10 else "--", marker=".")[0]
        for i in range(len(used))
    ]
    if 0 < len(used) <= 15:
        labels = _labels(used, names, next(iter(solved.values())))
        ax.legend(lines, labels, loc="best", ncols=1 + len(used) // 6, fontsize="small")
    return ax


def plot_scores(estimator: Any, ax: Axes | None = None) -> Axes:
    """The score of each sparsity that a fitted `SparseRegressorCV` or `SparseClassifierCV` tried.

    The band is one standard error over the folds, and the dashed line is the size chosen.
    """
    if not hasattr(estimator, "sparsities_"):
        raise TypeError("This plot takes a SparseRegressorCV or SparseClassifierCV, once fitted.")
    name = "held-out score" if estimator.criterion == "cv" else f"-{estimator.criterion.upper()}"
    ax = _counting_axes(estimator, object, ax, "sparsity", name)
    scored = np.isfinite(estimator.scores_).all(axis=1)
    sizes, scores = estimator.sparsities_[scored], estimator.scores_[scored]
    mean = scores.mean(axis=1)
    folds = scores.shape[1]
    color = ax.plot(sizes, mean, marker="o")[0].get_color()
    if folds > 1:
        error = scores.std(axis=1, ddof=1) / folds**0.5
        ax.fill_between(sizes, mean - error, mean + error, color=color, alpha=0.2, linewidth=0)
    ax.axvline(estimator.sparsity_, color=color, linestyle="--")
    return ax


def _layers(result: Result) -> list[tuple[str, list[Indices], str, int, str, str]]:
    """Each has a label, the entries at each iteration, and its marker, size, face and edge."""
    history = result.history
    supports = [record.support for record in history]
    if any(record.gradient is not None for record in history):
        return [
            ("merged set", [record.merged for record in history], "s", 110, "0.85", "none"),
            ("candidates", [record.candidates for record in history], "o", 70, "none", "C1"),
            ("survivors", supports, "o", 25, "C0", "none"),
        ]
    before = [np.zeros(0, np.intp), *supports[:-1]]
    return [
        ("left", list(map(np.setdiff1d, before, supports)), "X", 50, "C3", "none"),
        ("entered", list(map(np.setdiff1d, supports, before)), "o", 90, "none", "C1"),
        ("support", supports, "o", 25, "C0", "none"),
    ]


def _returned(result: Result) -> int | None:
    """The number of the iterate that became the result, unless the start did."""
    for number, record in reversed(list(enumerate(result.history, 1))):
        if result.x is not None and np.isfinite(record.value):
            x = np.zeros(result.x.size, result.x.dtype)
            x[record.support] = record.coefficients
            if np.abs(x - result.x.ravel()).max() <= SAME * np.abs(x).max():
                return number
    return None


def _true_support(truth: ArrayLike | None, result: Result) -> Indices:
    given = as_numpy("truth", [] if truth is None else truth)
    if given.dtype.kind in "fc" and given.size:
        given = given != 0
    if result.x is None:
        return np.flatnonzero(given) if given.dtype == bool else given.astype(np.intp)
    return np.flatnonzero(mask_of("truth", given, result.x.shape))


def _spaced(count: int, preferred: list[Mask]) -> list[int]:
    """Rows that are far enough apart to be labelled, with the preferred ones first."""
    ticks: list[int] = []
    for row in np.concatenate([*map(np.flatnonzero, preferred), np.arange(count)]).tolist():
        if all(abs(row - tick) >= max(count / ROOMY, 1) for tick in ticks):
            ticks.append(row)
    return sorted(ticks)


def _counting_axes(subject: object, kind: type, ax: Axes | None, x: str, y: str) -> Axes:
    if not isinstance(subject, kind):
        raise TypeError(f"This plot takes a {kind.__name__}, not a {type(subject).__name__}.")
    if ax is None:
        _, ax = plt.subplots(layout="constrained")
    ax.set(xlabel=x, ylabel=y)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return ax


def _solved(path: Path) -> dict[int, Result]:
    results = dict(zip(path.sparsities, path, strict=True))
    return {s: results[s] for s in sorted(results) if results[s].x is not None}


def _labels(entries: Indices, names: Sequence[str] | None, result: Result) -> list[str]:
    if names is None:
        return [str(j) for j in entries]
    names = list(names)
    if result.x is not None and len(names) != result.x.size:
        raise ValueError(f"names has {len(names)} entries; give one for each of {result.x.size}.")
    return [str(names[j]).replace("$", r"\$") for j in entries]  # a pair would start a formula
