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
from grasp_cvx._model.linear_rules import value_of


class Curvature(NamedTuple):
    """A Hessian in `u`: its diagonal and, if that is not all of it, its product with a block."""

    diagonal: Floats
    product: Callable[[Matrix], Matrix] | None = None

    def times(self, block: Matrix) -> Matrix:
        return self.product(block) if self.product else block * self.diagonal[:, None]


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
    spread = np.full(len(u), weights[0]) if atom.size == 1 else _along_axis(atom, weights).ravel()
    return _square(atom, spread / np.asarray(atom.args[1].value).item(), u)


def _quad_form(atom: cp.Expression, weights: Floats, u: Floats) -> Expansion:
    hessian = 2 * weights[0] * value_of(atom.args[1])
    slope = hessian @ u
    return float(slope @ u) / 2, slope, Curvature(hessian.diagonal(), lambda block: hessian @ block)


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
    shape = atom.args[0].shape
    axis = tuple(np.arange(len(shape))[slice(None) if atom.axis is None else np.r_[atom.axis]])
    totals = logsumexp(u.reshape(shape), axis=axis, keepdims=True)
    shares = np.exp(u.reshape(shape) - totals)
    slope = _along_axis(atom, weights) * shares

    def product(block: Matrix) -> Floats:
        directions = dense(block).reshape(*shape, block.shape[1])
        means = np.sum(shares[..., None] * directions, axis=axis, keepdims=True)
        return (slope[..., None] * (directions - means)).reshape(block.shape)

    diagonal = (slope * (1 - shares)).ravel()
    return float(weights @ np.ravel(totals)), slope.ravel(), Curvature(diagonal, product)


def _along_axis(atom: cp.Expression, weights: Floats) -> Floats:
    """Give each entry of a reduction's argument the weight of the total that it goes into."""
    shape = atom.args[0].shape
    totals = np.sum(np.empty(shape, bool), axis=atom.axis, keepdims=True)
    return np.broadcast_to(weights.reshape(np.shape(totals)), shape)


RULES: dict[type, Rule] = {
    cp.quad_over_lin: _sum_squares,
    QuadForm: _quad_form,
    cp.logistic: _logistic,
    cp.exp: _exp,
    cp.huber: _huber,
    cp.log_sum_exp: _log_sum_exp,
}
