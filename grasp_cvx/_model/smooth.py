"""The table of smooth atoms: value, gradient and curvature of `weights @ atom(u)` in `u`.

A rule takes the atom, its weights (one for each entry of the atom) and the flat argument `u`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np
from cvxpy.atoms.quad_form import QuadForm
from scipy.special import logsumexp

from grasp_cvx._arrays import Floats, Matrix, dense
from grasp_cvx._model.linear_rules import total_of_each_entry, value_of
from grasp_cvx._model.step import selection


class Curvature(NamedTuple):
    """A Hessian in `u`: `matrix`, or else `diag(diagonal)`; less `coupling.T @ coupling`."""

    diagonal: Floats
    matrix: Matrix = None
    coupling: Matrix = None

    def times(self, block: Matrix) -> Matrix:
        product = self._first_part_times(block)
        if self.coupling is None:
            return product
        return dense(product) - self.coupling.T @ dense(self.coupling @ block)

    def between(self, left: Matrix, right: Matrix) -> Floats:
        """`left.T @ H @ right`, without filling in sparse blocks."""
        product = dense(left.T @ self._first_part_times(right))
        if self.coupling is None:
            return product
        return product - dense(self.coupling @ left).T @ dense(self.coupling @ right)

    def whole_diagonal(self) -> Floats:
        if self.coupling is None:
            return self.diagonal
        return self.diagonal - (self.coupling**2).sum(axis=0)

    def _first_part_times(self, block: Matrix) -> Matrix:
        return block * self.diagonal[:, None] if self.matrix is None else self.matrix @ block


Expansion: TypeAlias = tuple[float, Floats, Curvature]
Rule: TypeAlias = Callable[[cp.Expression, Floats, Floats], Expansion]


def is_square(node: cp.Expression) -> bool:
    return type(node).__name__.lower().startswith("power") and bool(node.p.value == 2)


def rule_for(atom: cp.Expression) -> Rule | None:
    """The rule for an atom whose first argument alone varies, if the atom is smooth."""
    return _square if is_square(atom) else RULES.get(type(atom))


def is_quadratic(atom: cp.Expression) -> bool:
    return rule_for(atom) in (_square, _sum_squares, _quad_form)


def _square(atom: cp.Expression, weights: Floats, u: Floats) -> Expansion:
    slope = 2 * weights * u
    return float(slope @ u) / 2, slope, Curvature(2 * weights)


def _sum_squares(atom: cp.Expression, weights: Floats, u: Floats) -> Expansion:
    spread = np.full(len(u), weights[0]) if atom.size == 1 else weights[total_of_each_entry(atom)]
    return _square(atom, spread / np.asarray(atom.args[1].value).item(), u)


def _quad_form(atom: cp.Expression, weights: Floats, u: Floats) -> Expansion:
    hessian = 2 * weights[0] * value_of(atom.args[1])
    slope = hessian @ u
    return float(slope @ u) / 2, slope, Curvature(hessian.diagonal(), matrix=hessian)


def _logistic(atom: cp.Expression, weights: Floats, u: Floats) -> Expansion:
    tail = np.exp(-np.abs(u))
    value = weights @ (np.maximum(u, 0) + np.log1p(tail))
    share = weights / (1 + tail)
    return float(value), share * np.where(u > 0, 1, tail), Curvature(share * tail / (1 + tail))


def _exp(atom: cp.Expression, weights: Floats, u: Floats) -> Expansion:
    terms = weights * np.exp(u)
    return float(terms.sum()), terms, Curvature(terms)


def _huber(atom: cp.Expression, weights: Floats, u: Floats) -> Expansion:
    clipped = u.clip(-atom.M.value, atom.M.value)
    value = weights @ (clipped * (2 * u - clipped))
    return float(value), 2 * weights * clipped, Curvature(2 * weights * (clipped == u))


def _log_sum_exp(atom: cp.Expression, weights: Floats, u: Floats) -> Expansion:
    totals = np.ravel(logsumexp(u.reshape(atom.args[0].shape), axis=atom.axis))
    total = total_of_each_entry(atom)
    shares = np.exp(u - totals[total])
    slope = weights[total] * shares
    # Each total's Hessian is diag(shares) - outer(shares, shares), times its weight.
    coupling = selection(total, len(totals), np.sqrt(weights)[total] * shares).T
    return float(weights @ totals), slope, Curvature(slope, coupling=coupling)


RULES: dict[type, Rule] = {
    cp.quad_over_lin: _sum_squares,
    QuadForm: _quad_form,
    cp.logistic: _logistic,
    cp.exp: _exp,
    cp.huber: _huber,
    cp.log_sum_exp: _log_sum_exp,
}
