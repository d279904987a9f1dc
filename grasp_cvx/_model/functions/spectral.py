"""The smooth functions of a positive definite matrix `U`, whose entries are the rows of `u`."""

from collections.abc import Callable, Hashable
from math import isqrt

import cvxpy as cp
import numpy as np
from scipy.linalg import eigvalsh

from grasp_cvx._arrays import Floats, Indices, typical
from grasp_cvx._model.functions.base import CvxpyForm, Function, Hessian, power_of_four
from grasp_cvx._tolerances import TINY


class OnMatrices(Function):
    """The base of such functions. They see only the symmetric part of their argument, as CVXPY's
    conic forms do. All rows share one weight.
    """

    is_separable = False

    @property
    def kind(self) -> Hashable:
        """Two of these are never joined."""
        return id(self)

    @property
    def side(self) -> int:
        return isqrt(len(self.weights))

    @property
    def interior_direction(self) -> Floats:
        return np.eye(self.side).ravel()

    def matrix(self, u: Floats) -> Floats:
        """`U`, of shape (side, side)."""
        square = u.reshape(self.side, self.side)
        return (square + square.T) / 2

    def distance_to_boundary(self, u: Floats) -> float:
        return float(np.linalg.eigvalsh(self.matrix(u))[0])

    def max_step(self, u: Floats, direction: Floats) -> float:
        """From the least generalised eigenvalue of the direction, relative to `U`."""
        return 1 / max(-eigvalsh(self.matrix(direction), self.matrix(u))[0], TINY)

    def values(self, u: Floats) -> Floats:
        return self._by_row(self.value, u)

    def value(self, root: Floats) -> float:
        """The value at `root @ root.T`."""
        raise NotImplementedError

    def conjugate(self, y: Floats) -> Floats:
        return self._by_row(self.conjugate_value, -y / self.weights)

    def conjugate_value(self, root: Floats) -> float:
        """The conjugate at `-root @ root.T`."""
        raise NotImplementedError

    def project(self, y: Floats) -> Floats:
        return self.matrix(y).ravel()

    def segment_sums(self, values: Floats) -> Floats:
        return np.broadcast_to(values.sum(axis=0), values.shape)

    def sandwich(self, diagonal: Floats, left: Floats, right: Floats) -> Hessian:
        """The Hessian that maps a symmetric `B` to the symmetric part of `left @ B @ right`."""

        def product(block: Floats) -> Floats:
            stack = block.T.reshape(-1, self.side, self.side)
            product = left @ (stack + stack.transpose(0, 2, 1)) @ right
            return (product + product.transpose(0, 2, 1)).reshape(block.shape[::-1]).T / 4

        def submatrix(rows: Indices, columns: Indices) -> Floats:
            (a, b), (c, d) = np.divmod(rows, self.side), np.divmod(columns, self.side)
            La, Lb, Ra, Rb = left[a], left[b], right[a], right[b]
            straight = La[:, c] * Rb[:, d] + Lb[:, d] * Ra[:, c]
            return (straight + La[:, d] * Rb[:, c] + Lb[:, c] * Ra[:, d]) / 4

        return Hessian(diagonal, product, submatrix=submatrix)

    def as_matrix(self, v: cp.Expression) -> cp.Expression:
        """`U`, as a CVXPY expression."""
        square = cp.reshape(v, (self.side, self.side), order="C")
        return (square + square.T) / 2

    def _by_row(self, of_root: Callable[[Floats], float], u: Floats) -> Floats:
        """A function of the Cholesky factor of `U`, shared among the rows; infinite with none."""
        try:
            value = of_root(np.linalg.cholesky(self.matrix(u)))
        except np.linalg.LinAlgError:
            value = np.inf
        return self.weights * value / len(u)


class MinusLogDet(OnMatrices):
    """`-log_det(U)`. Its conjugate is `-log_det(-Y) - side`."""

    def value(self, root: Floats) -> float:
        return -2 * float(np.log(root.diagonal()).sum())

    def conjugate_value(self, root: Floats) -> float:
        return self.value(root) - self.side

    def gradient(self, u: Floats) -> Floats:
        return -self.weights * np.linalg.inv(self.matrix(u)).ravel()

    def hessian(self, u: Floats, factor: Floats | float = 1.0) -> Hessian:
        """`B -> W B W`, for `W = inv(U)`."""
        W, weights = np.linalg.inv(self.matrix(u)), factor * self.weights
        diagonal = weights * np.outer(W.diagonal(), W.diagonal()).ravel()
        return self.sandwich(diagonal, weights[0] * W, W)

    def to_cvxpy(self, size: Floats, guess: Floats) -> CvxpyForm:
        root = np.sqrt(power_of_four(self.matrix(size).diagonal()))
        return CvxpyForm(
            lambda v: -cp.log_det(self.as_matrix(v)),
            self.weights[:1],
            np.outer(root, root).ravel(),
            constants=self.weights[0] * self.value(np.diag(root)),
            rows=slice(1),
        )


class TraceOfInverse(OnMatrices):
    """`trace(inv(U))`. Its conjugate is `-2 trace(sqrtm(-Y))`."""

    def value(self, root: Floats) -> float:
        return float((np.linalg.inv(root) ** 2).sum())

    def conjugate_value(self, root: Floats) -> float:
        return -2 * float(np.linalg.norm(root, "nuc"))

    def gradient(self, u: Floats) -> Floats:
        W = np.linalg.inv(self.matrix(u))
        return -self.weights * (W @ W).ravel()

    def hessian(self, u: Floats, factor: Floats | float = 1.0) -> Hessian:
        """`B -> W W B W + W B W W`, for `W = inv(U)`."""
        W, weights = np.linalg.inv(self.matrix(u)), 2 * factor * self.weights
        diagonal = weights * self.matrix(np.outer((W @ W).diagonal(), W.diagonal())).ravel()
        return self.sandwich(diagonal, weights[0] * W @ W, W)

    def to_cvxpy(self, size: Floats, guess: Floats) -> CvxpyForm:
        scale = float(power_of_four(typical(self.matrix(size).diagonal())))
        return CvxpyForm(
            lambda v: cp.tr_inv(self.as_matrix(v)), self.weights[:1] / scale, scale, rows=slice(1)
        )
