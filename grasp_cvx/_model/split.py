"""Cut each tree where it stops being affine: links below the cut, the outer problem above."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms.partial_optimize import PartialProblem

from grasp_cvx._arrays import Floats, Mask
from grasp_cvx._model.affine import AffineMap
from grasp_cvx._model.linear_rules import is_linear, value_of
from grasp_cvx._model.link import Link
from grasp_cvx._model.reader import AffineReader
from grasp_cvx._model.rewrite import as_sum_squares
from grasp_cvx._model.smooth import is_square, rule_for
from grasp_cvx._model.step import Step, selection


@dataclass
class Term:
    """`weights @ expression`, one summand of the outer objective."""

    expression: cp.Expression
    weights: Floats
    link: Link | None  # the expression's one input, if the atom is applied to it directly


class Splitter:
    """Makes outer copies of expressions, and collects the links that they need."""

    def __init__(self, reader: AffineReader) -> None:
        self.reader = reader
        self.links: list[Link] = []
        self.uncovered: list[cp.Constraint] = []  # found inside indicators and partial problems
        self._in_constraint = False

    def term(self, atom: cp.Expression, weights: Floats) -> Term:
        self._in_constraint = False
        first = len(self.links)
        expression = self._outer(atom, summed=True)
        links = self.links[first:]
        for link in links:
            link.weights = np.abs(weights) if link.map.rows == len(weights) else abs(weights.mean())
        direct = (
            len(links) == 1
            and isinstance(atom, cp.atoms.atom.Atom)
            and is_linear(atom.args[0])
            and atom.args[0].size == links[0].map.rows
            and all(arg.is_constant() for arg in atom.args[1:])
        )
        if direct and (rule := rule_for(atom)):
            links[0].atom, links[0].atom_weights, links[0].rule = atom, weights, rule
        return Term(expression, weights, links[0] if direct else None)

    def constraint(self, constraint: cp.Constraint) -> cp.Constraint:
        self._in_constraint = True
        return constraint.copy([self._outer(arg) for arg in constraint.args])

    def linear_constraint(
        self, affine: AffineMap, equality: bool, units: Floats | None
    ) -> cp.Constraint:
        """`affine == 0` or `affine <= 0`, with its rows divided by `units`."""
        self._in_constraint = True
        idle = affine.offset == 0 if equality else affine.offset <= 0
        if units is not None:
            affine = affine.then(Step(selection(np.arange(affine.rows), affine.rows, 1 / units)))
        link = self._link(affine, (affine.rows,), idle)
        link.units = units
        return link.input == 0 if equality else link.input <= 0

    def _link(self, affine: AffineMap, shape: tuple[int, ...], idle: Mask | None = None) -> Link:
        self.links.append(Link(affine, cp.Variable(shape), self._in_constraint, idle=idle))
        return self.links[-1]

    def _outer(self, node: cp.Expression, summed: bool = False) -> cp.Expression:
        """`node` with inputs in place of its affine parts; `summed` if only its total matters."""
        if node.is_constant():
            return cp.Constant(node.value) if node.parameters() else node
        if is_linear(node):
            return _with_sign_of(node, self._link(self.reader.map(node), node.shape).input)
        if isinstance(node, cp.transforms.indicator):
            self.uncovered += node.args
            return cp.Constant(0.0)
        if isinstance(node, PartialProblem):
            self.uncovered += node.args[0].constraints
            return self._outer(node.args[0].objective.expr)
        if isinstance(node, cp.perspective):
            return self._perspective(node)
        if isinstance(node, SuppFuncAtom):  # its `copy` forgets the set
            return SuppFuncAtom(self._outer(node.args[0]), node._parent)
        if (respelled := as_sum_squares(node)) is not node:
            return self._outer(respelled)
        if _ignores_zeros(node, summed):
            return self._resizable(node)
        total = isinstance(node, Sum) and node.axis is None and not node.keepdims
        return node.copy([self._outer(arg, summed=total) for arg in node.args])

    def _resizable(self, node: cp.Expression) -> cp.Expression:
        """The atom on a flat input, from which a restricted problem may leave rows out."""
        affine = self.reader.map(node.args[0])
        link = self._link(affine, (affine.rows,), idle=affine.offset == 0)
        squares = isinstance(node, cp.quad_over_lin)
        link.radial = squares or (isinstance(node, cp.Pnorm) and node.p == 2)
        others = [self._outer(arg) for arg in node.args[1:]]
        if squares and others[0].is_constant():
            # In cone form, sum_squares(u) / length is better balanced than sum_squares(u).
            length = float(np.linalg.norm(affine.offset)) or 1.0
            return length / value_of(others[0]).item() * cp.quad_over_lin(link.input, length)
        return node.copy([link.input, *others])

    def _perspective(self, node: cp.perspective) -> cp.Expression:
        """This atom holds a function of its own, and wants plain variables as arguments."""
        links = [self._link(self.reader.map(arg), arg.shape) for arg in node.args]
        links[0].input = cp.Variable(node.args[0].shape, nonneg=True)
        inputs = {id(arg): link.input for arg, link in zip(node.args, links, strict=True)}
        recession = None if node.f_recession is None else node.f_recession.tree_copy(inputs)
        return cp.perspective(node.f.tree_copy(inputs), links[0].input, recession)


def _with_sign_of(node: cp.Expression, stand_in: cp.Expression) -> cp.Expression:
    """The DCP rules may have relied on the sign, which the model's constraints still enforce."""
    if node.is_nonneg():
        return wraps.nonneg_wrap(stand_in)
    return wraps.nonpos_wrap(stand_in) if node.is_nonpos() else stand_in


def _ignores_zeros(node: cp.Expression, summed: bool) -> bool:
    """Whether zeros in the first argument change nothing, and have zero as a subgradient."""
    if not is_linear(node.args[0]) or node.args[0].is_constant():
        return False
    if isinstance(node, Elementwise):
        if not all(arg.shape == () and arg.is_constant() for arg in node.args[1:]):
            return False
        at_zero = isinstance(node, cp.maximum | cp.minimum) and not any(
            arg.value for arg in node.args[1:]
        )
        return summed and (at_zero or is_square(node) or isinstance(node, cp.abs | cp.huber))
    is_norm = isinstance(node, cp.norm1 | cp.norm_inf | cp.quad_over_lin | cp.Pnorm)
    whole = node.shape == () and getattr(node, "axis", None) is None
    return is_norm and whole and node.is_atom_convex()
