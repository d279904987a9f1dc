"""Try the backends in order on one restricted problem, until an answer is verified as minimal."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from grasp_cvx._arrays import Floats
from grasp_cvx._fit.conic.backend import ConicBackend
from grasp_cvx._fit.conic.solvers import FALLBACK_ORDER, Unsuitable, is_installed
from grasp_cvx._fit.heavy_rows import hardened
from grasp_cvx._fit.linalg.orthogonal import orthogonalized
from grasp_cvx._fit.newton.backend import NewtonBackend, suits
from grasp_cvx._fit.relaxed.linear_program import is_linear
from grasp_cvx._fit.verify.feasibility import is_projectable, project_to_feasible, worst_violation
from grasp_cvx._fit.verify.optimality import RawSolution, Verified, verify, verify_feasibility
from grasp_cvx._fit.work import step_work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.functions.cones import Cone
from grasp_cvx._tolerances import ACCURATE, FAR, LEAST_SIZE
from grasp_cvx._work import Work

AS_FALLBACK = {"SCS": {"max_iters": 2_000}}  # what two better solvers failed on may take it ages
MOST_MISSES = 10  # misses after which a built-in backend that mostly misses is no longer asked
MOST_SOLVES = 4  # by one backend, each in the units of the last one's solution

Backend: TypeAlias = NewtonBackend | ConicBackend


class Backends:
    """The built-in backend comes before CVXPY's solvers. A solver that the user names runs alone.

    The methods give None where they find no feasible point. A value above `certify_below` may come
    with no bound, as *uncertified*.
    """

    def __init__(self, solver: str | None, options: Mapping[str, Any] | None, work: Work) -> None:
        self.work = work
        self.is_named = bool(solver)
        if solver:
            self._conic = [ConicBackend(solver, options or {}, work)]
        else:
            names = filter(is_installed, FALLBACK_ORDER)
            self._conic = [ConicBackend(name, AS_FALLBACK.get(name, {}), work) for name in names]
        self._newton = NewtonBackend(work)
        self._solved: Counter[str] = Counter()  # minimal answers, by backend

    @property
    def names(self) -> list[str]:
        """The backends whose answers were accepted, the busiest first."""
        return [name for name, _ in self._solved.most_common()] or [self._order()[0].name]

    @property
    def complaint(self) -> str:
        statuses = (f"{b.name} said {b.last_status!r}" for b in self._conic if b.last_status)
        return ", ".join(statuses) + ", and no answer passed the check"

    def note_solved(self, name: str) -> None:
        self._solved[name] += 1

    def answers(
        self, problem: Problem, start: Floats, certify_below: float | None
    ) -> Iterator[Verified | None]:
        """Yield the best answer so far after each backend, until one is minimal."""
        best = None
        for backend in self._order():
            best = better(best, self._attempt(backend, problem, start, certify_below))
            if best is not None and _needs_no_certificate(problem, best, certify_below):
                best = best._replace(bound=-np.inf, is_minimal=True, is_uncertified=True)
            yield best
            if best is not None and best.is_minimal:
                return

    def minimize(self, problem: Problem, start: Floats) -> Verified | None:
        """The last of the `answers`: a minimal one, or else the lowest feasible one."""
        *_, last = self.answers(problem, start, None)
        return last

    def unverified(self, problem: Problem, start: Floats) -> Floats | None:
        """A nearly feasible minimiser on a backend's word, for callers that claim nothing."""
        for backend in self._order()[:2]:
            try:
                found = backend.solve(problem, start * (backend is self._newton))
            except (np.linalg.LinAlgError, Unsuitable):
                continue
            if found is not None:
                z = found.z.clip(problem.lower, problem.upper)
                arguments = problem.arguments(z)
                is_near = is_projectable(worst_violation(problem, z, arguments))
                return z if is_near and np.isfinite(problem.value(z, arguments)) else None
        return None

    def _order(self) -> list[Backend]:
        hits = self._solved[NewtonBackend.name]
        misses = sum(self._solved[backend.name] for backend in self._conic)
        if self.is_named or misses > MOST_MISSES + 2 * hits:
            return [*self._conic]
        return [self._newton, *self._conic]

    def _attempt(
        self, backend: Backend, problem: Problem, start: Floats, certify_below: float | None
    ) -> Verified | None:
        """One backend's answer. Unless its gap is small, two other forms are tried as well."""
        has_soft_cone = any(isinstance(t.function, Cone) and t.is_objective for t in problem.terms)
        if not problem.width and not has_soft_cone:
            return self._at_origin(problem)
        found = self._with_rescaling(backend, problem, start, certify_below)
        if found is not None and not _is_settled(found):
            found = self._with_heavy_rows_hardened(backend, problem, found) or found
        if found is None or not _is_settled(found):
            found = better(found, self._in_orthonormal_columns(backend, problem))
        if found is not None and found.is_minimal:
            self.note_solved(backend.name)
        return found

    def _with_heavy_rows_hardened(
        self, backend: Backend, problem: Problem, rough: Verified
    ) -> Verified | None:
        """Returns None unless that narrows the gap. A violation may make a rough value too low."""
        hard = hardened(problem, rough)
        if hard is None:
            return None
        found = self._with_rescaling(backend, hard.problem, rough.z)
        if found is None:
            return None
        z = project_to_feasible(hard.problem, found.z)
        point = verify(problem, RawSolution(z, hard.multipliers(found.multipliers)), self.work)
        return point if abs(point.value - point.bound) < abs(rough.value - rough.bound) else None

    def _in_orthonormal_columns(self, backend: Backend, problem: Problem) -> Verified | None:
        if isinstance(backend, NewtonBackend) and not suits(problem):
            return None
        self.work.add(step_work(problem))
        rotation = orthogonalized(problem)
        if rotation is None:
            return None
        rotated, T = rotation
        found = self._with_rescaling(backend, rotated, np.zeros(rotated.width))
        if found is None:
            return None
        raw = RawSolution(T @ found.z, found.multipliers[: len(problem.terms)])
        verified = verify(problem, raw, self.work)
        return verified if verified.is_feasible else None

    def _with_rescaling(
        self, backend: Backend, problem: Problem, start: Floats, certify_below: float | None = None
    ) -> Verified | None:
        """Solve, and again in the units of that solution if the estimated ones may be at fault."""
        best = None
        is_conic = isinstance(backend, ConicBackend)
        found = self._solve(backend, problem, 0 * start if is_conic else start)
        if not is_conic:
            certify_below = None  # its certificates cost little, and show when to try another
            if found is None and start.any():  # the start may be so far out that the loss is flat
                found = self._solve(backend, problem, problem.nearest_to_zero)
        first_unit = problem.unit  # larger ones must not loosen the tolerances
        for solves in range(1, MOST_SOLVES + 1):
            if found is None:
                break
            judged = problem
            if solves > 1:
                judged = replace(problem, unit=np.minimum(problem.unit, first_unit))
            point = verify(judged, found, self.work, certify_below)
            best = better(best, point if point.is_feasible else None)
            largest = float(np.max(np.abs(point.z) / problem.unit, initial=0))  # in its unit
            # A conic solver's first form is scaled with no knowledge of the solution.
            was_blind = solves == 1 and is_conic
            if point.is_minimal or solves == MOST_SOLVES or not (largest >= FAR or was_blind):
                break
            # A solver's errors follow the units, so an infeasible point asks for smaller ones.
            shrinkage = min(largest or 1, 1) if point.is_feasible else LEAST_SIZE
            unit = np.maximum(np.abs(point.z), problem.unit * shrinkage)
            problem = replace(problem, unit=unit)
            found = self._solve(backend, problem, point.z)
        return best

    def _solve(self, backend: Backend, problem: Problem, guess: Floats) -> RawSolution | None:
        """Solve once. Only the first conic solver's refusal of a model is the user's concern."""
        try:
            found = backend.solve(problem, guess)
        except np.linalg.LinAlgError:
            return None
        except Unsuitable:
            if backend is self._conic[0]:
                raise
            return None
        return found if found is not None and np.isfinite(found.z).all() else None

    def _at_origin(self, problem: Problem) -> Verified | None:
        """A problem without columns needs no backend: its multipliers are its gradients."""
        z = np.zeros(0)
        point = verify_feasibility(problem, z)
        if not point.is_feasible:
            return None
        multipliers: list[Floats] = []
        for term, u in zip(problem.terms, point.arguments, strict=True):
            factor = 1.0 if term.outer_rows is None else multipliers[0][term.outer_rows]
            multipliers.append(factor * term.function.gradient(u))
        return verify(problem, RawSolution(z, multipliers), self.work)


def _needs_no_certificate(problem: Problem, point: Verified, certify_below: float | None) -> bool:
    """Whether a linear program's uncertified point is of no use but to steer the search.

    Its columns are then as good as dependent, and the other solvers would take long to fail too.
    """
    is_high = certify_below is not None and point.value > certify_below
    return is_high and not point.is_minimal and is_linear(problem)


def _is_settled(point: Verified) -> bool:
    """Whether its gap is small beside its value, or nobody has asked for a bound."""
    return point.is_uncertified or abs(point.value - point.bound) <= ACCURATE * abs(point.value)


def better(one: Verified | None, other: Verified | None) -> Verified | None:
    """Prefer a minimal point, and then the lower one, with its error counted against it."""
    if one is None or other is None:
        return one or other
    return min(one, other, key=lambda point: (not point.is_minimal, point.value + point.error))
