"""A quadratic's model at one fit is exact everywhere, so the tabu search can move without fits."""

import numpy as np

from grasp_cvx._arrays import Floats, Indices, inverse
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search
from grasp_cvx._types import Fit, Outcome, Quadratic
from grasp_cvx._work import SECOND

MOST_MODEL_WORK = 0.01 * SECOND  # on all columns; beyond this, its columns cost more than fits
CALLS, ENTRY = 80.0, 0.03  # the work of a solve or a ranking, and for each swap that is ranked


class ExactModel:
    """The loss as `constant + slope @ z + z @ H @ z / 2`, with equalities as heavy penalties."""

    def __init__(self, search: Search, x: Fit) -> None:
        self.search = search
        self.model = model = search.oracle.quadratic(x, x.columns, None, 1.0)
        self.slope = model.gradient - model.hessian(model.own) @ model.point
        self.constant = x.loss - float((model.gradient + self.slope)[model.own] @ model.point) / 2
        self._seen = np.isin(model.columns, x.columns)
        self._column_work = search.oracle.quadratic_work(x.columns[:0], None) / 4

    @staticmethod
    def of(search: Search) -> "ExactModel | None":
        """The model at the best point, if the loss is quadratic and the model cheap."""
        oracle, x = search.oracle, search.incumbent
        if x is None or not x.feasible or not oracle.is_quadratic or not oracle.has_exact_norms:
            return None
        if oracle.quadratic_work(x.columns, None) > MOST_MODEL_WORK:
            return None
        exact = ExactModel(search, x)
        return exact if len(exact.slope) == len(oracle.inverse_unit) else None

    def estimate(self, support: Support) -> Fit | None:
        """The minimum on a support, or None if a bound is in the way. It is not verified."""
        rules = self.search.rules
        columns = rules.groups.columns(rules.groups_of(support))
        z = -inverse(self._hessian(columns)[columns]) @ self.slope[columns]
        lower, upper = rules.box(columns, support)
        if np.any((z < lower) | (z > upper)):
            return None
        loss = self.constant + float(self.slope[columns] @ z) / 2
        return Fit(Outcome.ESTIMATE, columns, z, loss, fixed_cost=rules.fixed_cost(support))

    def around(self, x: Fit, own: Indices, pool: Indices | None) -> Quadratic:
        """What the oracle's `quadratic` would give at an estimate."""
        model, point = self.model, x.on(own)
        columns = model.columns if pool is None else pool
        self.search.work.add(4 * CALLS + ENTRY * len(columns) * (len(own) + 3))
        where, H_own = columns.searchsorted(own), self._hessian(own)[columns]

        def hessian(positions: Indices) -> Floats:
            return H_own if positions is where else self._hessian(columns[positions])[columns]

        penalty = model.equality_diagonal
        return Quadratic(
            columns=columns,
            own=where,
            point=point,
            gradient=self.slope[columns] + H_own @ point,
            diagonal=model.diagonal[columns],
            hessian=hessian,
            barrier_gradient=0 * point,
            barrier_hessian=0 * point,
            kink_radius=0.0,
            equality_diagonal=penalty[columns] if isinstance(penalty, np.ndarray) else penalty,
        )

    def _hessian(self, columns: Indices) -> Floats:
        """These columns of `H`. Those that were asked for before cost next to nothing."""
        self.search.work.add(CALLS + self._column_work * (not self._seen[columns].all()))
        self._seen[columns] = True
        return self.model.hessian(columns)
