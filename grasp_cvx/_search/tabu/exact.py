"""A quadratic's model at one fit is exact everywhere, so the tabu search can walk without fits."""

from dataclasses import replace

import numpy as np

from grasp_cvx._arrays import Floats, Indices, inverse
from grasp_cvx._search.protocol import SECOND, Fit, Outcome, Quadratic
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search

DEAREST = 0.01 * SECOND  # a model on all columns; beyond this, columns of it cost more than fits
CALLS, ENTRY = 80.0, 0.03  # the work of a solve or a ranking, and for each swap that is ranked


class ExactModel:
    """`constant + slope @ z + z @ H @ z / 2`, with equalities as stiff penalties."""

    def __init__(self, search: Search, x: Fit) -> None:
        self.search = search
        self.model = model = search.oracle.quadratic(x, x.columns, None, 1.0)
        self.slope = model.gradient - model.hessian(model.own) @ model.point
        self.constant = x.loss - float((model.gradient + self.slope)[model.own] @ model.point) / 2
        self._seen = np.isin(model.columns, x.columns)
        self._column_work = search.oracle.quadratic_work(x.columns[:0], None) / 4

    @staticmethod
    def of(search: Search) -> "ExactModel | None":
        oracle, x = search.oracle, search.best
        if x is None or not x.feasible or not oracle.is_quadratic or not oracle.has_exact_norms:
            return None
        if oracle.quadratic_work(x.columns, None) > DEAREST:
            return None
        exact = ExactModel(search, x)
        return exact if len(exact.slope) == len(oracle.scale) else None

    def estimate(self, support: Support) -> Fit | None:
        """The minimum on a support, uncertified. None if a bound is in the way."""
        rules = self.search.rules
        columns = rules.groups.columns(rules.groups_of(support))
        z = -inverse(self._hessian(columns)[columns]) @ self.slope[columns]
        lower, upper = rules.box(columns, support)
        if np.any((z < lower) | (z > upper)):
            return None
        loss = self.constant + float(self.slope[columns] @ z) / 2
        return Fit(Outcome.CUT_OFF, columns, z, loss, fixed_cost=rules.fixed_cost(support))

    def around(self, x: Fit, own: Indices, pool: Indices | None) -> Quadratic:
        """What the oracle's `quadratic` would give at an estimate."""
        model, point = self.model, x.on(own)
        columns = model.columns if pool is None else pool
        self.search.oracle.spend(4 * CALLS + ENTRY * len(columns) * (len(own) + 3))
        where, cross, nothing = columns.searchsorted(own), self._hessian(own)[columns], 0 * point

        def hessian(positions: Indices) -> Floats:
            return cross if positions is where else self._hessian(columns[positions])[columns]

        equality_diagonal = (
            model.equality_diagonal[columns]
            if isinstance(model.equality_diagonal, np.ndarray)
            else model.equality_diagonal
        )
        gradient, diagonal = self.slope[columns] + cross @ point, model.diagonal[columns]
        around = replace(
            model,
            columns=columns,
            own=where,
            point=point,
            gradient=gradient,
            equality_diagonal=equality_diagonal,
        )
        return replace(
            around,
            diagonal=diagonal,
            hessian=hessian,
            barrier_gradient=nothing,
            barrier_hessian=nothing,
        )

    def _hessian(self, columns: Indices) -> Floats:
        self.search.oracle.spend(CALLS + self._column_work * (not self._seen[columns].all()))
        self._seen[columns] = True
        return self.model.hessian(columns)
