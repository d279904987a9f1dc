"""Respell parts of a model, to the same effect, in forms whose restricted problems are small."""

from collections.abc import Hashable
from typing import TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints import Equality, Inequality
from scipy.linalg.lapack import dpstrf

from grasp_cvx._arrays import Floats, dense
from grasp_cvx._model.linear_rules import is_linear, value_of
from grasp_cvx._model.smooth import is_square

Summand: TypeAlias = tuple[cp.Expression, Floats]

MANY_TERMS = 10  # alike terms beyond this many came from a loop, and are worth stacking


def attribute_constraints(variable: cp.Variable) -> list[cp.Constraint]:
    """The variable's attributes, as constraints. `domain` has all but symmetry."""
    constraints = list(variable.domain)
    if is_symmetric(variable):
        constraints.append(cp.upper_tri(variable - variable.T) == 0)
    return constraints


def is_symmetric(variable: cp.Variable) -> bool:
    return variable.size > 1 and any(variable.attributes[a] for a in ("symmetric", "PSD", "NSD"))


def definitions(
    constraints: list[cp.Constraint], sparse: cp.Variable
) -> tuple[dict[int, cp.Expression], list[cp.Constraint]]:
    """Take out constraints like `w == held + trade`, which only name an affine expression."""
    found: dict[int, cp.Expression] = {}
    taken, rest = {sparse.id}, []
    for constraint in constraints:
        sides = (constraint.args, constraint.args[::-1]) if isinstance(constraint, Equality) else ()
        for name, meaning in sides:
            if not isinstance(name, cp.Variable) or name.id in taken or name.shape != meaning.shape:
                continue
            used = {variable.id for variable in meaning.variables()}
            if used and name.id not in used and is_linear(meaning):
                found[name.id] = meaning
                taken |= used | {name.id}  # so that no definition leads back to itself
                break
        else:
            rest.append(constraint)
    return found, rest


def plain_form(constraint: cp.Constraint) -> list[cp.Constraint]:
    """Spell a linear constraint with `<=` or `==` on affine sides, a quadratic cap as a norm."""
    if type(constraint) is cp.NonNeg:
        return [constraint.args[0] >= 0]
    if type(constraint) is cp.Zero:
        return [constraint.args[0] == 0]
    if isinstance(constraint, Inequality):
        return _box(*constraint.args) or _ball(*constraint.args) or [constraint]
    return [constraint]


def _box(small: cp.Expression, large: cp.Expression) -> list[cp.Constraint]:
    entrywise = isinstance(small, cp.abs) or (isinstance(small, cp.norm_inf) and small.size == 1)
    if (
        entrywise
        and is_linear(small.args[0])
        and is_linear(large)
        and large.size in (1, small.size)
    ):
        return [small.args[0] <= large, -small.args[0] <= large]
    return []


def _ball(small: cp.Expression, large: cp.Expression) -> list[cp.Constraint]:
    """A cap on a variance is often tiny, and its square root is kinder to a solver."""
    if not (large.is_constant() and large.size == small.size == 1):
        return []
    squares, limit = as_sum_squares(small), dense(value_of(large)).item()
    if limit <= 0 or not isinstance(squares, cp.quad_over_lin):
        return []
    inner, divisor = squares.args
    if not (is_linear(inner) and divisor.is_constant() and divisor.value == 1):
        return []
    factor = max(1.0, 2 * np.sqrt(limit))  # so that nearly meeting this nearly meets the original
    return [factor * cp.norm(cp.vec(inner, order="C")) <= factor * np.sqrt(limit)]


def as_sum_squares(node: cp.Expression) -> cp.Expression:
    """Spell `norm(u) ** 2` and a dense `quad_form(u, S)` with `sum_squares`; keep all else.

    With `S = F.T @ F`, the matrix moves into an affine map, so a restricted problem sees only
    its own columns of `F`, and the multipliers still price all the others.
    """
    if is_square(node) and isinstance(norm := node.args[0], cp.Pnorm):
        inner = norm.args[0]
        if norm.p == 2 and norm.size == 1 and inner.is_affine() and not inner.is_complex():
            return cp.sum_squares(inner)
    if not isinstance(node, QuadForm) or any(arg.is_complex() for arg in node.args):
        return node
    vector, matrix = node.args
    if not matrix.is_constant():
        return node
    sign = 1 if node.is_atom_convex() else -1
    values = sign * value_of(matrix)
    if sp.issparse(values):
        return sign * cp.quad_form(vector, cp.psd_wrap(values)) if node.parameters() else node
    squares = cp.sum_squares(_root(np.atleast_2d(values)) @ cp.vec(vector, order="C"))
    return squares if sign > 0 else -squares


def _root(matrix: Floats) -> Floats:
    """`F` with `F.T @ F == matrix`, by a pivoted Cholesky, which takes singular matrices."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1
    unit = (matrix + matrix.T) / 2 / scale / scale[:, None]
    triangle, order, rank, _ = dpstrf(unit, tol=1e-13)
    factor = np.zeros((max(rank, 1), len(matrix)))
    factor[:rank, order - 1] = np.triu(triangle[:rank])
    rest = order[rank:] - 1
    if np.abs(unit[np.ix_(rest, rest)] - factor[:, rest].T @ factor[:, rest]).max(initial=0) > 1e-4:
        raise cp.DCPError(
            "The matrix of a quad_form is not positive semidefinite, though psd_wrap says so. "
            "Clip its negative eigenvalues first."
        )
    return factor * scale


def stack_alike(summands: list[Summand]) -> list[Summand]:
    """Turn the many small terms of a Python loop into one vector term for each kind."""

    def pattern(node: cp.Expression) -> Hashable:
        if node.is_constant() and node.size == 1:
            return complex(np.ravel(node.value)[0])
        if is_linear(node):
            return "linear"
        if isinstance(node, Elementwise) and all(a.size in (1, node.size) for a in node.args):
            settings = tuple(str(getattr(item, "value", item)) for item in node.get_data() or ())
            if all(arg.is_constant() or arg.size == node.size for arg in node.args):
                return (type(node).__name__, settings, *map(pattern, node.args))
        return id(node)

    def stack(nodes: list[cp.Expression]) -> cp.Expression:
        first = nodes[0]
        if first.is_constant() and first.size == 1:
            return first
        if is_linear(first) or not isinstance(pattern(first), tuple):
            return cp.hstack([cp.vec(node, order="C") for node in nodes])
        return first.copy([stack([n.args[i] for n in nodes]) for i in range(len(first.args))])

    if len(summands) <= MANY_TERMS:
        return summands
    kinds: dict[Hashable, list[Summand]] = {}
    for node, weights in summands:
        if isinstance(node, cp.quad_over_lin) and node.size == 1 and node.args[1].is_constant():
            inner, divisor = node.args
            if is_linear(inner):
                node, weights = cp.square(inner), np.repeat(weights / divisor.value, inner.size)
        kinds.setdefault(pattern(node), []).append((node, weights))
    stacked: list[Summand] = []
    for alike in kinds.values():
        if len(alike) > MANY_TERMS:
            alike = [(stack([n for n, _ in alike]), np.concatenate([w for _, w in alike]))]
        stacked += alike
    return stacked
