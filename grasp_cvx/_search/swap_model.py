"""What a quadratic model says of the supports around a fit, with the members always refitted.

With `K` the inverse Hessian of the members, holding member `i` at zero costs `x_i^2 / (2 K_ii)`.
An outsider `j` displaces the members by `R_j = K H_j`, which leaves it the curvature
`H_jj - H_j' R_j`. A swap does both, and so does a move of several columns, with blocks.
"""

import numpy as np
from scipy.linalg.blas import dger

from grasp_cvx._arrays import RIDGE, Floats, Indices, Mask, inverse
from grasp_cvx._search.groups import FREE
from grasp_cvx._search.protocol import Quadratic
from grasp_cvx._search.state import Search

LOCKED = 300  # times its own curvature: a column with more is held by an equality
COLLINEAR = 1e-10  # of a column's own curvature: what rounding leaves of one that members span
DROWNED = 6e-14  # of its curvature with the equalities: the rounding error of that sum


class SwapModel:
    """Arrays over the members' columns have one more entry, a dummy that fills up short blocks."""

    def __init__(
        self, search: Search, model: Quadratic, members: Indices, ridge: float = 0.0
    ) -> None:
        """`ridge`, relative to each member's own curvature, draws the members towards zero."""
        groups, self.rules, self.oracle, self.model = (
            search.groups,
            search.rules,
            search.oracle,
            model,
        )
        own = model.columns[model.own]
        self._cross = cross = model.hessian(model.own)
        pull = ridge * (model.diagonal - model.equality_diagonal)[model.own]
        K = inverse(cross[model.own] + np.diag(model.barrier_hessian + pull))
        # A smoothed fit is a rough one, so one more Newton step comes first.
        shift = -K @ (model.gradient[model.own] + model.barrier_gradient + pull * model.point)
        self.gradient = model.gradient + cross @ shift
        self.K, self.R = np.eye(len(own) + 1), np.zeros((len(own) + 1, len(cross)))
        self.K[:-1, :-1], self.R[:-1] = K, K @ cross.T
        self.x, self._barrier_gradient, self._barrier_hessian = np.zeros((3, len(own) + 1))
        self.x[:-1], self._barrier_hessian[:-1] = model.point + shift, model.barrier_hessian
        self._barrier_gradient[:-1] = model.barrier_gradient + model.barrier_hessian * shift
        self.curvature = model.diagonal - np.einsum("ij,ji->j", self.R[:-1], cross)

        table = groups.table(members)
        self.blocks = np.where(table >= 0, own.searchsorted(table), -1)  # a row for each member
        outside = (groups.labels[model.columns] != FREE) & (search.oracle.scale[model.columns] > 0)
        outside[model.own] = False
        self.outside = np.flatnonzero(outside)  # positions in the model's columns

    @property
    def locked(self) -> Mask:
        """The model's columns that an equality does not let enter alone."""
        return self.curvature > LOCKED * (self.model.diagonal - self.model.equality_diagonal)

    def leaving(self, blocks: Indices) -> tuple[Floats, Floats]:
        """What it costs to hold each block at zero, and the curvature that resists it."""
        K = self.K[blocks[:, :, None], blocks[:, None, :]]
        resistance = 1 / K if blocks.shape[1] == 1 else np.linalg.inv(_regular(K, blocks))
        x = self.x[blocks]
        # A member's own bound is no resistance to its leaving.
        pull = (resistance @ x[:, :, None])[:, :, 0] - self._barrier_hessian[blocks] * x
        return ((pull / 2 + self._barrier_gradient[blocks]) * x).sum(axis=1), resistance

    def single_moves(self) -> tuple[Floats, Floats, Floats]:
        """The cost of each member's leaving; and each outside column's gain and step, in its
        place and, in a last row, in nobody's."""
        model, out = self.model, self.outside
        costs, resistance = self.leaving(self.blocks)
        R = self.R[:, out][self.blocks]
        pushed = resistance * R if R.shape[1] == 1 else resistance @ R
        slope, bend = np.zeros((2, len(R) + 1, len(out)))
        np.einsum("iw,iwj->ij", -self.x[self.blocks], pushed, out=slope[:-1])
        np.einsum("iwj,iwj->ij", R, pushed, out=bend[:-1])
        curvature = self.curvature
        if not self.rules.groups.singletons:  # the rest of its group may unlock a column
            curvature = np.where(self.locked, model.diagonal - model.equality_diagonal, curvature)
        slope += self.gradient[out]
        bend += curvature[out]
        least_bend = (
            COLLINEAR * (model.diagonal - model.equality_diagonal) + DROWNED * model.diagonal
        )
        np.maximum(bend, least_bend[out], out=bend)
        columns = model.columns[out]
        if isinstance(model.kink_radius, np.ndarray):
            slope -= slope.clip(-model.kink_radius[out], model.kink_radius[out])
        step = (-slope / bend).clip(self.rules.lower[columns], self.rules.upper[columns])
        if self.rules.has_min_sizes:
            least = self.rules.min_size[columns]
            sized = np.where(
                self.rules.is_negative(columns, -slope),
                np.minimum(step, -least),
                np.maximum(step, least),
            )
            step = np.where(least > 0, sized, step)
        return costs, -step * (slope + bend * step / 2), step

    def reduced(self, positions: Indices) -> Floats:
        """These columns of the Hessian that is left when the members are refitted."""
        return self.model.hessian(positions) - self._cross @ self.R[:-1, positions]

    def block_moves(self, leave: Indices, enter: Indices) -> tuple[Floats, Floats]:
        """The change in the loss, and the step, if each row of `enter` replaces that of `leave`."""
        needed, index = np.unique(enter, return_inverse=True)
        index, real = index.reshape(enter.shape), enter >= 0
        D = self.reduced(needed % len(self.gradient))[enter[:, :, None], index[:, None, :]]
        costs, resistance = self.leaving(leave)
        R = self.R[leave[:, :, None], enter[:, None, :]]
        pushed = resistance @ R
        slope = (self.gradient[enter] - np.einsum("mw,mwj->mj", self.x[leave], pushed)) * real
        D = _regular(D + R.transpose(0, 2, 1) @ pushed, enter)
        step = -np.linalg.solve(D, slope[:, :, None])[:, :, 0]
        columns = self.model.columns[enter]
        within = step.clip(self.rules.lower[columns], self.rules.upper[columns])
        # Where a bound cuts the step, go only as far along what is left as pays.
        fall, bend = -(slope * within).sum(axis=1), np.einsum("mi,mij,mj->m", within, D, within)
        length = np.nan_to_num(fall / bend).clip(0, 1)
        return costs - length * (fall - length * bend / 2), within

    def hold(self, block: Indices) -> None:
        """Hold these members at zero from now on. Only `leaving` is valid afterwards."""
        for i in block[block >= 0]:
            if self.K[i, i] > 0:
                along = self.K[i] / self.K[i, i]
                self._barrier_gradient -= self._barrier_hessian * along * self.x[i]
                self.x -= along * self.x[i]
                self.K = dger(-1.0, self.K[i].copy(), along, a=self.K.T, overwrite_a=True).T


def _regular(matrices: Floats, blocks: Indices) -> Floats:
    """The matrices with a tiny ridge, and the identity where a block was filled up."""
    real, diagonal = blocks >= 0, np.arange(blocks.shape[1])
    matrices = np.nan_to_num(matrices) * (real[:, :, None] & real[:, None, :])
    own = np.abs(matrices[:, diagonal, diagonal])
    matrices[:, diagonal, diagonal] = np.where(own > 0, own * (1 + RIDGE / 100), 1.0)
    return matrices
