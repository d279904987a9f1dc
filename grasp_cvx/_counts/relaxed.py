"""The problem as it was written, with its booleans in [0, 1], as a second model for proofs."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import selection
from grasp_cvx._counts.lowering import Lowering
from grasp_cvx._model.model import Model
from grasp_cvx._model.read.source import Source
from grasp_cvx._search.oracle import Oracle, RelaxedBooleans
from grasp_cvx._search.rules import Rules
from grasp_cvx._types import Box


def has_logic(lowering: Lowering, rules: Rules) -> bool:
    """Whether it has only booleans, and some do more than switch entries under counts."""
    literals = lowering.literals
    does_more = rules.has_binding_logic or len(literals.two_way) or literals.switches.new_entries
    return bool(does_more) and not lowering.columns.counted


def relaxed_booleans(
    lowering: Lowering, rules: Rules, oracle_of: Callable[[Model], Oracle]
) -> RelaxedBooleans:
    source = _source(lowering)
    model = Model(source, np.zeros(source.variable.size, bool))
    first_entries = np.unique(lowering.selections.labels, return_index=True)[1]
    # For each label: its group in the search, after one for those that are in every support.
    groups = selection(rules.groups.labels[first_entries] + 1, rules.groups.count + 1)
    on = lowering.grouping.of_literals @ groups
    off = lowering.grouping.of_negations @ groups
    is_forced = on[:, :1].sum(axis=1) > 0
    box = Box(model.problem.lower, model.problem.upper)
    return RelaxedBooleans(oracle_of(model), box, on[:, 1:], off[:, 1:], is_forced)


def _source(lowering: Lowering) -> Source:
    """Write the relaxed problem, whose sparse variable holds the literals."""
    shares = cp.Variable(lowering.literals.count, bounds=[0, 1])
    ties: list[cp.Constraint] = []
    rewrite = lowering.literals.substitutes(sp.eye_array(shares.size, format="csr"), shares, ties)
    objective, *constraints = map(rewrite, lowering.parts)
    return Source(objective, constraints + ties, shares)
