"""The ridge term `weights @ z**2` within an objective, on which the perspective bound rests."""

from typing import NamedTuple, Self

import numpy as np

from grasp_cvx._arrays import Floats, Mask, ratio
from grasp_cvx._fit.relaxed.program import hidden_ridge
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._work import Work


class Ridge(NamedTuple):
    """Weights with which the objective less `weights @ z**2` is still convex."""

    weights: Floats  # for each column
    rows: dict[Term, Mask]  # the squares that contain the ridge

    @classmethod
    def of(cls, problem: Problem, is_sparse: Mask, work: Work) -> Self:
        """The squares of single columns; or a diagonal part of all squares, if that is larger."""
        squares = [t for t in problem.terms if isinstance(t.function, Squares) and t.is_objective]
        stored = (term for term in squares if not isinstance(term.matrix, AffineMap))
        rows = {term: (term.matrix != 0).sum(axis=1) == 1 for term in stored}
        parts = (term.squared_norms(term.function.weights * own) for term, own in rows.items())
        written = sum(parts, np.zeros(problem.width))
        hidden = hidden_ridge(problem, is_sparse, work)
        if hidden is not None:
            diagonal = np.sum([t.squared_norms(t.function.weights) for t in squares], axis=0)
            if np.mean(ratio(hidden - written, diagonal)[is_sparse]) > 0:
                return cls(hidden, {term: np.ones(len(term.offset), bool) for term in squares})
        return cls(written, rows)

    def gradient_without(self, z: Floats, gradient: Floats, multipliers: list[Floats]) -> Floats:
        """The gradient of the Lagrangian at `z`, less that of the ridge.

        A certificate's multipliers need not be the squares' exact gradients, so those are put back.
        """
        gradient = gradient - 2 * self.weights * z
        for term, rows in self.rows.items():
            if rows.any():
                exact = term.function.gradient(term.matrix @ z + term.offset)
                gradient += term.adjoint(rows * (exact - multipliers[term.number]))
        return gradient
