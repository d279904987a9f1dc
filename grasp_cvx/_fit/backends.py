"""Try the backends in order on one restricted problem, until the check accepts an answer."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from grasp_cvx._arrays import Floats
from grasp_cvx._fit.conic.backend import ConicBackend
from grasp_cvx._fit.conic.solvers import FALLBACK_ORDER, Unsuitable, is_installed
from grasp_cvx._fit.linalg.orthogonal import orthogonalized
from grasp_cvx._fit.newton.backend import CutOff, NewtonBackend
from grasp_cvx._fit.verify.optimality import (
    PROJECTABLE,
    Candidate,
    Verified,
    verify,
    verify_feasibility,
    worst_violation,
)
from grasp_cvx._fit.work import Work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.functions.cones import Cone
from grasp_cvx._tolerances import ACCURATE, FAR, FEASIBLE

MOST_RESCALINGS = 4  # each may correct the units by a factor of 10,000
AS_FALLBACK = {"SCS": {"max_iters": 2_000}}  # what two better solvers failed on may take it ages
TRIAL = 10  # misses after which a fast backend that mostly misses is no longer asked


class Backends:
    def __init__(self, solver: str | None, options: Mapping[str, Any] | None, work: Work) -> None:
        names = [solver] if solver else [name for name in FALLBACK_ORDER if is_installed(name)]
        self.conic = [
            ConicBackend(name, (options or {}) if solver else AS_FALLBACK.get(name, {}), work)
            for name in names
        ]
        self.fast = None if solver else NewtonBackend(work)
        self.hasty = NewtonBackend(work, is_hasty=True)
        self.work = work
        self.solved: Counter[str] = Counter()  # accepted answers, by backend

    @property
    def backends(self) -> list[NewtonBackend | ConicBackend]:
        others = self.solved.total() - self.solved[NewtonBackend.name]
        useful = self.fast is not None and others <= TRIAL + 2 * self.solved[NewtonBackend.name]
        return [self.fast, *self.conic] if useful else [*self.conic]  # type: ignore[list-item]

    @property
    def names(self) -> list[str]:
        """The backends whose answers were accepted, the busiest first."""
        return [name for name, _ in self.solved.most_common()] or [self.backends[0].name]

    @property
    def complaint(self) -> str:
        statuses = (f"{b.name} said {b.last_status!r}" for b in self.conic if b.last_status)
        return ", ".join(statuses) + ", and no answer passed the check"

    def minimize(self, problem: Problem, start: Floats) -> Verified | None:
        """The first minimal answer of any backend; else the lowest feasible one, if any."""
        best = None
        for backend in self.backends:
            best = better(best, self.attempt(backend, problem, start, np.inf))  # type: ignore[arg-type]
            if best is not None and best.is_minimal:
                break
        return best

    def roughly(self, problem: Problem, start: Floats) -> Floats | None:
        """A nearly feasible minimiser on a backend's word, for callers that claim nothing."""
        for backend in self.backends[:2]:
            try:
                found = backend.solve(problem, start * (backend is self.fast), np.inf)
            except (np.linalg.LinAlgError, Unsuitable):
                continue
            if found is not None:
                z = found.z.clip(problem.lower, problem.upper)
                arguments = problem.arguments(z)
                is_near = worst_violation(problem, z, arguments) < PROJECTABLE / FEASIBLE
                return z if is_near and np.isfinite(problem.value(z, arguments)) else None
        return None

    def attempt(
        self, backend: NewtonBackend | ConicBackend, problem: Problem, start: Floats, cutoff: float
    ) -> Verified | CutOff | None:
        """One backend's feasible answer; in orthonormal columns, if that is more accurate."""
        if not problem.width and not any(
            isinstance(t.function, Cone) and t.is_objective for t in problem.terms
        ):
            return self._at_origin(problem)
        found = self._with_rescaling(backend, problem, start, cutoff)
        if isinstance(found, CutOff):
            return found
        is_rough = found is None or not found.value - found.bound <= ACCURATE * abs(found.value)
        if is_rough and backend is not self.hasty:
            found = better(found, self._in_orthonormal_columns(backend, problem))
        if found is not None and found.is_minimal:
            self.solved[backend.name] += 1
        return found

    def _in_orthonormal_columns(
        self, backend: NewtonBackend | ConicBackend, problem: Problem
    ) -> Verified | None:
        self.work.add_step(problem)
        if (rotation := orthogonalized(problem)) is None:
            return None
        rotated, T = rotation
        found = self._with_rescaling(backend, rotated, np.zeros(rotated.width), np.inf)
        if not isinstance(found, Verified):
            return None
        candidate = Candidate(T @ found.z, found.multipliers[: len(problem.terms)])
        verified = verify(problem, candidate, self.work)
        return verified if verified.is_feasible else None

    def _with_rescaling(
        self, backend: NewtonBackend | ConicBackend, problem: Problem, start: Floats, cutoff: float
    ) -> Verified | CutOff | None:
        """A first solution corrects the guessed units for a second."""
        is_fast = isinstance(backend, NewtonBackend)
        best, guess = None, start if is_fast else 0 * start
        for tries in range(MOST_RESCALINGS):
            try:
                found = backend.solve(problem, guess, cutoff)
            except np.linalg.LinAlgError:
                found = None
            except Unsuitable:
                if backend is self.conic[0]:
                    raise
                found = None
            if isinstance(found, CutOff):
                return found
            if found is None or not np.isfinite(found.z).all():
                if backend is self.fast and guess.any() and not tries:
                    guess = np.zeros(len(guess)).clip(problem.lower, problem.upper)
                    continue  # a start so far out that the loss is flat there
                break
            verified = verify(problem, found, self.work)
            best = better(best, verified if verified.is_feasible else None)
            largest = float(np.max(np.abs(verified.z) / problem.unit, initial=0))
            is_loose = (
                verified.value - verified.bound + verified.error > ACCURATE * verified.magnitude
            )
            blurred = 0 < largest < 1 / FAR and not tries and is_loose
            if verified.is_minimal and not blurred:
                break
            if largest < FAR and not blurred and (tries or is_fast):
                break
            problem = replace(
                problem, unit=np.maximum(np.abs(verified.z), problem.unit * min(largest or 1, 1))
            )
            guess = verified.z
        return best

    def _at_origin(self, problem: Problem) -> Verified | None:
        """A problem without columns needs no backend."""
        z = np.zeros(0)
        if not (point := verify_feasibility(problem, z)).is_feasible:
            return None
        multipliers: list[Floats] = []
        for term, u in zip(problem.terms, point.arguments, strict=True):
            factor = 1.0 if term.outer_rows is None else multipliers[0][term.outer_rows]
            multipliers.append(factor * term.function.gradient(u))
        return verify(problem, Candidate(z, multipliers), self.work)


def better(one: Verified | None, other: Verified | None) -> Verified | None:
    if one is None or other is None:
        return one or other
    if one.is_minimal and other.is_minimal:
        return min(one, other, key=lambda verified: verified.error)
    return min(
        one, other, key=lambda verified: (not verified.is_minimal, verified.value + verified.error)
    )
