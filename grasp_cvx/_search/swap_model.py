"""Predict the loss on the supports around a fit, with the members refitted, from a quadratic model.

Let `H` be the model's Hessian, `x` its minimiser on the members `S`, and `g` its gradient there:

    K = inv(H[S, S]),    R = K @ H[S, :],    d[j] = H[j, j] - H[j, S] @ R[:, j].

A step `t` in a candidate `j` moves the members by `-t * R[:, j]`, and changes the loss by
`g[j] * t + d[j] * t**2 / 2`. Holding a member `i` at zero raises the loss by

    x[i]**2 / (2 * K[i, i]),                                                    (1)

and leaves that candidate the slope and the curvature

    g[j] - x[i] * R[i, j] / K[i, i],    d[j] + R[i, j]**2 / K[i, i].            (2)

These are the formulas of stepwise regression. For a group, `i` is a block of columns, and
`1 / K[i, i]` the inverse of that block of `K`. When a column leaves or enters, `K` and `R` change
by rank one, so the model follows a move without being built again.
"""

import time
from copy import copy

import numpy as np
from scipy.linalg.blas import dger

from grasp_cvx._arrays import RIDGE, Floats, Indices, Mask, inverse
from grasp_cvx._deadline import GRACE
from grasp_cvx._search.groups import FREE
from grasp_cvx._search.state import Search
from grasp_cvx._tolerances import TINY
from grasp_cvx._types import Fit
from grasp_cvx._work import Ending, Stop

PRODUCT = 1e-10  # the seconds for each multiplication in forming `K` and `R`
LOCKED = 300  # times the loss's own curvature: a column with more is held by an equality
HELD = 1e5  # times its own curvature: the penalty that holds a column at its only value
COLLINEAR = 1e-10  # of the loss's curvature: what rounding leaves of a column that the members span
PENALTY_ROUNDING = 6e-14  # of the curvature with the equalities: the rounding error of that sum
MOVING = (
    "K", "R", "x", "gradient", "curvature", "blocks", "is_candidate",
    "_positions", "_barrier_gradient", "_barrier_hessian",
)  # fmt: skip


class SwapModel:
    """`K`, `R`, `x`, `gradient` and `curvature` (`d`) for one support.

    A *block* is a row of positions in `x`, or in the model's columns, filled up with -1. So that -1
    is harmless, arrays over the members' columns end in a dummy entry, with `x = 0` and `K = 1`.
    """

    def __init__(
        self,
        search: Search,
        fit: Fit,
        members: Indices,
        pool: Indices | None = None,
        smoothing: float = 1.0,
        ridge: float = 0.0,
    ) -> None:
        """The model at this fit, on the columns of `pool` or on all.

        `ridge`, relative to each member's own curvature, draws the members towards zero.
        """
        self.rules = search.rules
        columns = search.groups.columns(members)
        self.model = model = search.oracle.quadratic(fit, columns, pool, smoothing)
        own = model.own
        seconds = PRODUCT * len(own) ** 2 * (len(own) + len(model.columns))
        if time.perf_counter() + seconds > search.settings.deadline + GRACE:
            raise Stop(Ending.TIME_LIMIT)  # the products below cannot be cut short
        H = model.hessian(own)  # of shape (columns, own)
        shrinkage = ridge * model.loss_diagonal[own]
        K = inverse(H[own] + np.diag(model.barrier_hessian + shrinkage))
        # A smoothed fit is a rough one, so one Newton step to the model's minimiser comes first.
        step = -K @ (model.gradient[own] + model.barrier_gradient + shrinkage * model.point)
        self.x = np.append(model.point + step, 0)
        self.gradient = model.gradient + H @ step
        self._barrier_gradient = np.append(model.barrier_gradient + model.barrier_hessian * step, 0)
        self._barrier_hessian = np.append(model.barrier_hessian, 0)
        self.K = np.eye(len(own) + 1)
        self.R = np.zeros((len(own) + 1, len(H)))
        self.K[:-1, :-1], self.R[:-1] = K, K @ H.T
        self.curvature = model.diagonal - np.einsum("ij,ji->j", self.R[:-1], H)

        table = search.groups.table(members)
        self.labels = labels = search.groups.labels[model.columns]  # the group of each column
        self.blocks = np.where(table >= 0, model.columns[own].searchsorted(table), -1)  # by member
        self._positions = np.append(own, -1)  # of each entry of `x`, in the model's columns
        self._may_enter = (labels != FREE) & (search.oracle.inverse_unit[model.columns] > 0)
        self.is_candidate = self._may_enter.copy()
        self.is_candidate[own] = False
        self.fetched: set[int] = set()  # columns of the Hessian that are paid for; copies share it
        self._rounding = COLLINEAR * model.loss_diagonal + PENALTY_ROUNDING * model.diagonal + TINY

    def copy(self) -> "SwapModel":
        """A copy that can move on by itself."""
        other = copy(self)
        for name in MOVING:
            setattr(other, name, getattr(self, name).copy())
        return other

    def positions_of(self, columns: Indices) -> Indices:
        """Where these columns of the problem are in the model, or -1 if they are no candidates."""
        at = self.model.columns.searchsorted(columns).clip(max=len(self.labels) - 1)
        return np.where((self.model.columns[at] == columns) & self.is_candidate[at], at, -1)

    def columns_of(self, blocks: Indices) -> Indices:
        """The problem's columns for these entries of `x`."""
        return self.model.columns[self._positions[blocks]]

    @property
    def is_locked(self) -> Mask:
        """The columns that cannot enter alone, as the members cannot restore an equality."""
        return self.curvature > LOCKED * self.model.loss_diagonal

    def blocks_of(self, leaving: Indices) -> Indices:
        """For each row of members, one block with all their columns. One past the last is none."""
        blocks = np.vstack([self.blocks, np.full(self.blocks.shape[1], -1)])
        return blocks[leaving].reshape(len(leaving), -1)

    def removal_costs(self, blocks: Indices) -> Floats:
        """(1) for each block of members' columns."""
        return self._removal_costs(blocks, self._inverse_K(blocks))

    def single_moves(self) -> tuple[Floats, Floats, Floats]:
        """Each member's removal cost; and each column's gain and step, were it a candidate.

        The last two have a row for each member that leaves, and a last row for when none does.
        """
        inverse_K = self._inverse_K(self.blocks)
        fall, curvature = self._after_removal(inverse_K)
        radius = self.model.kink_radius
        if isinstance(radius, np.ndarray):
            fall -= fall.clip(-radius, radius)  # soft thresholding
        step: Floats = fall / curvature
        if self.rules.has_bounds or self.rules.has_min_sizes:
            step = self.rules.nearest_allowed(self.model.columns, step)
            gain = step * (fall - curvature * step / 2)
        else:
            gain = np.multiply(fall, step, out=fall)
            gain /= 2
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

        columns = self.model.columns[enter]
        step = -np.linalg.solve(D, slope[:, :, None])[:, :, 0]
        first = np.zeros_like(step)
        if self.rules.has_min_sizes:  # a column with a minimum size takes its step first
            is_sized = (self.rules.min_size[columns] > 0) & (enter >= 0)
            first = self.rules.nearest_allowed(columns, step) * is_sized
        rise = (slope * first).sum(axis=1) + np.einsum("mi,mij,mj->m", first, D, first) / 2
        if first.any():
            slope = (slope + np.einsum("mij,mj->mi", D, first)) * (first == 0)
            rest = _regular(D, np.where(first == 0, enter, -1))
            step = -np.linalg.solve(rest, slope[:, :, None])[:, :, 0]
        step = step.clip(self.rules.lower[columns], self.rules.upper[columns])
        # Where a bound has cut the step, an exact line search shortens what is left.
        fall = -(slope * step).sum(axis=1)
        curvature = np.einsum("mi,mij,mj->m", step, D, step)
        length = np.nan_to_num(fall / curvature).clip(0, 1)
        gain = length * (fall - length * curvature / 2)
        return self._removal_costs(leave, inverse_K) + rise - gain, first + step

    def reduced_hessian(self, positions: Indices) -> Floats:
        """These columns of the Schur complement `H - H[:, S] @ R`, whose diagonal is `d`."""
        H = self.model.hessian(positions)
        return H - self.R.T @ H[self._positions]

    def remove(self, block: Indices) -> float:
        """Hold these entries of `x` at zero. Returns the rise in the loss."""
        rise = 0.0
        for i in block[block >= 0].tolist():
            K_i = self.K[i].copy()
            R_i = self.R[i].copy()
            x_i = self.x[i]
            pivot = self.K[i, i]
            if pivot > 0:
                barrier = (self._barrier_gradient[i] - self._barrier_hessian[i] * x_i / 2) * x_i
                rise += x_i**2 / (2 * pivot) + barrier
                self._move(-x_i / pivot, K_i, R_i)
                self.curvature += R_i**2 / pivot
                _subtract_outer(self.K, K_i / pivot, K_i)
                _subtract_outer(self.R, K_i / pivot, R_i)
            self.is_candidate[self._positions[i]] = self._may_enter[self._positions[i]]
            self._positions[i] = -1
            self.K[i] = self.K[:, i] = self.R[i] = self.x[i] = 0
            self._barrier_gradient[i] = self._barrier_hessian[i] = 0
        return float(rise)

    def add(self, position: int) -> tuple[int, float]:
        """Let in this column of the model. Returns its entry of `x`, and the loss's change."""
        i = self._empty_entry()
        H_j = self.model.hessian(np.array([position]))[:, 0]
        along, schur = -self.R[:, position], H_j - H_j[self._positions] @ self.R
        along[i] = 1.0  # how `x` moves with a unit step in the new column
        slope = self.gradient[position]
        d = max(schur[position], self._rounding[position])
        size = self._only_size(position)
        stiffness = HELD * d * (size > 0)  # a penalty holds it there
        self._barrier_gradient[i], self._barrier_hessian[i] = -stiffness * size, stiffness
        slope, d = slope - stiffness * size, d + stiffness
        self._move(-slope / d, along, schur)
        self.curvature -= schur**2 / d
        _subtract_outer(self.K, -along / d, along)
        _subtract_outer(self.R, -along / d, schur)
        self._positions[i], self.is_candidate[position] = position, False
        return i, float(stiffness * size**2 / 2 - slope**2 / (2 * d))

    def _only_size(self, position: int) -> float:
        """The one value that this column can have as a member, as a boolean's is 1; or else 0."""
        rules, column = self.rules, self.model.columns[position]
        is_held = rules.min_size[column] == rules.upper[column] and rules.lower[column] >= 0
        return float(rules.min_size[column] * is_held)

    def _move(self, length: float, along: Floats, change_in_gradient: Floats) -> None:
        self.x += length * along
        self._barrier_gradient += length * self._barrier_hessian * along
        self.gradient += length * change_in_gradient

    def _empty_entry(self) -> int:
        """An entry of `x` that a member has left, or else a new one before the dummy."""
        i = int(self._positions.argmin())
        if i == len(self.x) - 1:
            self.K = np.insert(np.insert(self.K, i, 0, axis=0), i, 0, axis=1)
            self.R = np.insert(self.R, i, 0, axis=0)
            self._positions = np.append(self._positions, -1)
            self.x = np.append(self.x, 0)
            self._barrier_gradient = np.append(self._barrier_gradient, 0)
            self._barrier_hessian = np.append(self._barrier_hessian, 0)
        return i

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
        """Minus the slope, and the curvature, of (2): each of shape (members + 1, columns)."""
        blocks, d = self.blocks, self.curvature
        if self.rules.groups.singletons:
            rows = np.append(blocks, -1)  # the dummy entry stands for no member
            R = self.R[rows]
            fall = R * np.append(inverse_K, 0)[:, None]
            curvature = np.multiply(R, fall, out=R)
            fall *= self.x[rows, None]
        else:
            R = self.R[blocks]
            R_over_K = inverse_K @ R
            fall, curvature = np.zeros((2, len(R) + 1, len(d)))
            np.einsum("mi,mij->mj", self.x[blocks], R_over_K, out=fall[:-1])
            np.einsum("mij,mij->mj", R, R_over_K, out=curvature[:-1])
            d = np.where(self.is_locked, self.model.loss_diagonal, d)  # its group may unlock it
        fall -= self.gradient
        curvature += np.maximum(d, self._rounding)
        return fall, curvature


def _subtract_outer(matrix: Floats, left: Floats, right: Floats) -> None:
    """Subtract the outer product in place, from a matrix in C order."""
    dger(-1.0, right, left, a=matrix.T, overwrite_a=True)


def _regular(matrices: Floats, blocks: Indices) -> Floats:
    """The matrices with a tiny ridge, and the identity where a block was filled up."""
    real = blocks >= 0
    diagonal = np.arange(blocks.shape[1])
    matrices = np.nan_to_num(matrices) * (real[:, :, None] & real[:, None, :])
    own = np.abs(matrices[:, diagonal, diagonal])
    matrices[:, diagonal, diagonal] = np.where(own > 0, own * (1 + RIDGE / 100), 1.0)
    return matrices
