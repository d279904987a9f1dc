"""A piecewise-linear problem as one linear program, solved again and again from its last basis.

Each row with a kink gets a slack `p >= max(0, M z + c)`, and each column that may have either sign
is split as `z = z+ - z-`. With `v = (z+, z-, p)`, the problem with a weighted l1 term is

    minimise (cost + weights) @ v    subject to    row_lower <= A v <= row_upper,  bounds on v.

Only the weights and the bounds change between solves, so the simplex method needs a few pivots.
"""

import time
from functools import cached_property

import highspy
import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Mask, typical, without_noise
from grasp_cvx._fit.highs import Refused, accepted, count_of, on_own_thread, quiet_highs
from grasp_cvx._fit.work import COLD_PIVOTS, simplex_work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.functions.piecewise import Equalities, PiecewiseLinear
from grasp_cvx._tolerances import CANCELED
from grasp_cvx._work import OutOfWork, Work

MOST_PIVOTS = 15  # for each row, five times the usual: with more, the method has stalled


def is_linear(problem: Problem) -> bool:
    return all(isinstance(term.function, PiecewiseLinear | Equalities) for term in problem.terms)


class Simplex:
    """That linear program, kept in HiGHS between solves.

    `weighted` marks the columns that may get a weight. HiGHS sees `z / problem.unit`, and rows of
    norm one.
    """

    def __init__(self, problem: Problem, weighted: Mask, work: Work) -> None:
        self.problem, self.work = problem, work
        self._split = np.flatnonzero(weighted & (problem.lower < 0))
        M, c, is_equality = _rows(problem)
        slacks, slack_cost = _slacks(problem)
        linear, self._constant = _linear_part(problem)

        M, linear = M @ sp.diags_array(problem.unit), linear * problem.unit
        size = np.sqrt((M * M).sum(axis=1))
        size = np.where(size > 0, size, np.where(c != 0, np.abs(c), 1.0))
        slack_unit = (slacks < 0).T @ size  # that of its own row
        A = sp.hstack([M, -M[:, self._split], slacks @ sp.diags_array(slack_unit)], format="csr")
        A = sp.diags_array(1 / size) @ A
        self._cost = np.concatenate([linear, -linear[self._split], slack_cost * slack_unit])
        self._rows = sp.csc_array(A), np.where(is_equality, -c / size, -np.inf), -c / size
        self._row_sizes, self._cost_size = size, 1.0
        self._bounds = np.zeros((2, A.shape[1]))

    @cached_property
    def _highs(self) -> highspy.Highs:
        return _loaded(*self._rows)

    def solve(self, weights: Floats, lower: Floats, upper: Floats) -> tuple[Floats, float] | None:
        """The minimiser with `weights @ abs(z)` added, and its objective without that term."""
        unit, width = self.problem.unit, self.problem.width
        try:
            self._set_bounds(lower / unit, upper / unit)
            self._set_costs(weights * unit)
        except Refused:
            self.work.add(simplex_work(self.problem.own_shape, 0))
            return None
        if not self._run():
            return None
        v = np.array(self._highs.getSolution().col_value)
        z = v[:width].copy()
        z[self._split] -= v[width : width + len(self._split)]
        return z * unit, float(self._cost @ v) + self._constant

    def _run(self) -> bool:
        """Whether HiGHS found a minimiser and its multipliers."""
        highs, shape = self._highs, self.problem.own_shape
        overhead = simplex_work(shape, 0)
        self.work.add(overhead)
        pivot_work = simplex_work(shape, 1) - overhead
        most = MOST_PIVOTS * (shape.rows + 10)
        cap = int(min(most, self.work.left / pivot_work))
        accepted(highs.setOptionValue("simplex_iteration_limit", cap))
        left = max(self.work.deadline - time.perf_counter(), 0.0)
        accepted(highs.setOptionValue("time_limit", highs.getRunTime() + left))  # its clock runs on
        status = on_own_thread(highs.run)
        pivots = count_of(highs, "simplex_iteration_count")
        self.work.add_done(
            pivot_work * (min(COLD_PIVOTS * shape.rows, cap) if pivots is None else pivots)
        )
        if cap < most and highs.getModelStatus() == highspy.HighsModelStatus.kIterationLimit:
            raise OutOfWork(pivot_work)  # the next solve goes on from this basis
        if status == highspy.HighsStatus.kError:
            highs.clearSolver()  # or the next run would start from the basis that failed
            return False
        is_optimal = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        solution = highs.getSolution()
        return bool(is_optimal and solution.value_valid and solution.dual_valid)

    def multipliers(self, whole: Problem) -> list[Floats]:
        """Of the last solve, for all rows of the problem that this one is a restriction of."""
        duals = np.array(self._highs.getSolution().row_dual)
        duals = without_noise(duals, CANCELED * np.abs(duals).max(initial=0))
        duals = -self._cost_size * duals / self._row_sizes
        multipliers, start = [term.function.gradient(term.offset) for term in whole.terms], 0
        for term in self.problem.terms:
            own = duals[start : (start := start + len(term.offset))]
            low = term.function.left_slope if isinstance(term.function, PiecewiseLinear) else 0.0
            multipliers[term.number][term.rows] = own + low
        return multipliers

    def _set_costs(self, weights: Floats) -> None:
        cost = self._cost + np.pad(
            np.append(weights, weights[self._split]),
            (0, len(self._cost) - len(weights) - len(self._split)),
        )
        if not np.isfinite(cost).all():  # HiGHS would loop for ever, past all its limits
            raise Refused
        self._cost_size = typical(cost) or 1.0  # as the solver's tolerances are absolute
        columns = np.arange(len(cost), dtype=np.int32)
        accepted(self._highs.changeColsCost(len(cost), columns, cost / self._cost_size))

    def _set_bounds(self, lower: Floats, upper: Floats) -> None:
        split, width = self._split, len(lower)
        bounds = np.zeros(self._bounds.shape)
        bounds[1] = np.inf
        bounds[:, :width] = lower, upper
        bounds[:, split] = bounds[:, split].clip(0)
        bounds[:, width : width + len(split)] = np.maximum([-upper[split], -lower[split]], 0)
        changed = np.flatnonzero((bounds != self._bounds).any(axis=0)).astype(np.int32)
        accepted(self._highs.changeColsBounds(len(changed), changed, *bounds[:, changed].copy()))
        self._bounds = bounds


def _rows(problem: Problem) -> tuple[sp.csr_array, Floats, Mask]:
    """`M` and `c` of all terms, and which rows are equalities."""
    terms = problem.terms
    blocks = [sp.csr_array((0, problem.width)), *(sp.csr_array(term.matrix) for term in terms)]
    is_equality = [np.full(len(t.offset), isinstance(t.function, Equalities)) for t in terms]
    return (
        sp.vstack(blocks, format="csr"),
        np.concatenate([np.zeros(0), *(term.offset for term in terms)]),
        np.concatenate([np.zeros(0, bool), *is_equality]),
    )


def _slacks(problem: Problem) -> tuple[sp.csc_array, Floats]:
    """The slacks' columns and costs. That of an inner row adds to its outer row instead."""
    terms, nothing = problem.terms, np.zeros(0, np.intp)
    weights = np.concatenate([nothing, *(term.function.weights for term in terms)])
    outer = (np.full(len(t.offset), -1) if t.outer_rows is None else t.outer_rows for t in terms)
    rows = np.flatnonzero(np.isfinite(weights))
    weight, outer_row = weights[rows], np.concatenate([nothing, *outer])[rows]
    slack = np.arange(len(rows))
    inner, shape = outer_row >= 0, (len(weights), len(rows))
    own_rows = sp.csc_array((-np.ones(len(rows)), (rows, slack)), shape)
    into_outer_rows = sp.csc_array((weight[inner], (outer_row[inner], slack[inner])), shape)
    return own_rows + into_outer_rows, weight * ~inner


def _linear_part(problem: Problem) -> tuple[Floats, float]:
    """The objective where all slacks are zero."""
    linear, constant = problem.linear, problem.constant
    for term in problem.terms:
        if isinstance(term.function, PiecewiseLinear):
            linear = linear + term.adjoint(term.function.left_slope)
            constant += float(term.function.left_slope @ term.offset)
    return linear, constant


def _loaded(A: sp.csc_array, row_lower: Floats, row_upper: Floats) -> highspy.Highs:
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = A.shape
    lp.col_cost_ = lp.col_lower_ = lp.col_upper_ = np.zeros(A.shape[1])
    lp.row_lower_, lp.row_upper_ = row_lower.tolist(), row_upper.tolist()
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
    highs = quiet_highs(simplex_strategy=0)  # primal after new costs, dual after new bounds
    accepted(highs.passModel(lp))
    return highs
