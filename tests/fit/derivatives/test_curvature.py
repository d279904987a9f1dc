"""Quadratic models against closed forms."""

import cvxpy as cp
import numpy as np
from helpers import fitter_for, normal

from grasp_cvx._model.form.term import Term


def test_many_free_columns_are_minimised_out_exactly_where_norms_are_estimates(monkeypatch):
    """A sketch of their curvature would be dense, and as large as they are many."""
    monkeypatch.setattr(Term, "has_exact_norms", False)
    A, x, effects = normal(800, 6), cp.Variable(6), cp.Variable(400)
    loss = cp.sum(cp.huber(A @ x + cp.hstack([effects, effects]) - normal(800, seed=1), 100))
    loss += cp.sum_squares(cp.diff(effects))
    fitter, free = fitter_for(loss, x), np.arange(6, 406)
    model = fitter.quadratic(fitter.fit(free, None), free, None, 1.0)
    B, D = np.vstack([np.eye(400)] * 2), np.diff(np.eye(400), axis=0)
    schur = A.T @ A - A.T @ B @ np.linalg.solve(B.T @ B + D.T @ D, B.T @ A)
    np.testing.assert_allclose(model.hessian(np.arange(6)), 2 * schur, rtol=1e-5)
