"""What a search returns. Pickles name this module, so its classes and their fields stay put."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from html import escape
from math import inf
from typing import Any, overload

import cvxpy as cp

from grasp_cvx._arrays import Floats, Indices
from grasp_cvx._values import Values, evaluated


@dataclass(frozen=True, eq=False)
class Iteration:
    """One iteration of a search. All indices are into the flattened variable.

    Attributes
    ----------
    support : ndarray of int
        The nonzero entries of the estimate.
    coefficients : ndarray of float
        The estimate on `support`.
    value : float
        The objective at the estimate; infinite while the estimate is infeasible.
    candidates : ndarray of int
        The entries proposed in this iteration: the paper's Z.
    merged : ndarray of int
        The candidates, the previous support and the kept entries: the paper's T.
    time : float
        Seconds since the call began.
    gradient : ndarray or None
        The paper's z, on `candidates`. None for the default variant, which has no such step.
    minimizer : ndarray or None
        The paper's b, on `merged`; likewise.
    """

    support: Indices
    coefficients: Floats
    value: float
    candidates: Indices
    merged: Indices
    time: float
    gradient: Floats | None = None
    minimizer: Floats | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of releases 0.1.0 and 0.2.0 have no gradient and no minimizer."""
        vars(self).update({"gradient": None, "minimizer": None} | state)

    def __repr__(self) -> str:
        return f"Iteration(value={self.value:.6g}, support={_listed(self.support)})"


@dataclass(frozen=True, eq=False)
class Result:
    """The best point that a search found, and why it stopped.

    Attributes
    ----------
    x : ndarray or None
        The sparse variable or the counted expression, in its own shape and exactly zero off the
        support; or, if several are counted, their entries in order of first appearance. None if
        the status is `"infeasible"`, `"no_feasible_support"` or `"unbounded"`.
    support : ndarray of int
        `np.flatnonzero(x)`; empty if there is no `x`.
    value : float
        The objective at the returned point, with any `nonzero_cost`; infinite if there is none.
    status : str
        `"optimal"` if a `gap` was asked for and is proven. Else `"converged"`, `"max_iter"`,
        `"time_limit"`, `"stopped"`, which claim no optimum, or one of the three above.
    message : str
        The status in words.
    solver : str
        What solved the restricted problems: `"NEWTON"` or a CVXPY solver's name; several, the
        busiest first and separated by commas, after a fallback. Last comes `"HIGHS_MIP"`, if
        `bound` rests on HiGHS's mixed-integer solver.
    iterations : int
        The length of `history`.
    history : tuple of Iteration
        One record an iteration.
    bound : float
        No point within the limits is better than this. Infinite if nothing is known.
    gap : float
        `abs(value - bound) / abs(value)`; 0 if that is below 5e-6, or if both are zero to within
        a solver's accuracy.
    """

    x: Floats | None
    support: Indices
    value: float
    status: str
    message: str
    solver: str
    iterations: int
    history: tuple[Iteration, ...]
    bound: float = -inf
    gap: float = inf
    _values: Values = field(default_factory=dict)

    def value_of(self, expression: cp.Expression) -> Any:
        """The value at this result of a variable of the model, or of an expression in those.

        Use it for an intercept, a held-out loss or a count. It changes no variable, and Parameters
        have their current values.

        Raises
        ------
        ValueError
            If the expression has a variable that the result does not hold.
        """
        return evaluated(expression, self._values)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of release 0.1.0 have no bound, and those before 0.5.0 no values."""
        vars(self).update({"bound": -inf, "gap": inf, "_values": {}} | state)

    def __repr__(self) -> str:
        gap = f"gap={self.gap:.2g}, " if self.gap < inf else ""
        return (
            f"Result(status={self.status!r}, value={self.value:.6g}, {gap}"
            f"support={_listed(self.support)}, iterations={self.iterations})"
        )

    def _repr_html_(self) -> str:
        rows = {
            "status": self.status,
            "value": f"{self.value:.6g}",
            **({"bound": f"{self.bound:.6g}", "gap": f"{self.gap:.2g}"} if self.gap < inf else {}),
            "support": _listed(self.support),
            "iterations": str(self.iterations),
            "solver": self.solver,
            "message": self.message,
        }
        return _html(_row([name], "th") + _row([text], "td") for name, text in rows.items())


@dataclass(frozen=True, eq=False)
class Path(Sequence[Result]):
    """One `Result` for each sparsity asked, in the order asked. A slice is a `Path` too.

    Attributes
    ----------
    sparsities : tuple of int
        The sparsity limits.
    results : tuple of Result
        The result for each.
    """

    sparsities: tuple[int, ...]
    results: tuple[Result, ...]

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> Path: ...
    def __getitem__(self, index: int | slice) -> Result | Path:
        if isinstance(index, slice):
            return Path(self.sparsities[index], self.results[index])
        return self.results[index]

    def __len__(self) -> int:
        return len(self.results)

    def __repr__(self) -> str:
        return "\n".join(f"{a:>8}  {b:>12}  {c:<19}  {d}" for a, b, c, d in self._table())

    def _repr_html_(self) -> str:
        header, *rows = self._table()
        return _html([_row(header, "th"), *(_row(row, "td") for row in rows)])

    def _table(self) -> list[tuple[str, str, str, str]]:
        pairs = zip(self.sparsities, self.results, strict=True)
        rows = [(str(s), f"{r.value:.6g}", r.status, _listed(r.support)) for s, r in pairs]
        return [("sparsity", "value", "status", "support"), *rows]


def _listed(indices: Indices) -> str:
    shown = ", ".join(map(str, indices[:10]))
    return f"[{shown}]" if len(indices) <= 10 else f"[{shown}, ... {len(indices)} in all]"


def _row(cells: Sequence[str], tag: str) -> str:
    return "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells)


def _html(rows: Iterable[str]) -> str:
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"
