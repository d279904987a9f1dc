"""What each nonlinear atom adds to a model.

A rule takes the `Canonicalizer`, the atom and its `Uses`. A concave atom arrives with negative
weights, so that what is added is always convex. `_row_by_row` is the rule for a plain elementwise
atom, and `RULES`, at the end, lists them all.
"""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np
from scipy.special import xlogy

from grasp_cvx._arrays import Floats, Indices, dense
from grasp_cvx._cvxpy import (
    MATRIX,
    POWER,
    REARRANGEMENTS,
    VECTOR,
    Inequality,
    PartialProblem,
    QuadForm,
    class_of,
    conic_form,
    with_args,
)
from grasp_cvx._model.functions import segmented, separable, spectral
from grasp_cvx._model.functions.base import Function
from grasp_cvx._model.functions.piecewise import Equalities
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._model.linear.operators import Operator
from grasp_cvx._model.read import piecewise_rules
from grasp_cvx._model.read.canonicalizer import Canonicalizer, Rule, Uses
from grasp_cvx._model.read.factor import square_root
from grasp_cvx._model.read.linear_rules import (
    broadcast,
    operands_and_operators,
    segments_of,
    value_of,
)
from grasp_cvx._model.read.reader import is_constant


def rule_for(node: cp.Expression) -> Rule:
    return next((RULES[kind] for kind in type(node).__mro__ if kind in RULES), by_cones)


def by_cones(canon: Canonicalizer, node: cp.Expression, uses: Uses) -> None:
    """Let CVXPY write the atom with cones. It sees substitutes, which hold no stale values."""
    atom = with_args(node, [_substitute(canon, arg) for arg in node.args])
    for constraint in atom.domain:
        if isinstance(constraint, Inequality) and canon.reader.is_linear(constraint.expr):
            canon.add_domain(canon.reader.map(-constraint.expr))
    bound, constraints = conic_form(atom)
    if type(bound) is type(atom):
        raise ValueError(f"CVXPY has no conic form for the atom {type(node).__name__}. Replace it.")
    canon.pending += constraints
    if atom.is_convex() and atom.is_nonneg():  # implied, but it certifies an exact fit at once
        canon.pending.append(bound >= 0)
    canon.add(bound, uses)


def _substitute(canon: Canonicalizer, arg: cp.Expression) -> cp.Expression:
    """A leaf that means this argument, and has the attributes that an atom may ask for."""
    if is_constant(arg):
        return cp.Constant(arg.value)
    if arg.ndim == 2 and arg.size > 1 and (arg.is_symmetric() or arg.is_hermitian()):
        return canon.reader.substitute(canon.affine(arg), arg.shape, symmetric=True)
    return canon.reader.substitute(canon.affine(arg), arg.shape, nonneg=arg.is_nonneg())


def _row_by_row(
    function: type[Function], canon: Canonicalizer, node: cp.Expression, uses: Uses
) -> None:
    """An elementwise atom, which is this function or, if concave, its negative."""
    affine = canon.affine(node.args[0])
    affine = affine.shifted(1.0) if isinstance(node, cp.log1p) else affine
    if issubclass(function, separable.OnPositives):
        canon.add_domain(affine)
    canon.add_piece(function(np.abs(uses.weights)), affine, uses)


def _huber(canon: Canonicalizer, node: cp.Expression, uses: Uses) -> None:
    arg = node.args[0].args[0] if isinstance(node.args[0], cp.abs) else node.args[0]
    if width := float(node.M.value):
        function = separable.Huber(uses.weights, np.full(len(uses.weights), width))
        canon.add_piece(function, canon.affine(arg), uses)


def _power(canon: Canonicalizer, node: cp.Expression, uses: Uses) -> None:
    """`u ** p`. For `p > 1`, `Power` is `pos(u) ** p`, so `abs(u) ** p` takes two of them."""
    p = float(node.p.value)
    (arg,) = node.args
    if p in (0, 1):
        return canon.add(arg if p else cp.Constant(np.ones(node.shape)), uses)
    if p == 2:
        return _squares(canon, arg, uses)
    if p > 1 and (inner := piecewise_rules.positive_part(canon, arg)) is not None:
        sides = [inner]
    elif p > 1 and isinstance(arg, cp.abs) and canon.reader.is_linear(arg.args[0]):
        sides = [inner := canon.reader.map(arg.args[0]), inner.scaled(-1.0)]
    elif with_args(node, [cp.Variable(arg.shape)]).domain:  # its own, and not its argument's
        sides = [canon.affine(arg)]
        canon.add_domain(sides[0])
    else:
        sides = [inner := canon.affine(arg), inner.scaled(-1.0)]
    for side in sides:
        canon.add_piece(separable.Power(np.abs(uses.weights), p), side, uses)


def _squares(canon: Canonicalizer, arg: cp.Expression, uses: Uses) -> None:
    """Add `arg ** 2`, entry by entry."""
    if (inner := piecewise_rules.positive_part(canon, arg)) is not None:
        canon.add_piece(separable.Power(uses.weights, 2.0), inner, uses)
    else:
        affine, segment = _components(canon, arg)
        uses = uses.spread(segment)[0]
        canon.add_piece(separable.Squares(uses.weights), affine, uses)


def _components(canon: Canonicalizer, node: cp.Expression) -> tuple[AffineMap, Indices]:
    """A map and a label for each row, such that each entry of `abs(node)` is its rows' 2-norm."""
    if not canon.reader.is_linear(node):
        if isinstance(node, cp.abs):
            return _components(canon, node.args[0])
        if isinstance(node, cp.Pnorm) and node.p == 2:
            affine, segment = _components(canon, node.args[0])
            return affine, segments_of(node)[segment]
        if isinstance(node, REARRANGEMENTS) and node.args[0].size == node.size:
            order = operands_and_operators(node)[1][0].matrix.indices
            if np.array_equal(np.sort(order), np.arange(node.size)):
                affine, segment = _components(canon, node.args[0])
                return affine, np.argsort(order)[segment]
    return canon.affine(node), np.arange(node.size)


def _sum_squares(canon: Canonicalizer, node: cp.Expression, uses: Uses) -> None:
    """`quad_over_lin`, which is what CVXPY makes of `sum_squares`."""
    if not is_constant(node.args[1]):
        return by_cones(canon, node, uses)
    divisor = dense(value_of(node.args[1])).item()
    if divisor <= 0:
        raise ValueError(f"quad_over_lin divides by {divisor}. Give it a positive divisor.")
    _squares(canon, node.args[0], uses.times(1 / divisor).spread(segments_of(node))[0])


def _quad_form(canon: Canonicalizer, node: QuadForm, uses: Uses) -> None:
    """With `Q = F.T @ F`, the matrix moves into a map, and a fit sees only its own columns."""
    sign = 1.0 if node.is_atom_convex() else -1.0
    root, deficit = square_root(sign * value_of(node.args[1]))
    vector = canon.affine(node.args[0])
    parts: list[tuple[AffineMap, Floats | float]] = [(vector.then(Operator(root)), 1.0)]
    if deficit is not None:
        if uses.rows is not None or not canon.reader.is_linear(node.args[0]):
            raise cp.DCPError(
                "The matrix of a quad_form is not positive semidefinite, though psd_wrap says so. "
                "That is accepted only in a term of the objective. Clip its negative eigenvalues."
            )
        parts.append((vector, -deficit))
    for affine, factor in parts:
        each = uses.spread(np.zeros(affine.rows, np.intp))[0].times(sign * factor)
        canon.add_piece(separable.Squares(each.weights), affine, each)


def _add_segmented(
    canon: Canonicalizer,
    function: Callable[..., segmented.Segmented],
    affine: AffineMap,
    segment: Indices,
    uses: Uses,
) -> Indices:
    """Add a function of the map's rows, where row `i` goes into the atom's entry `segment[i]`."""
    uses, use = uses.spread(segment)
    labels = canon.row_count + use  # unlike any earlier piece's, so that pieces can be joined
    return canon.add_piece(function(uses.weights, labels), affine, uses)


def _norm(canon: Canonicalizer, node: cp.Expression, uses: Uses) -> None:
    if node.p == 2:
        _add_segmented(canon, segmented.Norms, *_components(canon, node), uses)
    elif node.p > 1:
        function = partial(segmented.PNorms, p=float(node.p))
        _add_segmented(canon, function, canon.affine(node.args[0]), segments_of(node), uses)
    else:
        by_cones(canon, node, uses)


def _log_sum_exp(canon: Canonicalizer, node: cp.Expression, uses: Uses) -> None:
    _add_segmented(canon, segmented.LogSumExp, canon.affine(node.args[0]), segments_of(node), uses)


def _relative_entropy(canon: Canonicalizer, node: cp.Expression, uses: Uses) -> None:
    """`x log(x / y)`, and `kl_div`, which adds `y - x`. With a constant side it is separable."""
    x, y = (canon.affine(arg).take(broadcast(arg, node.shape)) for arg in node.args)
    canon.add_domain(AffineMap.stack([x, y]))
    if isinstance(node, cp.kl_div):
        canon.add_affine(y - x, uses)
    if is_constant(node.args[0]):  # x log(x) - x log(y)
        canon.add_affine(AffineMap.constant(xlogy(x.offset, x.offset), x.width), uses)
        uses = uses.times(x.offset)
        uses = uses.take(uses.weights != 0)
        canon.add_piece(separable.MinusLog(uses.weights), y, uses)
    elif is_constant(node.args[1]):  # y (x / y) log(x / y), where y = 0 leaves only x = 0
        canon.add_constraint(Equalities, x.take(np.flatnonzero(y.offset == 0)))
        scale = np.where(y.offset > 0, y.offset, 1.0)
        entropy = separable.MinusEntropy(uses.times(scale).weights)
        canon.add_piece(entropy, x.scaled(1 / scale), uses)
    else:
        uses = uses.spread(np.tile(np.arange(node.size), 2))[0]
        canon.add_piece(segmented.RelativeEntropy(uses.weights), AffineMap.stack([x, y]), uses)


def _spectral(
    function: Callable[[Floats], Function], canon: Canonicalizer, node: cp.Expression, uses: Uses
) -> None:
    """As in CVXPY's conic form, the function sees only the symmetric part of its argument."""
    affine = canon.affine(node.args[0])
    for use in range(len(uses.entries)):
        each = uses.take([use]).spread(np.zeros(affine.rows, np.intp))[0]
        canon.add_piece(function(np.abs(each.weights)), affine, each)


def _indicator(canon: Canonicalizer, node: cp.Expression, uses: Uses) -> None:
    canon.pending += node.args


def _partial_problem(canon: Canonicalizer, node: PartialProblem, uses: Uses) -> None:
    canon.pending += node.args[0].constraints
    canon.add(node.args[0].objective.expr, uses)


RULES: dict[type, Rule] = piecewise_rules.RULES | {
    class_of(cp.logistic(VECTOR)): partial(_row_by_row, separable.Logistic),
    class_of(cp.exp(VECTOR)): partial(_row_by_row, separable.Exp),
    class_of(cp.log(VECTOR)): partial(_row_by_row, separable.MinusLog),
    class_of(cp.entr(VECTOR)): partial(_row_by_row, separable.MinusEntropy),
    class_of(cp.huber(VECTOR)): _huber,
    class_of(cp.quad_over_lin(VECTOR, 1)): _sum_squares,
    class_of(cp.pnorm(VECTOR, 3)): _norm,
    class_of(cp.log_sum_exp(VECTOR)): _log_sum_exp,
    class_of(cp.kl_div(VECTOR, VECTOR)): _relative_entropy,
    class_of(cp.rel_entr(VECTOR, VECTOR)): _relative_entropy,
    class_of(cp.log_det(MATRIX)): partial(_spectral, spectral.MinusLogDet),
    class_of(cp.tr_inv(MATRIX)): partial(_spectral, spectral.TraceOfInverse),
    POWER: _power,
    QuadForm: _quad_form,
    cp.transforms.indicator: _indicator,
    PartialProblem: _partial_problem,
}
