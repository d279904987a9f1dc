"""What inner terms add to the Newton system of `system.py`. A problem with none can skip this.

An outer row `o` has the values of its inner rows added to it (see `Term`). The outer rows are the
first rows of the `NewtonForm`. Their `low` is zero, so their multiplier is `lambda = v[o]`.

A *smooth* inner term is linearised, as in any method for nonlinear constraints: its value joins
`r[o]`, its gradient joins `M[o]`, and `lambda` times its Hessian joins `H`.

A *piecewise-linear* inner row `i` is a row of the `NewtonForm`. Its `low` is zero too, as its
linear part was moved into the outer row when the model was read. So its value is `cap * p`, its
multiplier ranges from 0 to `cap * lambda`, and `dw = cap * dlambda - dy`. With that one change, the
elimination in `system.py` gives

    dy[i] = D[i] * (M[i] @ dz + rho[i]) + slope * dlambda,    slope = cap * (p / w) * D[i].

`slope` is the derivative of the row's smoothed value. Putting its new value, `cap * (p + dp)`, into
the outer row leaves an ordinary row, with these sums over its inner rows:

    M[o]      +=  slope * M[i]
    rho[o]    +=  slope * rho[i] + cap * target_p / w
    1 / D[o]  +=  slope * cap * q / v
"""

from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, Indices, Matrix, dense, selection
from grasp_cvx._fit.newton.form import Iterate, NewtonForm
from grasp_cvx._fit.newton.smooth import SmoothTerm


class InnerRows(NamedTuple):
    """One piecewise-linear inner term, as rows of the `NewtonForm`."""

    rows: slice
    outer_rows: Indices  # one for each of `rows`
    cap: Floats  # likewise


class Composite:
    """The inner terms of one `NewtonForm`. The `add_` methods change their first argument."""

    def __init__(self, form: NewtonForm) -> None:
        self.form, self.count = form, form.outer_count
        self.inner: list[InnerRows] = []
        end = 0
        for term in form.piecewise:
            rows = slice(end, end := end + len(term.offset))
            if term.outer_rows is not None:
                self.inner.append(InnerRows(rows, term.outer_rows, form.cap[rows]))

    def rows(self, z: Floats, smooth: list[SmoothTerm]) -> Floats:
        """`r = M z + c`, with the values of the smooth inner terms."""
        r = self.form.M @ z + self.form.c
        for each in smooth:
            if each.term.outer_rows is not None:
                self.add_to_outer(r, each.term.outer_rows, each.values)
        return r

    def linearized(self, point: Iterate, slopes: Floats) -> tuple[Matrix, Floats]:
        """`M` and `r`, with the gradients of all inner terms in the outer rows."""
        M, r = self.form.M, self.rows(point.z, point.smooth)
        if not self.count:
            return M, r
        M = M.copy()
        for each in point.smooth:
            if (outer_rows := each.term.outer_rows) is not None:
                self._add_rows(M, outer_rows, dense(each.term.matrix) * each.gradient[:, None])
                if each.residual is not None:
                    self.add_to_outer(r, outer_rows, each.gradient * each.residual)
        for rows, outer_rows, _ in self.inner:
            self._add_rows(M, outer_rows, M[rows] * slopes[rows, None])
        return M, r

    def curvatures(self, point: Iterate) -> tuple[Floats, Floats]:
        """`D = 1 / (q / v + p / w)`, amended in the outer rows; and the inner rows' `slope`."""
        q_over_v, p_over_w = point.slacks / point.duals
        D, slopes = 1 / (q_over_v + p_over_w), np.zeros(len(q_over_v))
        for rows, outer_rows, cap in self.inner:
            slopes[rows] = cap * p_over_w[rows] * D[rows]
            added = np.bincount(outer_rows, cap * slopes[rows] * q_over_v[rows], self.count)
            D[: self.count] /= 1 + added * D[: self.count]
        return D, slopes

    def add_to_rho(self, rho: Floats, slopes: Floats, target_p_over_w: Floats) -> None:
        for rows, outer_rows, cap in self.inner:
            self.add_to_outer(
                rho, outer_rows, cap * target_p_over_w[rows] + slopes[rows] * rho[rows]
            )

    def add_to_dy(self, dy: Floats, slopes: Floats) -> None:
        for rows, outer_rows, _ in self.inner:
            dy[rows] += slopes[rows] * dy[outer_rows]

    def add_to_dw(self, dw: Floats, dy: Floats) -> None:
        for rows, outer_rows, cap in self.inner:
            dw[rows] += cap * dy[outer_rows]

    def add_to_outer(self, vector: Floats, outer_rows: Indices, values: Floats) -> None:
        """Add each value to its outer row's entry."""
        vector[: self.count] += np.bincount(outer_rows, values, self.count)

    def _add_rows(self, M: Floats, outer_rows: Indices, block: Floats) -> None:
        """Add each row of the block to its outer row of `M`."""
        if self.count == 1:  # the usual case, for which a sparse product is slow
            M[0] += block.sum(axis=0)
        else:
            M[: self.count] += dense(selection(outer_rows, self.count).T @ block)
