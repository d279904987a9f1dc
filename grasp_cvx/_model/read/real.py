"""Write a complex model with real variables and real data."""

from collections.abc import Hashable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import hermitian_wrap
from cvxpy.constraints import Equality
from cvxpy.reductions.complex2real.complex2real import Complex2Real

from grasp_cvx._model.read.checks import walk, with_args
from grasp_cvx._model.read.identity import identity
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

    def expression(self, node: cp.Expression) -> cp.Expression:
        """A scalar whose value is real."""
        if not _is_complex(node):
            return node
        problem = cp.Problem(cp.Minimize(cp.real(self._replaced(node))))
        reduced = Complex2Real().apply(problem)[0]
        return reduced.objective.expr

    def constraint(self, constraint: cp.Constraint) -> list[tuple[cp.Constraint, complex]]:
        """Real constraints, each with the factor of its dual values in the original's, or 0."""
        if not _is_complex(constraint):
            return [(constraint, 1.0)]
        whole = self._replaced(constraint)
        if isinstance(whole, Equality | cp.Zero) and whole.expr.is_complex():
            halves = (cp.real(whole.expr) == 0, 1.0), (cp.imag(whole.expr) == 0, 1j)
            return [(part, factor) for half, factor in halves for part in _reduced(half)]
        parts = _reduced(whole)
        return [(part, float(len(parts) == 1 and part.shape == whole.shape)) for part in parts]

    def _replaced(self, node: Any) -> Any:
        if isinstance(node, cp.Variable):
            return self._wholes.get(identity(node), node)
        if isinstance(node, cp.Expression) and is_constant(node):
            return cp.Constant(node.value)
        return with_args(node, [self._replaced(arg) for arg in node.args])


def _reduced(constraint: cp.Constraint) -> list[cp.Constraint]:
    """The real constraints that CVXPY's own reduction makes of this one."""
    return Complex2Real().apply(cp.Problem(cp.Minimize(0), [constraint]))[0].constraints


def _is_complex(root: Any) -> bool:
    return any(not node.args and node.is_complex() for node in walk([root]))
