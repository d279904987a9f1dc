"""Write a complex model with real variables and real data."""

from collections.abc import Hashable
from typing import Any

import cvxpy as cp
import numpy as np

from grasp_cvx._cvxpy import Equality, Rewriter, hermitian_wrap, identity, real_problem, walk
from grasp_cvx._model.read.reader import is_constant


class RealForm:
    """Each complex variable becomes two real ones; CVXPY's own reduction does the rest."""

    def __init__(self, variables: list[cp.Variable]) -> None:
        self.parts: dict[Hashable, list[tuple[cp.Variable, complex]]] = {}  # with their factors
        self.constraints: list[cp.Constraint] = []
        self._wholes: dict[Hashable, cp.Expression] = {}
        for variable in variables:
            if not variable.is_complex():
                self.parts[identity(variable)] = [(variable, 1.0)]
                continue
            hermitian = variable.attributes["hermitian"]
            real = cp.Variable(variable.shape, symmetric=hermitian)
            imaginary = cp.Variable(variable.shape)
            parts = [(real, 1.0), (imaginary, 1j)][variable.is_imag() :]
            whole = 1j * imaginary if variable.is_imag() else real + 1j * imaginary
            if hermitian:
                rows, columns = np.triu_indices(variable.shape[0])
                self.constraints.append((imaginary + imaginary.T)[rows, columns] == 0)
            self.parts[identity(variable)] = parts
            self._wholes[identity(variable)] = hermitian_wrap(whole) if hermitian else whole
        self.leaves = [leaf for parts in self.parts.values() for leaf, _ in parts]

    def expression(self, node: cp.Expression) -> cp.Expression:
        """A scalar whose value is real."""
        if not _is_complex(node):
            return node
        return real_problem(cp.real(self._with_parts(node)), []).objective.expr

    def constraint(self, constraint: cp.Constraint) -> list[tuple[cp.Constraint, complex]]:
        """Real constraints, each with the factor of its dual values in the original's, or 0."""
        if not _is_complex(constraint):
            return [(constraint, 1.0)]
        whole = self._with_parts(constraint)
        if isinstance(whole, Equality | cp.Zero) and whole.expr.is_complex():
            halves = (cp.real(whole.expr) == 0, 1.0), (cp.imag(whole.expr) == 0, 1j)
            return [(c, unit) for half, unit in halves for c in real_problem(0, [half]).constraints]
        parts = real_problem(0, [whole]).constraints
        return [(part, float(len(parts) == 1 and part.shape == whole.shape)) for part in parts]

    def _replacement(self, node: Any) -> cp.Expression | None:
        if isinstance(node, cp.Variable):
            return self._wholes.get(identity(node))
        is_data = isinstance(node, cp.Expression) and is_constant(node)
        return cp.Constant(node.value) if is_data else None

    def _with_parts(self, root: Any) -> Any:
        return Rewriter(self._replacement)(root)


def _is_complex(root: Any) -> bool:
    return any(not node.args and node.is_complex() for node in walk([root]))
