"""One linear step of an affine map: a dense or sparse matrix, applied to flattened operands."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, Matrix, dense


def selection(index: Indices, size: int, scale: Floats | None = None) -> sp.csr_array:
    """The matrix that maps `v`, of length `size`, to `scale * v[index]`."""
    data = np.ones(len(index)) if scale is None else scale
    return sp.csr_array((data, index, np.arange(len(index) + 1)), shape=(len(index), size))


@dataclass(frozen=True)
class Step:
    """Multiplication by `kron(matrix, eye(copies))`: `matrix @ X`, for X with `copies` columns."""

    matrix: Matrix
    copies: int = 1

    def forward(self, operand: Matrix) -> Matrix:
        return self._multiply(self.matrix, operand)

    def adjoint(self, operand: Matrix) -> Matrix:
        return self._multiply(self._transpose, operand)

    def squared_adjoint(self, weights: Floats) -> Floats:
        """The adjoint of the step whose entries are the squares of this one's."""
        matrix, weights = self.matrix, weights.reshape(-1, self.copies)
        if sp.issparse(matrix):
            squares = type(matrix)((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape)
            return (squares.T @ weights).ravel()
        if weights.min() == weights.max():
            return np.einsum("ij,ij->j", matrix, matrix).repeat(self.copies) * weights[0, 0]
        return np.array([np.einsum("ij,ij,i->j", matrix, matrix, w) for w in weights.T]).T.ravel()

    def columns(self, index: Indices) -> Matrix:
        if self.copies == 1:
            return self.matrix[:, index]
        picked = sp.csc_array(self.matrix[:, index // self.copies])
        copy = (index % self.copies).repeat(np.diff(picked.indptr))
        shape = (picked.shape[0] * self.copies, len(index))
        rows = picked.indices.astype(np.intp) * self.copies + copy
        return sp.csc_array((picked.data, rows, picked.indptr), shape=shape)

    def explicit(self) -> sp.csr_array:
        if self.copies == 1:
            return sp.csr_array(self.matrix)
        return sp.csr_array(sp.kron(self.matrix, sp.eye_array(self.copies)))

    @property
    def is_light(self) -> bool:
        """Whether a copy costs no more than a few vectors do."""
        return self.matrix.size <= max(3 * max(self.matrix.shape), 200)

    @property
    def mixes_rows(self) -> bool:
        return not sp.issparse(self.matrix) or np.diff(self.matrix.tocsr().indptr).max() > 1

    @cached_property
    def _transpose(self) -> Matrix:
        return self.matrix.T

    @cached_property
    def _diagonal(self) -> Floats | None:
        """The factors, if the step only scales: common enough to deserve a short cut."""
        matrix, rows = self.matrix, np.arange(self.matrix.shape[0] + 1)
        if self.copies > 1 or not sp.issparse(matrix) or matrix.shape[0] != matrix.shape[1]:
            return None
        scales = np.array_equal(matrix.indptr, rows) and np.array_equal(matrix.indices, rows[:-1])
        return matrix.data if scales else None

    def _multiply(self, matrix: Matrix, operand: Matrix) -> Matrix:
        if self._diagonal is not None:
            return operand * (self._diagonal if operand.ndim == 1 else self._diagonal[:, None])
        if self.copies == 1 and sp.issparse(matrix):
            return matrix @ operand
        if self.copies == 1:  # BLAS is quicker with the thin matrix on the left
            return (dense(operand).T @ matrix.T).T
        product = matrix @ dense(operand).reshape(matrix.shape[1], -1)
        return product.reshape(matrix.shape[0] * self.copies, *operand.shape[1:])
