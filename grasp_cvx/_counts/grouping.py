"""Gather the groups of the literals and of the keywords, and state all the rules over them."""

from collections import defaultdict
from collections.abc import Hashable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, selection
from grasp_cvx._counts.columns import Entry
from grasp_cvx._counts.layout import Counted, Layout
from grasp_cvx._counts.literals import Literals
from grasp_cvx._counts.selections import Selections
from grasp_cvx._types import Limits

NO_SIGN = (
    "Several entries of one group have a minimum size of either sign. Give them a sign, as "
    "x >= m * z does, or give each its own indicator."
)
Keywords = tuple[cp.Expression, Selections]  # the expression that they refer to, and their rules


class Grouping:
    """Each of `groups` has its entries, with their minimum sizes.

    Two literals or keywords with the same entries share a group, unless one is explicit.
    """

    def __init__(self, literals: Literals, keywords: Keywords | None) -> None:
        self.literals, self.switches = literals, literals.switches
        self.groups: list[dict[Entry, float]] = []
        self._numbers: dict[Hashable, int] = {}
        self.given = None if keywords is None else keywords[1]
        self.counted: list[Counted] = []  # the expression of the keywords
        self._of_keywords = {} if keywords is None else self._read(*keywords)
        self._of_literals = {
            k: self._add_literal(literal, literals.is_explicit[k])
            for k, literal in enumerate(literals.numbers.tolist())
            if self.switches.groups.get(literal)
        }
        exactly_one = set(literals.exactly_one.tolist())
        self._of_negations = {
            k: self._add_literal(~int(literals.numbers[k]), k in exactly_one)
            for k in literals.two_way.tolist()
        }
        self._share_sizes()

    @property
    def has_keyword_groups(self) -> bool:
        return bool(self._of_keywords)

    def is_exact(self, indicator: int) -> bool:
        """Whether an `is_nonzero` has a minimum size, so that it is never 1 at zero entries."""
        group = self.groups[self._of_literals[indicator]]
        return any(group[entry] for entry in self.switches.columns.counted[indicator])

    def by_label(self, layout: Layout) -> tuple[sp.csr_array, sp.csr_array]:
        """The matrices that give each literal, and each keyword's label, its label in `layout`."""
        labels, of_groups = layout.labels()
        to_labels = selection(of_groups, labels.max() + 1)
        count = 0 if self.given is None else len(self.given.fixed_costs)
        return (
            self._matrix(self._of_literals, self.literals.count) @ to_labels,
            self._matrix(self._of_keywords, count) @ to_labels,
        )

    def negations_by_label(self, layout: Layout) -> sp.csr_array:
        """The same for the literals' negations."""
        labels, of_groups = layout.labels()
        return self._matrix(self._of_negations, self.literals.count) @ selection(
            of_groups, labels.max() + 1
        )

    def selections(self, layout: Layout) -> Selections:
        (labels, of_groups), (of_literals, of_keywords) = layout.labels(), self.by_label(layout)
        own = self.literals.limits
        limits = Limits(own.weights @ of_literals, own.most)
        limits = limits.joined(self._two_way_limits(of_groups, labels.max() + 1))
        costs = self.literals.costs.clip(min=0) @ of_literals
        if self.given is not None:
            limits = limits.joined(
                Limits(self.given.limits.weights @ of_keywords, self.given.limits.most)
            )
            costs = costs + self.given.fixed_costs @ of_keywords
        is_counted = (of_keywords.sum(axis=0) > 0)[labels]
        kept = ~np.isin(labels, of_groups)
        least, signs = self._sizes(layout)
        if np.bincount(labels, (least > 0) & (signs == 0)).max() > 1:
            raise ValueError(NO_SIGN)
        return Selections(labels, kept, limits, least, costs, is_counted, signs)

    def _read(self, expression: cp.Expression, given: Selections) -> dict[int, int]:
        entries, factors = self.switches.columns.entries(expression)
        self.counted = [Counted(expression, entries, factors)]
        groups: dict[int, dict[Entry, float]] = defaultdict(dict)
        for j in np.flatnonzero(~given.kept).tolist():
            group = groups[given.labels[j]]
            group[entries[j]] = max(group.get(entries[j], 0.0), given.least[j] / abs(factors[j]))
        return {label: self._add(frozenset(group), group) for label, group in groups.items()}

    def _add_literal(self, literal: int, is_explicit: bool) -> int:
        """An `is_nonzero` gains nothing from being 1 at zero entries, so it can always share."""
        group = self.switches.groups[literal]
        is_apart = is_explicit and literal not in self.switches.columns.counted
        return self._add(literal if is_apart else frozenset(group), group)

    def _add(self, key: Hashable, group: dict[Entry, float]) -> int:
        number = self._numbers.setdefault(key, len(self.groups))
        if number == len(self.groups):
            self.groups.append({})
        known = self.groups[number]
        known |= {entry: max(least, known.get(entry, 0.0)) for entry, least in group.items()}
        return number

    def _share_sizes(self) -> None:
        """An entry that an `is_nonzero` counts alone has any size that another group gives it."""
        largest: dict[Entry, float] = defaultdict(float)
        for group in self.groups:
            largest |= {e: least for e, least in group.items() if least > largest.get(e, 0.0)}
        for indicator, (entry, *others) in self.switches.columns.counted.items():
            if not others:
                self.groups[self._of_literals[indicator]][entry] = largest[entry]

    def _two_way_limits(self, of_groups: Indices, count: int) -> Limits:
        """Not both of a literal and its negation; and for some, at least one."""
        pairs = self._matrix(self._of_literals, self.literals.count)
        pairs = pairs + self._matrix(self._of_negations, self.literals.count)
        pairs = pairs @ selection(of_groups, count)
        at_most, at_least = self.literals.two_way, self.literals.exactly_one
        not_both = Limits(pairs[at_most], np.ones(len(at_most)))
        return not_both.joined(Limits(-pairs[at_least], -np.ones(len(at_least))))

    def _sizes(self, layout: Layout) -> tuple[Floats, Floats]:
        """The minimum size at each position, and its sign if that is known."""
        least, signs = np.zeros((2, layout.size))
        for group, members in zip(self.groups, layout.members, strict=True):
            for entry, size in group.items():
                if size:
                    position = members[entry][0]
                    least[position], signs[position] = size, self.switches.sign(entry)
        return least * np.abs(layout.factors), signs * np.sign(layout.factors.real)

    def _matrix(self, numbers: dict[int, int], count: int) -> sp.csr_array:
        """With `count` rows, of which these select a group."""
        where = np.array(list(numbers), np.intp), np.array(list(numbers.values()), np.intp)
        return sp.csr_array((np.ones(len(numbers)), where), (count, len(self.groups)))
