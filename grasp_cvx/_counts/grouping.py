"""Gather the groups of the literals and of the keywords, and state all the rules over them."""

from collections import defaultdict
from collections.abc import Hashable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats
from grasp_cvx._counts.columns import Entry
from grasp_cvx._counts.layout import Counted, Layout, as_counted, lay_out
from grasp_cvx._counts.literals import Literals, incidence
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
    `of_literals`, `of_negations` and `of_keywords` map each of those to its label in the `layout`.
    """

    def __init__(
        self, literals: Literals, keywords: Keywords | None, new: cp.Variable | None
    ) -> None:
        """`new` is the variable of the new entries."""
        self.literals = literals
        self.switches = literals.switches
        self.groups: list[dict[Entry, float]] = []
        self._numbers: dict[Hashable, int] = {}
        self.given = None if keywords is None else keywords[1]
        named = None if keywords is None else as_counted(self.switches.columns, keywords[0])
        by_keyword = self._add_keywords(named)
        self.has_keyword_groups = bool(by_keyword)
        self._by_literal = {
            k: self._add_literal(literal, literals.is_explicit[k])
            for k, literal in enumerate(literals.numbers.tolist())
            if self.switches.groups.get(literal)
        }
        exactly_one = set(literals.exactly_one.tolist())
        by_negation = {
            k: self._add_literal(~int(literals.numbers[k]), k in exactly_one)
            for k in literals.two_way.tolist()
        }
        self._share_sizes()
        self.layout = lay_out(self.switches, list(self.groups), new, named, bool(by_keyword))
        self.of_literals = self._to_labels(self._by_literal, literals.count)
        self.of_negations = self._to_labels(by_negation, literals.count)
        keyword_count = 0 if self.given is None else len(self.given.fixed_costs)
        self.of_keywords = self._to_labels(by_keyword, keyword_count)

    def is_exact(self, indicator: int) -> bool:
        """Whether an `is_nonzero` has a minimum size, so that it is never 1 at zero entries."""
        group = self.groups[self._by_literal[indicator]]
        return any(group[entry] for entry in self.switches.columns.counted[indicator])

    def selections(self) -> Selections:
        labels = self.layout.labels
        own = self.literals.limits
        limits = Limits(own.weights @ self.of_literals, own.most).joined(self._two_way_limits())
        costs = self.literals.costs.clip(min=0) @ self.of_literals
        if self.given is not None:
            weights, most = self.given.limits
            limits = limits.joined(Limits(weights @ self.of_keywords, most))
            costs = costs + self.given.fixed_costs @ self.of_keywords
        is_counted = (self.of_keywords.sum(axis=0) > 0)[labels]
        kept = ~np.isin(labels, self.layout.group_labels)
        least, signs = self._sizes(self.layout)
        if np.bincount(labels, (least > 0) & (signs == 0)).max() > 1:
            raise ValueError(NO_SIGN)
        return Selections(labels, kept, limits, least, costs, is_counted, signs)

    def _add_keywords(self, named: Counted | None) -> dict[int, int]:
        """Add the groups of the keywords. Returns the number of each, by its label."""
        if named is None or (given := self.given) is None:
            return {}
        _, entries, factors = named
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
                self.groups[self._by_literal[indicator]][entry] = largest[entry]

    def _two_way_limits(self) -> Limits:
        """A literal and its negation are not both in a support. Of some, at least one is."""
        pairs = self.of_literals + self.of_negations
        at_most, at_least = self.literals.two_way, self.literals.exactly_one
        not_both = Limits(pairs[at_most], np.ones(len(at_most)))
        return not_both.joined(Limits(-pairs[at_least], -np.ones(len(at_least))))

    def _sizes(self, layout: Layout) -> tuple[Floats, Floats]:
        """The minimum size at each position, and its sign if that is known."""
        least, signs = np.zeros((2, layout.size))
        for group, members in zip(self.groups, layout.members, strict=True):
            for entry, size in group.items():
                if size:
                    least[members[entry][0]] = size
                    signs[members[entry][0]] = self.switches.sign(entry)
        return least * np.abs(layout.factors), signs * np.sign(layout.factors.real)

    def _to_labels(self, numbers: dict[int, int], count: int) -> sp.csr_array:
        """The matrix with `count` rows, of which these select the label of their group."""
        pairs = ((row, self.layout.group_labels[number]) for row, number in numbers.items())
        return incidence(pairs, (count, self.layout.labels.max() + 1))
