"""A primal-dual interior-point method for rows with kinks, smooth terms and equalities.

A row `r = p - q` costs `max(low r, high r)`, so its multiplier `y` lies between the two slopes.
The method keeps `q (y - low)` and `p (high - y)` near a common `mu`, which it drives to zero; a
constraint has no `p`. Eliminating all that belongs to the rows leaves one system as small as the
support, `(H + M' D M) dz = rhs`, where the diagonal `D` is the curvature of the smoothed rows.
"""

import numpy as np

from grasp_cvx._arrays import Floats, Indices, Matrix, dense, selection, typical
from grasp_cvx._fit.linalg.hessians import gram, term_hessian
from grasp_cvx._fit.linalg.kkt import KKTSystem
from grasp_cvx._fit.newton.stacked import SmoothTerm, StackedProblem, damped
from grasp_cvx._fit.verify.optimality import Candidate
from grasp_cvx._model.functions.base import Hessian
from grasp_cvx._tolerances import TINY

FAINTEST = 1e-4  # of the first gap, per unit squared: the curvature that scales a flat column
START = 0.1  # of a constraint's size: how much slack it is given at the start


class InteriorPoint:
    """`S` holds q and p, and `V` their partners `y - low` and `high - y`."""

    def __init__(
        self, stacked: StackedProblem, expansions: list[SmoothTerm], z: Floats, gap: float
    ) -> None:
        """Start at `z`, with the rows at about this duality gap."""
        self.stacked, self.expansions, self.z = stacked, expansions, z
        problem, cap = stacked.problem, stacked.cap
        soft = np.isfinite(cap)
        self.paired = np.array([np.ones(len(cap)), soft])
        self.pairs = float(self.paired.sum())
        self.least = FAINTEST * gap / problem.unit**2
        self.nu = np.zeros(len(stacked.e))
        self.left = 1.0  # the share of the first residuals that is left
        self.decrement = np.inf if expansions else 0.0  # the last step, as the smooth terms see it

        self.first_rows = len(problem.terms[0].offset) if problem.is_composite else 0  # own others
        self.M = stacked.M.copy() if self.first_rows else stacked.M
        ends = np.cumsum([len(term.offset) for term in stacked.kinks])
        spans = zip(stacked.kinks, ends, strict=True)
        self.inner = [
            (t.outer_rows, slice(end - len(t.offset), end))
            for t, end in spans
            if t.outer_rows is not None
        ]

        mu, r = gap / self.pairs, self._rows()
        for outer_rows, rows in self.inner:
            r[: self.first_rows] += np.bincount(
                outer_rows, cap[rows] * r[rows].clip(0), self.first_rows
            )
        self.S, self.V = _centered(r, np.where(soft, cap, 1.0), mu)
        if not soft.all():
            hard = np.flatnonzero(~soft)
            size = abs(stacked.M[hard]) @ np.maximum(np.abs(z), START * problem.unit)
            size += np.abs(stacked.c[hard]) * (hard < self.first_rows) + TINY
            slack = np.maximum(np.abs(r[hard]), START * np.maximum(size, np.abs(r[hard])))
            self.S[0, hard] = slack
            self.S[1, hard] = 0
            self.V[0, hard] = mu / slack
            self.V[1, hard] = 1
        for outer_rows, rows in self.inner:
            self.S[:, rows], self.V[:, rows] = _centered(
                r[rows], cap[rows] * self.V[0, outer_rows], mu
            )

    @property
    def y(self) -> Floats:
        return self.stacked.low + self.V[0]

    @property
    def gap(self) -> float:
        return float(np.vdot(self.S, self.V))

    def dual_value(self) -> float:
        """The Lagrangian, less about what it could still lose by a move of the point.

        This is no bound. It only says when one is worth working out.
        """
        stacked, z = self.stacked, self.z
        smooth = sum(e.costs.sum() for e in self.expansions if e.term.outer_rows is None)
        rows = self.y @ self._rows() + self.nu @ (stacked.E @ z + stacked.e)
        unsettled = self.decrement
        if not self.expansions:
            slope = stacked.problem.linear + self.y @ stacked.M + self.nu @ stacked.E
            unit = stacked.problem.unit
            unsettled = float(np.abs(slope) @ np.maximum(np.abs(z), typical(z / unit) * unit))
        return (
            float(stacked.problem.constant + stacked.problem.linear @ z + smooth + rows) - unsettled
        )

    def candidate(self) -> Candidate:
        multipliers = [
            f * e.function.gradient(e.u)
            for e, f in zip(self.expansions, self._factors(), strict=True)
        ]
        return self.stacked.candidate(self.z, self.y, self.nu, multipliers)

    def curvature(self) -> tuple[Floats, Floats]:
        """Each row's `D`; and for an owned row, how its owner's value tilts with it."""
        ratios = self.S / self.V
        D, tilt = 1 / (ratios[0] + ratios[1]), np.zeros(len(self.stacked.c))
        for outer_rows, rows in self.inner:
            cap = self.stacked.cap[rows]
            tilt[rows] = cap * ratios[1, rows] * D[rows]
            give = np.bincount(outer_rows, cap * tilt[rows] * ratios[0, rows], self.first_rows)
            D[: self.first_rows] /= 1 + give * D[: self.first_rows]
        return D, tilt

    def step(self, mu: float | None = None, damping: float = 0.0) -> float:
        """Move towards the centre at `mu`, or else the optimum. Returns the step's length."""
        stacked, S, V, M, K = self.stacked, self.S, self.V, self.M, self.first_rows
        factors, r = self._factors(), self._rows()
        gradient = stacked.problem.linear
        hessian: Matrix = 0
        if K:
            M[:K] = stacked.M[:K]
        for expansion, factor in zip(self.expansions, factors, strict=True):
            slope, bend = expansion.expand(factor, damping)
            gradient, hessian = gradient + slope, hessian + bend
        gradient = gradient + self.y @ M
        for e in self.expansions:
            if e.term.outer_rows is not None:
                M[:K] += sum_by_outer_row(
                    e.term.outer_rows, dense(e.term.matrix) * e.own_slopes[:, None], K
                )
                if e.lag is not None:
                    r[:K] += np.bincount(e.term.outer_rows, e.own_slopes * e.lag, K)
        D, tilt = self.curvature()
        for outer_rows, rows in self.inner:
            M[:K] += sum_by_outer_row(outer_rows, M[rows] * tilt[rows, None], K)
        N = gram(M, D) if K else term_hessian(stacked.rows, Hessian(D))
        N = N + hessian if self.expansions else N
        system, miss = KKTSystem(N, stacked.E, self.least), -(stacked.E @ self.z + stacked.e)

        def direction(target: Floats | None) -> tuple[Floats, Floats, Floats, Floats]:
            """Newton's step for `S * V == target`."""
            aim = 0 * S if target is None else target / V
            rho = r + aim[0] - aim[1]
            for outer_rows, rows in self.inner:
                rho[:K] += np.bincount(
                    outer_rows, stacked.cap[rows] * aim[1, rows] + tilt[rows] * rho[rows], K
                )
            dz, nu = system.solve(-gradient - (D * rho) @ M, miss)
            dy = D * (rho + M @ dz)
            for outer_rows, rows in self.inner:
                dy[rows] += tilt[rows] * dy[outer_rows]
            dV = self.paired * dy
            dV[1] *= -1
            for outer_rows, rows in self.inner:
                dV[1, rows] += stacked.cap[rows] * dy[outer_rows]
            return dz, nu, aim - S * (dV / V + 1), dV

        def longest(dS: Floats, dV: Floats) -> tuple[float, float]:
            primal, dual = -float((dS / (S + TINY)).min()), -float((dV / V).min())
            if self.expansions or K:  # curvature ties the multipliers to the point
                primal = dual = max(primal, dual)
            return 1 / max(primal, TINY), 1 / max(dual, TINY)

        if mu is None:  # Mehrotra's rule: see how far a step for mu = 0 gets
            _, _, dS, dV = direction(None)
            primal, dual = longest(dS, dV)
            gap = self.gap
            shrink = float(np.vdot(S + min(primal, 1) * dS, V + min(dual, 1) * dV)) / gap
            dz, nu, dS, dV = direction(
                self.paired * (max(shrink, 0.01) ** 3 * gap / self.pairs)
                - dS * dV * min(primal, dual, 1) ** 0.5
            )
            share = 1 - min(max(shrink, 0.001), 0.05)
        else:
            (dz, nu, dS, dV), share = direction(self.paired * mu), 0.9
        primal, dual = (min(share * length, 1.0) for length in longest(dS, dV))
        if self.expansions:
            primal = min(primal, *(e.aim(dz) for e in self.expansions))
            lagging = any(e.lag is not None for e in self.expansions)
            primal = dual = damped(
                self.expansions, factors, primal, 1 / TINY if lagging else float(dz @ N @ dz)
            )
            self.decrement = float(dz @ (hessian @ dz))
        self.z, self.nu = self.z + primal * dz, self.nu + dual * (nu - self.nu)
        self.S, self.V = S + primal * dS, V + dual * dV
        self.left *= 1 - min(primal, dual)
        return min(primal, dual)

    def _rows(self) -> Floats:
        """The rows, with the smooth terms that they own."""
        r = self.stacked.M @ self.z + self.stacked.c
        for e in self.expansions:
            if e.term.outer_rows is not None:
                r[: self.first_rows] += np.bincount(e.term.outer_rows, e.costs, self.first_rows)
        return r

    def _factors(self) -> list[Floats | float]:
        return [
            1.0 if e.term.outer_rows is None else self.V[0, e.term.outer_rows]
            for e in self.expansions
        ]


def _centered(r: Floats, cap: Floats, mu: float) -> tuple[Floats, Floats]:
    """The `S` and `V` of rows that are exactly on the central path."""
    x = cap * r / mu
    large = (np.sqrt(x * x + 4) + np.abs(x)) / 2
    S = mu / cap * (1 + np.where([x < 0, x >= 0], large, 1 / large))
    return S, mu / S


def sum_by_outer_row(outer_rows: Indices, rows: Floats, count: int) -> Floats:
    """Add up the rows of an inner term, for each of `count` outer rows."""
    return rows.sum(axis=0)[None] if count == 1 else dense(selection(outer_rows, count).T @ rows)
