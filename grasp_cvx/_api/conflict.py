"""Find a few of the user's constraints that no point meets together.

The multipliers of phase one are a certificate of infeasibility, so the constraints that have any
are in conflict. QuickXplain (Junker, 2004) then drops each that is not needed, while work is left.
"""

from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np

from grasp_cvx._api.begin import begin
from grasp_cvx._api.job import READING, Job
from grasp_cvx._counts.columns import holds_indicators
from grasp_cvx._cvxpy import variables_in
from grasp_cvx._search.run import overtime
from grasp_cvx._search.state import Search
from grasp_cvx._tolerances import NUMERICAL_ZERO
from grasp_cvx._types import Fit, Outcome
from grasp_cvx._work import SECOND

DWARFING = 1e30  # times the certificate: the objective's part in the dual values is then nothing
FOR_EACH, FOR_NUMBER = 1e-3 * SECOND, 0.05  # the work of reading a constraint, and a datum


def in_certificate(job: Job, fit: Fit | None) -> list[cp.Constraint]:
    """The constraints that this infeasible fit's multipliers rest on, or may rest on."""
    constraints = job.problem.constraints
    if (
        fit is None
        or fit.primal_dual is None
        or fit.primal_dual.whole not in job.model.phase_one.row_ids
    ):
        return constraints
    whole, multipliers = fit.primal_dual.whole, job.fitter.derivatives.multipliers(fit)
    shares = [
        np.abs(y) * term.row_scales(whole.unit)
        for term, y in zip(whole.terms, multipliers, strict=True)
    ]
    noise = NUMERICAL_ZERO * max(share.max() for share in shares)
    cleaned = [
        DWARFING * y * (share >= noise) for y, share in zip(multipliers, shares, strict=True)
    ]
    is_at_bound = np.abs(job.fitter.gradient(fit) * whole.unit)[fit.columns] > noise
    job.assign(None)
    job.model.assign(fit.columns, fit.coefficients, cleaned, fit.columns[is_at_bound], whole)
    return [constraint for constraint in constraints if _has_multipliers(constraint)]


def _has_multipliers(constraint: cp.Constraint) -> bool:
    """Whether it has any, or may have: a nonlinear constraint or a count gets no duals here."""
    if not all(arg.is_affine() for arg in constraint.args):
        return True
    duals = [dual.value for dual in constraint.dual_variables]
    return any(dual is None or np.abs(dual).max() > DWARFING**0.5 for dual in duals)


def conflict(job: Job, search: Search, among_counts: bool = False) -> list[cp.Constraint]:
    """The conflict in a problem that is infeasible with no limit, or by its counts alone."""
    if among_counts in job.conflicts:
        return job.conflicts[among_counts]
    found = in_certificate(job, None if among_counts else search.cache.unlimited.fit)
    smallest = _Smallest(job, search, found, among_counts)
    with suppress(KeyboardInterrupt), overtime(search, min(job.options.effort, 1)):
        if not smallest.conflicts(found):  # a multiplier was taken for noise
            smallest.known = found = job.problem.constraints
        smallest.needed([], found, is_new=True)
    kept = set(map(id, smallest.known))
    job.conflicts[among_counts] = [constraint for constraint in found if id(constraint) in kept]
    return job.conflicts[among_counts]


class _Smallest:
    """`known` is the smallest set so far that is known to conflict."""

    def __init__(
        self, job: Job, search: Search, known: list[cp.Constraint], among_counts: bool
    ) -> None:
        self.job, self.search, self.known = job, search, known
        self._among_counts = among_counts
        self._domain = [c for c in job.problem.objective.expr.domain if not holds_indicators([c])]

    def needed(
        self, base: list[cp.Constraint], candidates: list[cp.Constraint], is_new: bool
    ) -> list[cp.Constraint]:
        """A minimal part of the candidates that conflicts with `base`, as all of them do."""
        if is_new and self.conflicts(base):
            self.known = min(self.known, base, key=len)
            return []
        if len(candidates) <= 1:
            return candidates
        first, second = candidates[: len(candidates) // 2], candidates[len(candidates) // 2 :]
        of_second = self.needed(base + first, second, is_new=True)
        of_first = self.needed(base + of_second, first, is_new=bool(of_second))
        self.known = min(self.known, base + of_first + of_second, key=len)
        return of_first + of_second

    def conflicts(self, constraints: list[cp.Constraint]) -> bool:
        """Whether that is certified."""
        rows, work = [*constraints, *self._domain], self.search.work
        if not variables_in(rows):
            return not all(row.value() for row in rows)
        data = sum(each.size for row in rows for each in row.constants())
        work.add(READING + FOR_EACH * len(rows) + FOR_NUMBER * data)
        job = self._job(rows)
        if job is None or job.cache.unlimited.bound == np.inf:
            return job is not None
        if self._among_counts:
            return job.rules.sparsity < 0
        job.fitter.work.cap, job.fitter.work.deadline = work.left, work.deadline
        search = job.prepare(None).search
        fit = job.fitter.fit(search.groups.columns(range(search.groups.count)), None)
        work.add_done(job.fitter.work.done)
        return fit.outcome is Outcome.INFEASIBLE and fit.bound == np.inf

    def _job(self, rows: list[cp.Constraint]) -> Job | None:
        """Read these rows alone. That fails for a lower count without its minimum size."""
        options = replace(self.job.options, variant="refined", step=None, gap=None, verbose=False)
        variable = None if holds_indicators(rows) else variables_in(rows)[0]
        all_kept = None if variable is None else (None, True)
        try:
            job = begin(cp.Minimize(0), variable, rows, all_kept, None, options)
        except ValueError:
            return None
        return job if isinstance(job, Job) else None
