"""Bounds on a linear program's columns that hold at every point with a value up to some cutoff.

By propagation, a row `a @ v <= b` bounds each of its columns by what the others must leave:

    a[j] * v[j] <= b - sum(min(a[k] * lower[k], a[k] * upper[k]) for k != j).

Where that finds none, a linear program can: maximise `v[j]` over all the rows.
"""

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices
from grasp_cvx._highs.simplex import WarmProgram
from grasp_cvx._tolerances import CANCELED
from grasp_cvx._types import Box, LinearProgram
from grasp_cvx._work import Work

MOST_ROUNDS = 60  # of propagation; each carries a bound one row further
SETTLED = 0.99  # of a column's range: if each keeps this much in a round, that is the last
ROUND_WORK, ENTRY_WORK = 200.0, 0.08  # of a round, and for each nonzero
SOLVER_ERROR = 1e-5  # of an entry or its unit: a hundred times the simplex method's tolerances


def with_cutoff(program: LinearProgram, cutoff: float) -> LinearProgram:
    """Add a row which says that the objective is at most the cutoff."""
    size = float(np.linalg.norm(program.cost))
    if cutoff == np.inf or not size:
        return program
    return program._replace(
        A=sp.vstack([program.A, program.cost[None] / size], format="csc"),
        row_lower=np.append(program.row_lower, -np.inf),
        row_upper=np.append(program.row_upper, (cutoff - program.constant) / size),
    )


def propagated(program: LinearProgram, work: Work) -> Box:
    has_lower = np.isfinite(program.row_lower)
    rows = program.A.tocsr()
    rows = sp.vstack([rows, -rows[has_lower]], format="coo")
    rows.eliminate_zeros()
    right_sides = np.append(program.row_upper, -program.row_lower[has_lower])
    box = Box(program.lower, program.upper)
    for _ in range(MOST_ROUNDS):
        work.add(ROUND_WORK + ENTRY_WORK * rows.nnz)
        last, box = box, _after_one_round(rows, right_sides, box)
        has_new_side = (np.isfinite(box) != np.isfinite(last)).any()
        has_shrunk = np.any(box.upper - box.lower < SETTLED * (last.upper - last.lower))
        if np.any(box.lower > box.upper):  # nothing beats the cutoff, so any bounds will do
            return last
        if not (has_new_side or has_shrunk):
            break
    return box


def _after_one_round(rows: sp.coo_array, right_sides: Floats, box: Box) -> Box:
    i, j, a = rows.row, rows.col, rows.data
    least = a * np.where(a > 0, box.lower[j], box.upper[j])  # of each entry's part in its row
    is_unbounded = np.isinf(least)
    least[is_unbounded] = 0

    def row_sums(values: np.ndarray) -> Floats:
        return np.bincount(i, values, len(right_sides))[i]

    rounding = CANCELED * (np.abs(right_sides)[i] + row_sums(np.abs(least)))
    room = right_sides[i] - (row_sums(least) - least) + rounding
    room[row_sums(is_unbounded) > is_unbounded] = np.inf  # another entry can make any room
    lower, upper = box.lower.copy(), box.upper.copy()
    np.minimum.at(upper, j[a > 0], (room / a)[a > 0])
    np.maximum.at(lower, j[a < 0], (room / a)[a < 0])
    return Box(lower, upper)


class Tightening:
    """Bounds by linear programs, one at a time, for the entries whose bounds are beyond `size`."""

    def __init__(
        self, program: LinearProgram, box: Box, entries: Indices, size: float, work: Work
    ) -> None:
        self.work = work
        self.box = Box(box.lower.copy(), box.upper.copy())
        self._program = program
        self._solver = WarmProgram(program, work)
        self._left = [(j, 1) for j in entries[box.upper[entries] > size].tolist()]
        self._left += [(j, -1) for j in entries[box.lower[entries] < -size].tolist()]
        self._works: list[float] = []  # of each solve so far

    @property
    def has_more(self) -> bool:
        return bool(self._left)

    @property
    def forecast(self) -> float:
        """The work of all the solves, judged by those after the first, which has no basis."""
        warm = self._works[1:]
        return sum(self._works) + len(self._left) * sum(warm) / max(len(warm), 1)

    def tighten_next(self) -> None:
        """Maximise `sign * v[j]`. If that has no maximum, the others are not worth finding."""
        (j, sign), began = self._left[-1], self.work.done
        cost = -1.0 * sign * (np.arange(len(self.box.lower)) == j)
        v = self._solver.solve(cost, self._program.lower, self._program.upper)
        if v is None:
            self._left = []
            return
        side = self.box.upper if sign > 0 else self.box.lower
        side[j] = sign * min(sign * side[j], sign * v[j] + SOLVER_ERROR * (1 + abs(v[j])))
        self._works.append(self.work.done - began)
        self._left.pop()
