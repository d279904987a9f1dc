"""The uses of indicators that are not taken, each with a way out."""

from typing import Any

from grasp_cvx._model.read.advice import brief

NOT_CONVEX = (
    "uses a count or a 'boolean' nonlinearly, or outside CVXPY's rules (DCP). Switch an entry off "
    "by cp.abs(x) <= M * z, and not by a product"
)
TINY_ENTRY = (
    "gains from a count, which a tiny entry could raise: as a lower count does, or a link to "
    "entries that it does not count. Give each entry a minimum size, as x >= m * is_nonzero(x) "
    "does, or use a boolean"
)
REWARD = (
    "rewards a count, which a tiny entry could raise. Give each entry a minimum size, as "
    "x >= m * is_nonzero(x) does, or use a boolean"
)
PATTERN = (
    "has a boolean with the attribute 'diag' or 'sparsity'. In place of such bounds or a pattern, "
    "write z[where] == 0; or use solver='SCIP'"
)


def refusal(part: Any, reason: str) -> ValueError:
    """`part` is a constraint, or the objective."""
    kind = "constraint" if hasattr(part, "dual_variables") else "objective"
    return ValueError(f"The {kind} {brief(part)} {reason}.")
