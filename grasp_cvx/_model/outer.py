"""The outer problem, cut to the rows that one restricted problem needs."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Floats, Indices
from grasp_cvx._model.model import Model


class Outer:
    """The model's nonlinear terms and its constraints, as functions of `inputs`.

    `rows` and `sizes` say, for each link, which of its rows are present and how long its input
    is; a radial link's input may be shorter than its rows.
    """

    def __init__(self, model: Model, rows: Sequence[Indices | slice], sizes: Sequence[int]) -> None:
        self._replacements = {
            link.input.id: cp.Variable(size)
            for link, size in zip(model.links, sizes, strict=True)
            if size != link.input.size
        }
        self.inputs = [self._copy(link.input) for link in model.links]
        self.constraints = [self._copy(constraint) for constraint in model.constraints]
        self.terms = []
        weights = model.term_weights(rows)
        for term, weight in zip(model.terms, weights, strict=True):
            expression = self._copy(term.expression)
            if weight.min() == weight.max():
                self.terms.append(weight[0] * cp.sum(expression))
            else:
                self.terms.append(weight @ cp.vec(expression, order="C"))

    def evaluate(self, inputs: Sequence[Floats]) -> tuple[list[float], float]:
        """The value of each term, and the worst violation of a constraint."""
        for variable, value in zip(self.inputs, inputs, strict=True):
            variable.save_value(value.reshape(variable.shape))
        try:
            violations = [np.max(constraint.violation()) for constraint in self.constraints]
            return [float(term.value) for term in self.terms], float(np.max(violations, initial=0))
        except (AssertionError, np.linalg.LinAlgError):  # how some atoms say "outside my domain"
            return [np.inf], np.inf

    def _copy(self, node: cp.Expression) -> cp.Expression:
        if isinstance(node, cp.Variable):
            return self._replacements.get(node.id, node)
        args = [self._copy(arg) for arg in node.args]
        return (
            node if all(a is b for a, b in zip(args, node.args, strict=True)) else node.copy(args)
        )
