"""The linear operators that affine maps are chained from: a matrix, or the inverse of one."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from grasp_cvx._arrays import (
    Floats,
    Indices,
    Matrix,
    dense,
    generic_vector,
    selection,
    without_noise,
)
from grasp_cvx._deadline import check_time
from grasp_cvx._tolerances import ROUNDING

MOST_CHECKED = 1_000_000  # entries of a solution; a larger one is never searched for pivots


@dataclass(frozen=True, eq=False)
class Operator:
    """Multiplication by `kron(matrix, eye(copies))`: `matrix @ X`, for X with `copies` columns."""

    matrix: Matrix
    copies: int = 1

    @staticmethod
    def scaling(factors: Floats) -> "Operator":
        return Operator(selection(np.arange(len(factors)), len(factors), factors))

    @property
    def rows(self) -> int:
        return int(self.matrix.shape[0]) * self.copies

    def forward(self, operand: Matrix) -> Matrix:
        return self._multiply(self.matrix, operand)

    def adjoint(self, operand: Matrix) -> Matrix:
        return self._multiply(self._transpose, operand)

    def squared_adjoint(self, weights: Floats) -> Floats:
        """`(matrix ** 2).T @ weights`, with the square taken entry by entry."""
        matrix, weights = self.matrix, weights.reshape(-1, self.copies)
        if sp.issparse(matrix):
            squares = type(matrix)((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape)
            return (squares.T @ weights).ravel()
        if np.ptp(weights) <= 100 * ROUNDING * abs(weights[0, 0]):
            return self._squared_norms.repeat(self.copies) * weights[0, 0]
        return np.array([np.einsum("ij,ij,i->j", matrix, matrix, w) for w in weights.T]).T.ravel()

    def columns(self, index: Indices) -> Matrix:
        if self.copies == 1:
            is_run = len(index) > 1 and (np.diff(index) == 1).all()  # a slice copies nothing
            return self.matrix[:, slice(index[0], index[-1] + 1) if is_run else index]
        picked = sp.csc_array(self.matrix[:, index // self.copies])
        copy = (index % self.copies).repeat(np.diff(picked.indptr))
        rows = picked.indices.astype(np.intp) * self.copies + copy
        return sp.csc_array((picked.data, rows, picked.indptr), shape=(self.rows, len(index)))

    def perturbed(self) -> Self:
        """With each entry changed at random, by about a rounding error."""
        matrix = self.matrix.astype(float)
        numbers = matrix.data if sp.issparse(matrix) else matrix
        numbers *= 1 + ROUNDING * (4 * generic_vector(numbers.size) - 6).reshape(numbers.shape)
        return replace(self, matrix=matrix)

    def explicit(self) -> sp.csr_array:
        """The operator as one sparse matrix."""
        if self.copies == 1:
            return self.matrix.tocsr() if sp.issparse(self.matrix) else sp.csr_array(self.matrix)
        return sp.csr_array(sp.kron(self.matrix, sp.eye_array(self.copies)))

    @property
    def has_squares(self) -> bool:
        """Whether `squared_adjoint` is exact."""
        return True

    @property
    def work(self) -> float:
        """Of one multiplication, counted in entries of a dense matrix."""
        each = 2 * self.copies if sp.issparse(self.matrix) else self.copies**0.5
        return self.matrix.size * each

    @property
    def is_light(self) -> bool:
        """Whether a copy costs no more than a few vectors do."""
        return self.matrix.size <= max(3 * max(self.matrix.shape), 200)

    @cached_property
    def mixes_rows(self) -> bool:
        """Whether a row of the result may add up several entries of the operand."""
        matrix = self.matrix
        return not sp.issparse(matrix) or np.diff(matrix.tocsr().indptr).max(initial=0) > 1

    @cached_property
    def diagonal(self) -> Floats | None:
        """The factors, if the operator only scales: common enough to deserve a short cut."""
        matrix = self.matrix
        if self.copies > 1 or not sp.issparse(matrix) or matrix.shape[0] != matrix.shape[1]:
            return None
        rows = np.arange(matrix.shape[0] + 1)
        scales = np.array_equal(matrix.indptr, rows) and np.array_equal(matrix.indices, rows[:-1])
        return matrix.data if scales else None

    @cached_property
    def _squared_norms(self) -> Floats:
        return np.einsum("ij,ij->j", self.matrix, self.matrix)

    @cached_property
    def _transpose(self) -> Matrix:
        return self.matrix.T

    def _multiply(self, matrix: Matrix, operand: Matrix) -> Matrix:
        check_time()
        if self.diagonal is not None:
            if sp.issparse(operand):
                return matrix @ operand
            return operand * (self.diagonal if operand.ndim == 1 else self.diagonal[:, None])
        if self.copies == 1 and sp.issparse(matrix):
            return matrix @ operand
        if self.copies == 1:  # BLAS is quicker with the thin matrix on the left
            return (dense(operand).T @ matrix.T).T
        width = self.copies * int(np.prod(operand.shape[1:]))
        product = matrix @ dense(operand).reshape(matrix.shape[1], width)
        return product.reshape(matrix.shape[0] * self.copies, *operand.shape[1:])


class InverseOperator(Operator):
    """Multiplication by the inverse of a sparse matrix, which is factorised once."""

    is_light, mixes_rows, diagonal = False, True, None

    @property
    def work(self) -> float:
        return 10 * self.matrix.size

    def forward(self, operand: Matrix) -> Matrix:
        check_time()
        solution = self._factors.solve(operand := dense(operand))
        if operand.ndim == 1 or operand.size > MOST_CHECKED or self.has_squares:
            return solution
        # Pivoting leaves rounding errors in place of zeros. Iterative refinement shows them up.
        correction = self._factors.solve(operand - self.matrix @ solution)
        return without_noise(solution + correction, np.abs(correction))

    def adjoint(self, operand: Matrix) -> Matrix:
        return self._factors.solve(dense(operand), "T")

    def squared_adjoint(self, weights: Floats) -> Floats:
        squares = self.matrix * self.matrix
        return InverseOperator(2 * sp.diags_array(squares.diagonal()) - squares).adjoint(weights)

    def columns(self, index: Indices) -> Matrix:
        return self.forward(selection(index, self.rows).T)

    @cached_property
    def has_squares(self) -> bool:
        """If each unknown follows from one other, as in a running sum, then each entry of the
        inverse is a plain product, and its square is the product of the squares."""
        matrix = with_short_indices(self.matrix.tocsr())
        is_chain = np.diff(matrix.indptr).max() <= 2 and matrix.diagonal().all()
        return is_chain and connected_components(matrix, connection="strong")[0] == self.rows

    @cached_property
    def _factors(self) -> Any:
        return splu(with_short_indices(self.matrix.tocsc()))


def transposition(shape: tuple[int, ...]) -> Operator:
    """The operator that transposes a flattened array of this shape."""
    order = np.arange(np.prod(shape)).reshape(shape).T.ravel()
    return Operator(selection(order, len(order)))


def with_short_indices(matrix: Matrix) -> Matrix:
    """SuperLU and the graph routines of older SciPy versions take only 32-bit indices."""
    parts = matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return type(matrix)(parts, shape=matrix.shape)
