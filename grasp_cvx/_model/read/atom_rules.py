"""What each nonlinear atom adds to a model. A rule takes the lowering, the atom and its uses.

A concave atom has negative weights, so that what is added is always convex.
"""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from cvxpy.transforms.partial_optimize import PartialProblem
from scipy.special import xlogy

from grasp_cvx._arrays import Floats, Indices, dense
from grasp_cvx._model.functions.base import Function, Squares
from grasp_cvx._model.functions.segmented import (
    Cells,
    LogSumExp,
    MinusLogDet,
    Norms,
    PNorms,
    RelativeEntropy,
    TraceOfInverse,
)
from grasp_cvx._model.functions.separable import (
    Exp,
    Huber,
    Logistic,
    MinusEntropy,
    MinusLog,
    OnPositives,
    Power,
)
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._model.linear.operators import Step
from grasp_cvx._model.read import piecewise_rules
from grasp_cvx._model.read.canonicalizer import Lowering, Rule, Uses
from grasp_cvx._model.read.factor import square_root
from grasp_cvx._model.read.linear_rules import REARRANGEMENTS, recipe, total_of_each_entry, value_of
from grasp_cvx._model.read.piecewise_rules import broadcast_map
from grasp_cvx._model.read.reader import is_constant


def rule_for(node: cp.Expression) -> Rule:
    names = (kind.__name__ for kind in type(node).__mro__)
    return next((RULES[name] for name in names if name in RULES), by_cones)


def by_cones(low: Lowering, node: cp.Expression, uses: Uses) -> None:
    """Let CVXPY write the atom with cones. It sees stand-ins, which hold no stale values."""
    args = [
        cp.Constant(arg.value) if is_constant(arg) else _stand_in(low, arg) for arg in node.args
    ]
    if isinstance(node, cp.perspective):  # it holds a function of its own
        inputs = {id(old): new for old, new in zip(node.args, args, strict=True)}
        recession = None if node.f_recession is None else node.f_recession.tree_copy(inputs)
        atom = cp.perspective(node.f.tree_copy(inputs), args[0], recession)
    elif isinstance(node, SuppFuncAtom):  # its `copy` forgets the set
        atom = SuppFuncAtom(args[0], node._parent)
    else:
        atom = node.copy(args)
        for edge in atom.domain:
            if type(edge).__name__ == "Inequality" and low.reader.is_linear(edge.expr):
                low.add_domain(low.reader.map(-edge.expr))
    bound, constraints = Dcp2Cone().canonicalize_tree(atom, False)
    if type(bound) is type(atom):
        raise ValueError(f"CVXPY has no conic form for the atom {type(node).__name__}. Replace it.")
    low.pending += constraints
    if atom.is_convex() and atom.is_nonneg():  # implied, but it certifies an exact fit at once
        low.pending.append(bound >= 0)
    low.add(bound, uses)


def _stand_in(low: Lowering, arg: cp.Expression) -> cp.Variable:
    if arg.ndim == 2 and arg.size > 1 and (arg.is_symmetric() or arg.is_hermitian()):
        return low.reader.stand_in(low.affine(arg), arg.shape, symmetric=True)
    return low.reader.stand_in(low.affine(arg), arg.shape, nonneg=arg.is_nonneg())


def _row_by_row(function: type[Function], low: Lowering, node: cp.Expression, uses: Uses) -> None:
    affine = low.affine(node.args[0])
    affine = affine.shifted(1.0) if isinstance(node, cp.log1p) else affine
    if issubclass(function, OnPositives):
        low.add_domain(affine)
    low.add_piece(function(np.abs(uses.weights)), affine, uses)


def _huber(low: Lowering, node: cp.Expression, uses: Uses) -> None:
    arg = node.args[0].args[0] if isinstance(node.args[0], cp.abs) else node.args[0]
    if width := float(node.M.value):
        function = Huber(uses.weights, np.full(len(uses.weights), width))
        low.add_piece(function, low.affine(arg), uses)


def _power(low: Lowering, node: cp.Expression, uses: Uses) -> None:
    p, arg, weights = float(node.p.value), node.args[0], np.abs(uses.weights)
    if p in (0, 1):
        return low.add(arg if p else cp.Constant(np.ones(node.shape)), uses)
    if p == 2:
        return _squares(low, arg, uses)
    if p > 1 and (inner := piecewise_rules.positive_part(low, arg)) is not None:
        sides = [inner]
    elif p > 1 and isinstance(arg, cp.abs) and low.reader.is_linear(arg.args[0]):
        sides = [inner := low.reader.map(arg.args[0]), inner.scaled(-1.0)]
    elif node._domain():
        sides = [low.affine(arg)]
        low.add_domain(sides[0])
    else:
        sides = [inner := low.affine(arg), inner.scaled(-1.0)]
    for side in sides:
        low.add_piece(Power(weights, p), side, uses)


def _squares(low: Lowering, arg: cp.Expression, uses: Uses) -> None:
    if (inner := piecewise_rules.positive_part(low, arg)) is not None:
        low.add_piece(Power(uses.weights, 2.0), inner, uses)
    else:
        affine, cell = _components(low, arg)
        uses = uses.spread(cell)[0]
        low.add_piece(Squares(uses.weights), affine, uses)


def _components(low: Lowering, node: cp.Expression) -> tuple[AffineMap, Indices]:
    """A map and a label for each row, such that each entry of `abs(node)` is its rows' 2-norm."""
    if not low.reader.is_linear(node):
        if isinstance(node, cp.abs):
            return _components(low, node.args[0])
        if isinstance(node, cp.Pnorm) and node.p == 2:
            affine, cell = _components(low, node.args[0])
            return affine, total_of_each_entry(node)[cell]
        if type(node).__name__ in REARRANGEMENTS and node.args[0].size == node.size:
            order = recipe(node)[1][0].matrix.indices
            if np.array_equal(np.sort(order), np.arange(node.size)):
                affine, cell = _components(low, node.args[0])
                return affine, np.argsort(order)[cell]
    return low.affine(node), np.arange(node.size)


def _sum_squares(low: Lowering, node: cp.Expression, uses: Uses) -> None:
    if not is_constant(node.args[1]):
        return by_cones(low, node, uses)
    divisor = dense(value_of(node.args[1])).item()
    if divisor <= 0:
        raise ValueError(f"quad_over_lin divides by {divisor}. Give it a positive divisor.")
    _squares(low, node.args[0], uses.times(1 / divisor).spread(total_of_each_entry(node))[0])


def _quad_form(low: Lowering, node: QuadForm, uses: Uses) -> None:
    """With `Q = F.T @ F`, the matrix moves into a map, and a fit sees only its own columns."""
    sign = 1.0 if node.is_atom_convex() else -1.0
    root, deficit = square_root(sign * value_of(node.args[1]))
    vector = low.affine(node.args[0])
    parts: list[tuple[AffineMap, Floats | float]] = [(vector.then(Step(root)), 1.0)]
    if deficit is not None:
        if uses.rows is not None or not low.reader.is_linear(node.args[0]):
            raise cp.DCPError(
                "The matrix of a quad_form is not positive semidefinite, though psd_wrap says so. "
                "That is accepted only in a term of the objective. Clip its negative eigenvalues."
            )
        parts.append((vector, -deficit))
    for affine, factor in parts:
        each = uses.spread(np.zeros(affine.rows, np.intp))[0].times(sign * factor)
        low.add_piece(Squares(each.weights), affine, each)


def add_cells(
    low: Lowering,
    function: Callable[..., Cells],
    affine: AffineMap,
    cell: Indices,
    uses: Uses,
) -> Indices:
    uses, use = uses.spread(cell)
    return low.add_piece(function(uses.weights, low.count + use), affine, uses)


def _norm(low: Lowering, node: cp.Expression, uses: Uses) -> None:
    if node.p == 2:
        add_cells(low, Norms, *_components(low, node), uses)
    elif node.p > 1:
        function = partial(PNorms, p=float(node.p))
        add_cells(low, function, low.affine(node.args[0]), total_of_each_entry(node), uses)
    else:
        by_cones(low, node, uses)


def _log_sum_exp(low: Lowering, node: cp.Expression, uses: Uses) -> None:
    add_cells(low, LogSumExp, low.affine(node.args[0]), total_of_each_entry(node), uses)


def _relative_entropy(low: Lowering, node: cp.Expression, uses: Uses) -> None:
    x, y = (broadcast_map(low.affine(arg), arg, node.shape) for arg in node.args)
    low.add_domain(AffineMap.stack([x, y]))
    if isinstance(node, cp.kl_div):
        low.add_affine(y - x, uses)
    if is_constant(node.args[0]):  # x log(x) - x log(y)
        low.add_affine(AffineMap.constant(xlogy(x.offset, x.offset), x.width), uses)
        uses = uses.times(x.offset)
        uses = Uses(*(None if part is None else part[uses.weights != 0] for part in uses))  # type: ignore[arg-type]
        low.add_piece(MinusLog(uses.weights), y, uses)
    elif is_constant(node.args[1]):  # y (x / y) log(x / y), where y = 0 leaves only x = 0
        low.add_zeros(x.take(np.flatnonzero(y.offset == 0)))
        scale = np.where(y.offset > 0, y.offset, 1.0)
        low.add_piece(MinusEntropy(uses.times(scale).weights), x.scaled(1 / scale), uses)
    else:
        uses = uses.spread(np.tile(np.arange(node.size), 2))[0]
        low.add_piece(RelativeEntropy(uses.weights), AffineMap.stack([x, y]), uses)


def _spectral(
    function: Callable[[Floats], Function], low: Lowering, node: cp.Expression, uses: Uses
) -> None:
    """As in CVXPY's conic form, the function sees only the symmetric part of its argument."""
    arg = node.args[0]
    affine = low.affine(arg)
    for use in range(len(uses.entries)):
        rows = None if uses.rows is None else np.full(arg.size, uses.rows[use])
        each = Uses(np.arange(arg.size), np.full(arg.size, abs(uses.weights[use])), rows)
        low.add_piece(function(each.weights), affine, each)


def _indicator(low: Lowering, node: cp.Expression, uses: Uses) -> None:
    low.pending += node.args


def _partial_problem(low: Lowering, node: PartialProblem, uses: Uses) -> None:
    low.pending += node.args[0].constraints
    low.add(node.args[0].objective.expr, uses)


# By name, as CVXPY's versions differ in which are classes, and in where they keep them.
RULES: dict[str, Rule] = piecewise_rules.RULES | {
    "logistic": partial(_row_by_row, Logistic),
    "exp": partial(_row_by_row, Exp),
    "log": partial(_row_by_row, MinusLog),
    "entr": partial(_row_by_row, MinusEntropy),
    "huber": _huber,
    "power": _power,
    "Power": _power,
    "quad_over_lin": _sum_squares,
    "QuadForm": _quad_form,
    "Pnorm": _norm,
    "log_sum_exp": _log_sum_exp,
    "kl_div": _relative_entropy,
    "rel_entr": _relative_entropy,
    "log_det": partial(_spectral, MinusLogDet),
    "tr_inv": partial(_spectral, TraceOfInverse),
    "indicator": _indicator,
    "PartialProblem": _partial_problem,
}
