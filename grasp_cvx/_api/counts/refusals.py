"""The uses of indicators that are not taken, each with the nearest one that is."""

from typing import Any

from grasp_cvx._model.read.advice import brief

NOT_LINEAR = (
    "uses a count or a 'boolean' nonlinearly, or outside ==, <= and >=. Write a count as "
    "weights @ z <= b, and switch an entry off by cp.abs(x) <= M * z, not by a product"
)
MIXED_SIGNS = (
    "has counts or booleans with weights of both signs, as an implication has. Use rows "
    "weights @ z <= b with weights of one sign; for a hierarchy, let one z switch both entries"
)
SEVERAL = (
    "has several counts or booleans in a row with other variables. Keep budgets such as "
    "weights @ z <= b apart from links such as cp.abs(x) <= M * z, each with a single z"
)
NO_SWITCH = (
    "does not hold its entries at zero where the boolean is 0. Write cp.abs(x) <= M * z, or "
    "x <= M * z with x >= 0 or x >= -M * z"
)
OTHER_ENTRIES = (
    "links is_nonzero to entries that it does not count, or forbids its own to be zero. Write "
    "cp.abs(x) >= m * is_nonzero(x), or switch several entries by one boolean"
)
GROUP_SIZE = (
    "gives a minimum size to a group of several entries, or to a complex one. Write x >= m * z "
    "with one z for each real entry, or for a sum that has its own sum(x) <= M * z"
)
NO_SIZE = (
    "is a lower or exact count, which a tiny entry could meet. Give each entry a minimum size and "
    "a sign, as x >= m * is_nonzero(x) does, or use an upper limit"
)
REWARD = "rewards a count or a boolean. Add costs @ z to a minimised objective, with costs >= 0"
COMPLEX = (
    "switches a part of a complex variable. Write cp.abs(x) <= M * z for all of it, or count "
    "with is_nonzero"
)
ATTRIBUTES = "has a boolean with bounds or a pattern. Drop those, and write z[where] == 0 instead"
NOTHING = (
    "has booleans that switch no entry off. Link them by cp.abs(x) <= M * z, or give the model "
    "to a mixed-integer solver"
)


def refusal(part: Any, reason: str) -> ValueError:
    """`part` is a constraint, or the objective."""
    kind = "constraint" if hasattr(part, "dual_variables") else "objective"
    return ValueError(f"The {kind} {brief(part)} {reason}.")
