"""The rules that `solve`'s keywords give beside a problem's own counts."""

from collections import defaultdict

import cvxpy as cp
import numpy as np

from grasp_cvx._api.counts.columns import Columns, Entry
from grasp_cvx._api.counts.layout import Counted, Group
from grasp_cvx._api.selections import Selections

Keywords = tuple[cp.Expression, Selections]  # the expression that they refer to, and their rules


class KeywordGroups:
    """The rules of the keywords, in terms of entries."""

    def __init__(self, columns: Columns, keywords: Keywords | None) -> None:
        self.counted: list[Counted] = []
        self.groups: dict[int, Group] = {}  # by label
        self.costs: list[tuple[Group, float]] = []
        self.limits: list[tuple[list[tuple[Group, float]], float]] = []
        self.least: dict[Entry, float] = {}
        if keywords is None:
            return
        expression, given = keywords
        entries, factors = columns.entries(expression)
        self.counted = [Counted(expression, entries, factors)]
        members = defaultdict(list)
        for j in np.flatnonzero(~given.kept).tolist():
            members[given.labels[j]].append(entries[j])
        self.groups = {label: frozenset(own) for label, own in members.items()}
        self.costs = [(group, given.fixed_costs[label]) for label, group in self.groups.items()]
        for limit in given.limits:
            labels = given.labels[limit.where]
            taken = np.unique(labels[given.kept[limit.where]])
            weighted = [(self.groups[label], 1.0) for label in np.setdiff1d(labels, taken)]
            self.limits.append((weighted, limit.most - len(taken)))
        for j in np.flatnonzero(given.least).tolist():
            self.least[entries[j]] = given.least[j] / abs(factors[j])
