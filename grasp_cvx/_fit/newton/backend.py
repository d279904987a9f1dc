"""The fast backend: Newton steps on a system as small as the support.

A smooth objective under linear constraints needs only the right set of tight rows, which a few
guesses usually find. Everything else, and whatever that does not settle, takes interior steps.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, Mask, dense, ratio
from grasp_cvx._fit.linalg.kkt import KKTSystem
from grasp_cvx._fit.newton.interior import InteriorPoint
from grasp_cvx._fit.newton.stacked import SmoothTerm, StackedProblem, damped
from grasp_cvx._fit.verify.certificate import certify
from grasp_cvx._fit.verify.optimality import Candidate, objective_sizes
from grasp_cvx._fit.work import COMPILATION, Work, conic_work, newton_work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.functions.cones import Cone
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._tolerances import LEAST_SIZE, ROUNDING, TARGET, TINY

MOST_STEPS = 70
# Of the duality gap. It grows without end if there is no feasible point, and for a while if the
# units are far off; so a hasty attempt gives up early, and lets the caller find out which it is.
MOST_GROWTH = {False: 1e12, True: 1e3}
SETTLED = 1e-13  # of the swing: a Newton step that promises less is the last, and leaves 9 digits
FLATTENED = 1e-14  # likewise, of what a loss had to lose whose infimum may not be attained
CREEPING = 1e-8  # of the loss: if steps run out at such a promise, the check may yet be content
CLOSE = 1e-5  # of the first stake: from this gap on, the stake at the point itself sets the target
FAINTEST = 1e-8  # of the loss, per unit squared: the curvature that scales a flat column
STALLED = 0.05  # of a full step: after a shorter one, the next is made cautious ...
LEAST_DAMPING = 1e-4  # ... and each good one a tenth as much, until it is this small
MOST_GUESSES = 7  # at the tight rows, for one Newton step
ROUGH = 0.04  # of the stake: the duality gap at which a fit that cannot win is given up
QUICK_ROUNDS = 2  # of correcting its multipliers; if they do not do, one more step is cheaper


class CutOff(NamedTuple):
    """A fit given up half-way, as a certified bound shows that it cannot beat its rival."""

    z: Floats
    value: float  # a guess at the minimum
    bound: float


def suits(problem: Problem) -> bool:
    """Whether this backend takes the problem, and is cheaper for it than a sparse solver."""
    if any(isinstance(term.function, Cone) for term in problem.terms):
        return False
    return newton_work(shape := problem.own_shape) <= conic_work(shape) + COMPILATION / 2


class NewtonBackend:
    name = "NEWTON"

    def __init__(self, work: Work, is_hasty: bool = False) -> None:
        self.work, self.is_hasty = work, is_hasty

    def solve(self, problem: Problem, start: Floats, cutoff: float) -> Candidate | CutOff | None:
        if not suits(problem):
            return None
        if problem.lone_norm is not None:
            return self._by_squares(problem, problem.terms.index(problem.lone_norm), start)
        stacked = StackedProblem(problem)
        has_few_rows = not (stacked.is_sparse and len(stacked.c))  # for guessing the tight ones
        if (
            stacked.smooth
            and has_few_rows
            and not problem.is_composite
            and np.isinf(stacked.cap).all()
        ):
            found = self._newton(stacked, start)
            if found is not None or not len(stacked.c):
                return found
        return self._interior(stacked, start, cutoff) if len(stacked.c) else None

    def _by_squares(self, problem: Problem, number: int, start: Floats) -> Candidate | None:
        """A lone norm has the minimiser of its square, which is smooth at an exact fit too."""
        terms = list(problem.terms)
        norm = terms[number]
        terms[number] = replace(norm, function=Squares(norm.function.weights / 2))
        found = self.solve(replace(problem, terms=tuple(terms)), start, np.inf)
        if not isinstance(found, Candidate):
            return None
        length = np.linalg.norm(norm.matrix @ found.z + norm.offset)
        exact = length <= TARGET * np.linalg.norm(norm.offset)
        return Candidate(
            found.z,
            [multipliers * (0.0 if exact else 1 / length) for multipliers in found.multipliers],
        )

    def _newton(self, stacked: StackedProblem, z: Floats) -> Candidate | None:
        problem, damping, settled = stacked.problem, 0.0, False
        expansions = [SmoothTerm(term, z, problem.unit) for term in stacked.smooth]
        factors: list[Floats | float] = [1.0] * len(expansions)
        flat = FLATTENED * sum(t.saturation_range for t in stacked.smooth)
        tight = (stacked.M @ z + stacked.c == 0) & (stacked.c != 0)
        is_free = not (len(stacked.c) or len(stacked.e)) and all(
            e.function.interior_direction is None for e in expansions
        )
        length = 1.0
        for count in range(MOST_STEPS):
            self.work.add_step(problem)
            gradient, hessian = expansions[0].expand(1.0, damping)
            gradient = gradient + problem.linear
            for expansion in expansions[1:]:
                slope, bend = expansion.expand(1.0, damping)
                gradient, hessian = gradient + slope, hessian + bend
            level = sum(float(np.abs(e.costs).sum()) for e in expansions)
            level += float(np.abs(gradient) @ problem.unit)
            least = FAINTEST * level / problem.unit**2 + TINY
            found = self._within_rows(stacked, z, gradient, hessian, least, tight)
            if found is None:
                return None
            dz, y, nu = found
            decrement = float(dz @ hessian @ dz)
            longest = min(1.0, *(e.aim(dz) for e in expansions))
            if is_free and count > MOST_STEPS / 2 and count % 5:
                longest = max(longest, 9 * length)  # a valley so flat that the regulariser brakes
            lagging = any(e.lag is not None for e in expansions)
            slope_scores = max(decrement, -float(gradient @ dz)) if not lagging else 1 / TINY
            length = damped(expansions, factors, longest, slope_scores + ROUNDING * level)
            z = z + length * dz
            sensitivity = sum(
                float(np.abs(e.multipliers) @ np.abs(e.u - e.term.offset)) for e in expansions
            )
            if length >= 1 and (
                problem.is_quadratic
                or slope_scores <= SETTLED * sensitivity + flat + ROUNDING**2 * level
            ):
                settled = True
                break
            settled = slope_scores <= CREEPING * level
            if not length and damping == 1:
                break
            damping = (
                1.0 if length < STALLED * longest else damping / 10 * (damping > LEAST_DAMPING)
            )
        multipliers = [e.function.gradient(e.u) for e in expansions]
        return stacked.candidate(z, y, nu, multipliers) if settled else None

    def _within_rows(
        self,
        stacked: StackedProblem,
        z: Floats,
        gradient: Floats,
        hessian: Floats,
        least: Floats,
        tight: Mask,
    ) -> tuple[Floats, Floats, Floats] | None:
        """The Newton step that keeps to the rows, and its multipliers. Updates `tight`."""
        M, r, count = stacked.M, stacked.M @ z + stacked.c, len(stacked.e)
        miss = stacked.E @ z + stacked.e
        for _ in range(MOST_GUESSES):
            E, e = (
                (np.vstack([dense(stacked.E), dense(M[tight])]), np.concatenate([miss, r[tight]]))
                if tight.any()
                else (stacked.E, miss)
            )
            system = KKTSystem(hessian, E, least)
            dz, nu = system.solve(-gradient, -e)
            more, rest = system.solve(-gradient - hessian @ dz - nu @ E, -e - E @ dz)
            dz, nu, y = dz + more, nu + rest, np.zeros(len(r))
            if not len(r):
                return dz, y, nu
            y[tight] = nu[count:]
            size = abs(M) @ (np.abs(z) + np.abs(dz)) + np.abs(stacked.c)
            after = ratio(r + M @ dz, size)
            if after[tight].max(initial=0) > TARGET:  # the guess contradicts itself
                return None
            missed, pulling = (after > ROUNDING) & ~tight, y < 0
            if not missed.any() and not pulling.any():
                return dz, y, nu[:count]
            rows = slice(stacked.first_bound)  # of these, only the worst becomes tight
            missed[rows] &= after[rows] >= after[rows].max(initial=0)
            tight ^= missed | pulling
            self.work.add_step(stacked.problem, 0.5)
        return None

    def _interior(
        self, stacked: StackedProblem, z: Floats, cutoff: float
    ) -> Candidate | CutOff | None:
        problem = stacked.problem
        method, magnitude = started(stacked, z)
        first_gap, wanted, damping = method.gap, CLOSE * magnitude, 0.0
        for _ in range(MOST_STEPS):
            self.work.add_step(problem)
            length = method.step(damping=damping)
            damping = 1.0 if length < STALLED else damping / 10
            gap = method.gap
            if not (gap < MOST_GROWTH[self.is_hasty] * first_gap and length > ROUNDING):
                return None
            if cutoff < np.inf and method.left < 0.1:
                excess = method.dual_value() - cutoff
                if excess > 0 and (gap < ROUGH * magnitude or excess > magnitude):
                    bound = self._bound(problem, method.candidate(), magnitude)
                    if bound > cutoff:
                        guess = cutoff + excess + min(gap, excess + magnitude) / 2
                        return CutOff(method.z, max(guess, bound), bound)
            if gap + method.decrement <= wanted and method.left <= 10 * CLOSE:
                magnitude, sensitivity, _ = objective_sizes(
                    problem, method.z, problem.arguments(method.z)
                )
                wanted = TARGET * min(magnitude + LEAST_SIZE * sensitivity, 100 * sensitivity)
                if gap + method.decrement <= wanted and method.left <= 10 * TARGET:
                    break
        return method.candidate()

    def _bound(self, problem: Problem, candidate: Candidate, scale: float) -> float:
        z, multipliers = candidate
        found = certify(problem, z, problem.arguments(z), multipliers, scale, QUICK_ROUNDS)
        self.work.add_step(problem, 0.5 + found.rounds)
        return found.bound


def started(stacked: StackedProblem, z: Floats, share: float = 1.0) -> tuple[InteriorPoint, float]:
    """The method at this point, with a duality gap of this share of the stake; and the stake."""
    problem = stacked.problem
    expansions = [SmoothTerm(term, z, problem.unit) for term in stacked.smooth]
    inside = {id(e.term): e.u for e in expansions}
    arguments = [
        inside.get(id(t), u) for t, u in zip(problem.terms, problem.arguments(z), strict=True)
    ]
    magnitude, sensitivity, _ = objective_sizes(problem, z if z.any() else problem.unit, arguments)
    magnitude = (
        max(magnitude, sensitivity / 100)
        if np.isfinite(magnitude + sensitivity) and magnitude + sensitivity
        else 1.0
    )
    return InteriorPoint(stacked, expansions, z, share * magnitude), magnitude
