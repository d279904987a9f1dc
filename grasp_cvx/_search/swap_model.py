"""Predict the loss on the supports around a fit, with the members refitted, from a quadratic model.

Let `H` be the model's Hessian, `x` its minimiser on the members `S`, and `g` its gradient there:

    K = inv(H[S, S]),    R = K @ H[S, :],    d[j] = H[j, j] - H[j, S] @ R[:, j].

A step `t` in a candidate `j` moves the members by `-t * R[:, j]`, and changes the loss by
`g[j] * t + d[j] * t**2 / 2`. Holding a member `i` at zero raises the loss by

    x[i]**2 / (2 * K[i, i]),                                                    (1)

and leaves that candidate the slope and the curvature

    g[j] - x[i] * R[i, j] / K[i, i],    d[j] + R[i, j]**2 / K[i, i].            (2)

These are the formulas of stepwise regression. For a group, `i` is a block of columns, and
`1 / K[i, i]` the inverse of that block of `K`.
"""

import numpy as np
from scipy.linalg.blas import dger

from grasp_cvx._arrays import RIDGE, Floats, Indices, Mask, inverse
from grasp_cvx._search.groups import FREE
from grasp_cvx._search.state import Search
from grasp_cvx._types import Quadratic

PRODUCT = 1e-4  # the work for each multiplication in forming `K` and `R`
LOCKED = 300  # times the loss's own curvature: a column with more is held by an equality
COLLINEAR = 1e-10  # of the loss's curvature: what rounding leaves of a column that the members span
PENALTY_ROUNDING = 6e-14  # of the curvature with the equalities: the rounding error of that sum


class SwapModel:
    """`K`, `R`, `x`, `gradient` and `curvature` (`d`) for one support.

    A *block* is a row of positions in `x`, or in the model's columns, filled up with -1. So that -1
    is harmless, arrays over the members' columns end in a dummy entry, with `x = 0` and `K = 1`.
    """

    def __init__(
        self, search: Search, model: Quadratic, members: Indices, ridge: float = 0.0
    ) -> None:
        """`ridge`, relative to each member's own curvature, draws the members towards zero."""
        self.rules, self.model, own = search.rules, model, model.own
        search.check_time_for(PRODUCT * len(own) ** 2 * (len(own) + len(model.columns)))
        self._H = H = model.hessian(own)  # of shape (columns, own)
        shrinkage = ridge * model.loss_diagonal[own]
        K = inverse(H[own] + np.diag(model.barrier_hessian + shrinkage))
        # A smoothed fit is a rough one, so one Newton step to the model's minimiser comes first.
        step = -K @ (model.gradient[own] + model.barrier_gradient + shrinkage * model.point)
        self.x, self.gradient = np.append(model.point + step, 0), model.gradient + H @ step
        self._barrier_gradient = np.append(model.barrier_gradient + model.barrier_hessian * step, 0)
        self._barrier_hessian = np.append(model.barrier_hessian, 0)
        self.K, self.R = np.eye(len(own) + 1), np.zeros((len(own) + 1, len(H)))
        self.K[:-1, :-1], self.R[:-1] = K, K @ H.T
        self.curvature = model.diagonal - np.einsum("ij,ji->j", self.R[:-1], H)

        table, labels = search.groups.table(members), search.groups.labels[model.columns]
        self.blocks = np.where(table >= 0, model.columns[own].searchsorted(table), -1)  # by member
        is_candidate = (labels != FREE) & (search.oracle.inverse_unit[model.columns] > 0)
        is_candidate[own] = False
        self.candidates = np.flatnonzero(is_candidate)  # positions in the model's columns

    @property
    def is_locked(self) -> Mask:
        """The columns that cannot enter alone, as the members cannot restore an equality."""
        return self.curvature > LOCKED * self.model.loss_diagonal

    def group_of(self, positions: Indices) -> Indices:
        return self.rules.groups.labels[self.model.columns[positions]]

    def removal_costs(self, blocks: Indices) -> Floats:
        """(1) for each block of members' columns."""
        return self._removal_costs(blocks, self._inverse_K(blocks))

    def single_moves(self) -> tuple[Floats, Floats, Floats]:
        """Each member's removal cost; and each candidate column's gain and step.

        The last two have a row for each member that leaves, and a last row for when none does.
        """
        inverse_K = self._inverse_K(self.blocks)
        slope, curvature = self._after_removal(inverse_K)
        if isinstance(self.model.kink_radius, np.ndarray):
            radius = self.model.kink_radius[self.candidates]
            slope -= slope.clip(-radius, radius)  # soft thresholding
        step = self.rules.nearest_allowed(self.model.columns[self.candidates], -slope / curvature)
        gain = -step * (slope + curvature * step / 2)
        return self._removal_costs(self.blocks, inverse_K), gain, step

    def block_moves(self, leave: Indices, enter: Indices) -> tuple[Floats, Floats]:
        """The change in the loss, and the step, if each block of `enter` replaces that of `leave`.

        This is (2) with a vector of slopes and a matrix `D` of curvatures for each move.
        """
        needed, index = np.unique(enter, return_inverse=True)
        index = index.reshape(enter.shape)
        D = self.reduced_hessian(needed % len(self.gradient))[enter[:, :, None], index[:, None, :]]
        inverse_K, R = self._inverse_K(leave), self.R[leave[:, :, None], enter[:, None, :]]
        R_over_K = inverse_K @ R
        slope = self.gradient[enter] - np.einsum("mi,mij->mj", self.x[leave], R_over_K)
        slope, D = slope * (enter >= 0), _regular(D + R.transpose(0, 2, 1) @ R_over_K, enter)

        columns, step = self.model.columns[enter], -np.linalg.solve(D, slope[:, :, None])[:, :, 0]
        step = step.clip(self.rules.lower[columns], self.rules.upper[columns])
        # Where a bound has cut the step, an exact line search shortens what is left.
        fall, curvature = -(slope * step).sum(axis=1), np.einsum("mi,mij,mj->m", step, D, step)
        length = np.nan_to_num(fall / curvature).clip(0, 1)
        gain = length * (fall - length * curvature / 2)
        return self._removal_costs(leave, inverse_K) - gain, step

    def reduced_hessian(self, positions: Indices) -> Floats:
        """These columns of the Schur complement `H - H[:, S] @ R`, whose diagonal is `d`."""
        return self.model.hessian(positions) - self._H @ self.R[:-1, positions]

    def remove(self, block: Indices) -> None:
        """Hold these members at zero, by rank-one updates. Only `removal_costs` stays valid."""
        for i in block[block >= 0]:
            if self.K[i, i] > 0:
                direction = self.K[i] / self.K[i, i]
                self._barrier_gradient -= self._barrier_hessian * direction * self.x[i]
                self.x -= direction * self.x[i]
                # K -= outer(direction, K[i]), in place
                self.K = dger(-1.0, self.K[i].copy(), direction, a=self.K.T, overwrite_a=True).T

    def _inverse_K(self, blocks: Indices) -> Floats:
        """`1 / K[i, i]` for each block, of shape (blocks, width, width)."""
        K = self.K[blocks[:, :, None], blocks[:, None, :]]
        return 1 / K if blocks.shape[1] == 1 else np.linalg.inv(_regular(K, blocks))

    def _removal_costs(self, blocks: Indices, inverse_K: Floats) -> Floats:
        """(1), less the barrier of the block's own bounds, which do not keep it from leaving."""
        x = self.x[blocks]
        x_over_K = (inverse_K @ x[:, :, None])[:, :, 0] - self._barrier_hessian[blocks] * x
        return ((x_over_K / 2 + self._barrier_gradient[blocks]) * x).sum(axis=1)

    def _after_removal(self, inverse_K: Floats) -> tuple[Floats, Floats]:
        """(2), as two arrays of shape (members + 1, candidates)."""
        model, candidates = self.model, self.candidates
        R = self.R[:, candidates][self.blocks]
        R_over_K = inverse_K * R if R.shape[1] == 1 else inverse_K @ R
        slope, curvature = np.zeros((2, len(R) + 1, len(candidates)))
        np.einsum("mi,mij->mj", -self.x[self.blocks], R_over_K, out=slope[:-1])
        np.einsum("mij,mij->mj", R, R_over_K, out=curvature[:-1])
        d = self.curvature
        if not self.rules.groups.singletons:  # the rest of its group may unlock a column
            d = np.where(self.is_locked, model.loss_diagonal, d)
        slope += self.gradient[candidates]
        curvature += d[candidates]
        rounding = COLLINEAR * model.loss_diagonal + PENALTY_ROUNDING * model.diagonal
        return slope, np.maximum(curvature, rounding[candidates], out=curvature)


def _regular(matrices: Floats, blocks: Indices) -> Floats:
    """The matrices with a tiny ridge, and the identity where a block was filled up."""
    real, diagonal = blocks >= 0, np.arange(blocks.shape[1])
    matrices = np.nan_to_num(matrices) * (real[:, :, None] & real[:, None, :])
    own = np.abs(matrices[:, diagonal, diagonal])
    matrices[:, diagonal, diagonal] = np.where(own > 0, own * (1 + RIDGE / 100), 1.0)
    return matrices
