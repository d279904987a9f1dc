"""Describe a model's parts without their data, and name the cure for the usual slips."""

from typing import Any

import cvxpy as cp
import numpy as np

from grasp_cvx._cvxpy import POWER, AddExpression, MulExpression, QuadForm, Sum

LONGEST = 120  # characters of an expression in a message


def brief(item: Any) -> str:
    """An expression or constraint as one short line, with shapes in place of its arrays."""
    arrays = {
        id(c): cp.Parameter(c.shape, name=f"<{' x '.join(map(str, c.shape))}>")
        for c in item.constants()
        if c.size > 1
    }
    try:
        text = " ".join(str(item.tree_copy(arrays)).split())
    except (ValueError, TypeError):  # an atom that needs the values of its constants
        text = type(item).__name__
    return text if len(text) <= LONGEST else f"{text[:60]} ... {text[-55:]}"


def refusal(part: Any, reason: str) -> ValueError:
    """The error for a constraint, or an objective, that is not taken for this reason."""
    kind = "constraint" if isinstance(part, cp.Constraint) else "objective"
    return ValueError(f"The {kind} {brief(part)} {reason}.")


def why_not_convex(item: Any) -> str:
    """Say where an objective or a constraint breaks the DCP rules, and how to mend it."""
    node = item
    while inner := [arg for arg in node.args if not arg.is_dcp()]:
        node = inner[0]
    if node is item:  # its parts have a curvature, but the wrong one
        forms = QuadForm in item.atoms()
        return "Check its signs and sides." + f" {PSD_WRAP}" * forms
    return f"The rules fail at {brief(node)}. {_cure(node)}"


PSD_WRAP = (
    "Wrap a quad_form's matrix in cp.psd_wrap if it is positive semidefinite but for rounding or, "
    "in the objective, on sparse supports."
)


def _cure(node: Any) -> str:
    first = node.args[0]
    if isinstance(node, QuadForm):
        return PSD_WRAP
    if isinstance(node, cp.log) and cp.exp in first.atoms():
        if isinstance(first, Sum):
            return "Write log(sum(exp(u))) as cp.log_sum_exp(u)."
        if isinstance(node, cp.log1p) or isinstance(first, AddExpression):
            return "Write log(1 + exp(u)) as cp.logistic(u)."
    if isinstance(node, MulExpression) and not any(arg.is_constant() for arg in node.args):
        return (
            "CVXPY does not multiply variables. Write r @ r as cp.sum_squares(r), r * r as "
            "cp.square(r), and x @ Q @ x as cp.quad_form(x, Q)."
        )
    if isinstance(node, POWER) and np.isclose(node.p.value, 0.5):
        return "Write sqrt(sum_squares(r)) as cp.norm(r), or leave the root out."
    return "Rewrite it by CVXPY's DCP rules."


def why_not_affine(expression: cp.Expression) -> str:
    """Say how to count an expression that is not affine."""
    if {cp.maximum, cp.minimum} & set(expression.atoms()):
        return (
            "To count only negative entries of v, add short = cp.Variable(v.shape, nonneg=True) "
            "with v >= -short, and make short sparse; for the positive ones, v <= short."
        )
    if cp.abs in expression.atoms():
        return "Leave the abs out: the same entries are nonzero."
    return "Add a variable that bounds it, and make that sparse."
