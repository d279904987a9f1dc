"""Refuse models that cannot be solved, and flag those that are probably not what was meant."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import ALL, Rows
from grasp_cvx._cvxpy import (
    BROADCAST,
    AddExpression,
    DiscreteAtom,
    Inequality,
    MulExpression,
    NegExpression,
    QuadForm,
    note_if_semidefinite,
)
from grasp_cvx._memory import require
from grasp_cvx._model.read.advice import brief, why_not_convex
from grasp_cvx._warnings import warn

ROW_BYTES = 40  # at least, for its offset, its coefficient and their indices
REFUSED_ATTRIBUTES = {
    "integer": "Use boolean=True for a switch. Else drop it, or use solver='SCIP' or 'HIGHS'.",
    "boolean": "Booleans are for `solve`, `solve_path` and `sparsest`.",
    "diag": "Use a vector variable and cp.diag.",
    "sparsity": "Use a plain variable and constrain the other entries to be zero.",
}


def label(item: Any) -> str:
    """An atom, variable or constraint in a few words, with none of its data."""
    if isinstance(item, cp.Variable):
        return f"the variable {item.name()} of shape {item.shape}"
    kind = "constraint" if isinstance(item, cp.Constraint) else "term"
    shapes = [getattr(arg, "shape", ()) for arg in getattr(item, "args", ())]
    shape = max(shapes, key=math.prod, default=())
    return f"the {kind} {type(item).__name__} on shape {shape}"


def check_size(nodes: Iterable[Any]) -> None:
    """Each entry of each expression gets a row of a matrix."""
    varying = [n for n in nodes if isinstance(n, cp.Expression) and not n.is_constant()]
    if varying:
        largest = max(varying, key=lambda node: node.size)
        require(
            ROW_BYTES * sum(node.size for node in varying),
            f"Reading {len(varying):,} expressions, of which the largest is "
            f"{type(largest).__name__} of shape {largest.shape},",
            "Check for a broadcast that you did not mean, or use fewer rows or slices.",
        )


def without_infinite_bounds(constraint: cp.Constraint) -> tuple[cp.Constraint | None, Rows]:
    """The constraint less its entries that say `... <= inf`, and which entries are left."""
    if not isinstance(constraint, Inequality):
        return constraint, ALL
    for side, vacuous in zip(constraint.args, (-np.inf, np.inf), strict=True):
        if side.is_constant() and not sp.issparse(side.value) and np.any(side.value == vacuous):
            binding = np.flatnonzero(np.broadcast_to(side.value != vacuous, constraint.shape))
            if not len(binding):
                return None, binding
            small, large = (_entries(arg, constraint.shape, binding) for arg in constraint.args)
            return small <= large, binding
    return constraint, ALL


def _entries(side: cp.Expression, shape: tuple[int, ...], index: Any) -> cp.Expression:
    if side.is_constant():
        return cp.Constant(np.broadcast_to(side.value, shape).ravel()[index])
    return cp.vec(side + np.zeros(shape), order="C")[index]


def check_parameters(roots: Iterable[Any]) -> None:
    for parameter in (p for root in roots for p in root.parameters()):
        if parameter.value is None:
            raise ValueError(f"Parameter {parameter.name()} has no value. Set its .value first.")


def check_variable(variable: cp.Variable) -> None:
    for attribute, cure in REFUSED_ATTRIBUTES.items():
        setting = variable.attributes[attribute]
        if setting is not False and setting is not None:
            raise ValueError(
                f"Variable {variable.name()} has the attribute '{attribute}', "
                f"which grasp_cvx does not support. {cure}"
            )


def check_nodes(nodes: Iterable[Any]) -> None:
    warned = False
    for node in nodes:
        if isinstance(node, cp.Constant | cp.Parameter):
            check_finite(node)
        elif isinstance(node, cp.FiniteSet):
            raise ValueError("FiniteSet makes the model discrete. Use booleans, or solver='SCIP'.")
        elif isinstance(node, DiscreteAtom) and node.variables():
            raise ValueError("Counts are for `solve`, `solve_path` and `sparsest`. Drop them here.")
        elif isinstance(node, QuadForm):
            note_if_semidefinite(node.args[1])
        elif isinstance(node, AddExpression | cp.multiply) and not warned:
            warned = _warn_of_broadcast(node)


def check_convex(objective: cp.Minimize | cp.Maximize, constraints: list[cp.Constraint]) -> None:
    if not objective.is_dcp():
        wanted = "convex" if isinstance(objective, cp.Minimize) else "concave"
        raise cp.DCPError(f"The objective is not {wanted} (DCP). {why_not_convex(objective)}")
    for constraint in constraints:
        if not constraint.is_dcp():
            reason = why_not_convex(constraint)
            raise cp.DCPError(f"A constraint is not convex (DCP): {brief(constraint)}. {reason}")


def check_finite(leaf: cp.Constant | cp.Parameter) -> None:
    data = leaf.value.data if sp.issparse(leaf.value) else np.asarray(leaf.value)
    # The sum needs no array of flags, and is finite unless an entry is not, or it overflows.
    if np.isfinite(data.sum()) or np.isfinite(data).all():
        return
    raise ValueError(
        f"The model's data of shape {leaf.shape} holds "
        f"{'NaN' if np.isnan(data).any() else 'infinite'} values. Remove or replace them; "
        "only a bound may be infinite."
    )


def _warn_of_broadcast(node: cp.Expression) -> bool:
    if node.ndim != 2 or not node.shape[0] == node.shape[1] > 1:
        return False
    n = node.shape[0]
    if not {(n,), (n, 1)} <= {shape for arg in node.args for shape in _written_shapes(arg)}:
        return False
    warn(
        f"The model combines shapes {(n,)} and {(n, 1)}, which broadcast to {(n, n)}. "
        "If you meant one entry per row, flatten the column with .ravel() or cp.vec."
    )
    return True


def _written_shapes(node: cp.Expression) -> Iterator[tuple[int, ...]]:
    """The shapes that `node` had before CVXPY stretched it, in any of its ways."""
    yield node.shape
    if isinstance(node, NegExpression | cp.reshape | BROADCAST):
        yield from _written_shapes(node.args[0])
    elif type(node) is MulExpression:
        for ones, stretched in (node.args, node.args[::-1]):
            if isinstance(ones, cp.Constant) and 1 in ones.shape and np.all(ones.value == 1):
                yield from _written_shapes(stretched)
