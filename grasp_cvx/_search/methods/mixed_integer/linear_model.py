"""What the three methods share: the linear program, bounds on its entries, and its relaxation.

All of it is in scaled columns, in which an entry is expected to be about one.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, Indices
from grasp_cvx._highs.simplex import WarmProgram, simplex_work
from grasp_cvx._search.methods.mixed_integer.big_m import BigM, big_m_form
from grasp_cvx._search.methods.mixed_integer.implied_bounds import propagated, with_cutoff
from grasp_cvx._search.state import Search
from grasp_cvx._types import Box, LinearProgram

MOST_NONZEROS = 1_000_000  # of a program whose nodes HiGHS can solve in the time that a search has
HUGE = 1e4  # a bound that lets a hundredth of a unit through a binary at its tolerance of 1e-6
DROPPED = 1e-9  # HiGHS takes a smaller coefficient for zero
GUESS = 4.0  # times the incumbent's largest entry: the side of a guessed box


class RootSolution(NamedTuple):
    """The optimum if the binaries may be fractions, by group."""

    indicators: Floats
    reduced_costs: Floats  # of taking the group, with its entries at their bounds
    nonzeros: int  # of its program
    work: float  # of solving it


class LinearModel:
    """It costs nothing until a method takes a step."""

    def __init__(self, search: Search) -> None:
        self.search = search
        self._implied: tuple[float, Box] | None = None  # and the value that it follows from
        self._relaxation_work = 0.0

    @cached_property
    def exists(self) -> bool:
        """Whether the constraints are linear, and the model is neither tiny nor huge."""
        size = self.search.oracle.relaxations.linear_size
        is_moderate = size is not None and size[2] <= MOST_NONZEROS
        return is_moderate and not self.search.rules.has_few_supports

    @cached_property
    def program(self) -> LinearProgram:
        """The linear program with no limit on the nonzeros, and with the rules' bounds."""
        search, rules = self.search, self.search.rules
        program, count = search.oracle.relaxations.linear_program, search.traits.first_other
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[:count] = rules.lower[:count] / program.unit[:count]
        upper[:count] = rules.upper[:count] / program.unit[:count]
        constant = program.constant + rules.forced_cost
        return program._replace(lower=lower, upper=upper, constant=constant)

    @cached_property
    def entries(self) -> Indices:
        """The columns that belong to a group."""
        return self.search.groups.members(np.arange(self.search.groups.count))

    def below_incumbent(self) -> LinearProgram:
        """The program, for the points that are at least as good as the incumbent."""
        return with_cutoff(self.program, self.search.value + self.search.tolerance)

    def implied_box(self) -> Box:
        """Bounds on all those points, by propagation."""
        value = self.search.value
        if self._implied is None or self._implied[0] != value:
            self._implied = value, propagated(self.below_incumbent(), self.search.work)
        return self._implied[1]

    def guessed_size(self) -> float:
        """A size that the entries of a better point are unlikely to exceed."""
        x = self.search.incumbent
        assert x is not None
        sizes = np.abs(np.nan_to_num(x.on(self.entries))) / self.program.unit[self.entries]
        least = self.search.rules.min_size[self.entries] / self.program.unit[self.entries]
        return GUESS * max(float(sizes.max()) or 1.0, float(least.max()))

    def guessed_box(self) -> Box:
        """It serves to find points, and proves nothing."""
        return within(self.implied_box(), self.guessed_size())

    def whole_form(self, box: Box) -> BigM:
        everything = np.arange(self.search.groups.count)
        return big_m_form(self.program, self.search.rules, box, everything, frozenset())

    def relaxation_work(self, form: BigM) -> float:
        """The work of solving this form's relaxation, which goes about as its size squared."""
        root = self.relaxation
        return (form.program.A.nnz / root.nonzeros) ** 2 * root.work

    @cached_property
    def relaxation(self) -> RootSolution:
        """HiGHS solves this first and does not pause for it, so no run begins before it is paid."""
        (form, solver), groups = self._relaxation, self.search.groups
        program, began = form.program, self.search.work.done
        try:
            values = solver.solve(program.cost, program.lower, program.upper)
        finally:
            self._relaxation_work += self.search.work.done - began
        size = program.A.nnz, self._relaxation_work
        if values is None:
            return RootSolution(np.zeros(groups.count), np.zeros(groups.count), *size)
        duals = np.abs(solver.reduced_costs())
        ranges = (program.upper - program.lower)[self.entries]
        of_entries = groups.totals(duals[self.entries] * ranges, self.entries)
        group = self.search.rules.groups_of(form.choices)
        of_binaries = np.bincount(group, duals[form.binaries])
        indicators = np.bincount(group, values[form.binaries]).astype(float)
        return RootSolution(indicators, of_entries + of_binaries, *size)

    @cached_property
    def _relaxation(self) -> tuple[BigM, WarmProgram]:
        size = self.search.oracle.relaxations.linear_size
        assert size is not None
        self.search.work.require(simplex_work(*size, pivots=size[0]))
        form = self.whole_form(self.guessed_box())
        return form, WarmProgram(form.program, self.search.work)


def drops_nothing(program: LinearProgram, box: Box) -> bool:
    """Whether the coefficients that HiGHS takes for zero cannot matter within these bounds."""
    A = program.A.tocoo()
    sizes = np.maximum(-box.lower, box.upper)
    is_dropped = (np.abs(A.data) <= DROPPED) & (A.data != 0)
    return bool(np.all(sizes[A.col[is_dropped]] <= HUGE))


def within(box: Box, size: float) -> Box:
    return Box(np.maximum(box.lower, -size), np.minimum(box.upper, size))
