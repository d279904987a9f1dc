"""The variables of the interior-point method."""

from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats
from grasp_cvx._fit.newton.smooth import Factor, SmoothTerm
from grasp_cvx._fit.newton.stacked import StackedProblem


class Iterate(NamedTuple):
    """A primal-dual point of a `StackedProblem` with n columns and m rows.

    Each row is split as `r = p - q`, with `q, p >= 0`. Its multiplier `y` is at the distances
    `v = y - low` and `w = cap - v` from the two ends of its range. The complementary pairs are
    `(q, v)` and `(p, w)`. A constraint has no second pair: there `p = 0` and `w = 1` throughout.
    In an inner row, the range is `cap` times its outer row's multiplier (`composite.py`).
    """

    z: Floats  # (n,)
    nu: Floats  # the multipliers of the equalities
    slacks: Floats  # (2, m): q and p
    duals: Floats  # (2, m): v and w
    smooth: list[SmoothTerm]

    @property
    def gap(self) -> float:
        """`q @ v + p @ w`, which is the duality gap once the residuals have vanished."""
        return float(np.vdot(self.slacks, self.duals))

    @property
    def factors(self) -> list[Factor]:
        """What multiplies each smooth term in the Lagrangian."""
        outer_rows = (each.term.outer_rows for each in self.smooth)
        return [1.0 if rows is None else self.duals[0, rows] for rows in outer_rows]

    def multipliers(self, stacked: StackedProblem) -> Floats:
        """`y`, of shape (m,)."""
        return stacked.low + self.duals[0]


class Direction(NamedTuple):
    """The solution of one Newton system."""

    dz: Floats
    nu: Floats  # the new multipliers of the equalities, and not their change
    slacks: Floats  # (2, m): dq and dp
    duals: Floats  # (2, m): dv and dw
