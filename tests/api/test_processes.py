"""A model that is sent to another process gives the answer that it gives here."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import cvxpy as cp
import joblib
import numpy as np
import pytest
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from helpers import planted

from grasp_cvx import solve, sparsest
from grasp_cvx.estimators import SparseRegressor

A, y = planted(p=12)
HELD = np.array([0.5, 0.3, 0.2, 0, 0, 0])


@pytest.fixture
def restart_ids(monkeypatch):
    """Make CVXPY number its objects from the start, as it does in a new process."""
    return partial(monkeypatch.setattr, ID_COUNTER, "count", 1)


def tasks():
    w, z, x = cp.Variable(6, nonneg=True), cp.Variable(4, complex=True), cp.Variable(12)
    target, budget = np.array([0.1, 0.2, 0.1, 0.4, 0.1, 0.1]), [cp.sum(w) == 1]
    return [
        partial(solve, cp.sum_squares(w - target), w - HELD, sparsity=2, constraints=budget),
        partial(solve, cp.Maximize(cp.geo_mean(A[:2, :6] ** 2 @ w)), None, **at_most(2, budget)),
        partial(solve, cp.norm(z - np.array([1, 3j, 2, 0.5j])), sparsity=2, solver="CLARABEL"),
        partial(sparsest, [cp.norm_inf(A @ x - y) <= 0.2], gap=0),
        partial(SparseRegressor(sparsity=3, loss="absolute", effort=0.1).fit, A, y),
    ]


def at_most(sparsity, constraints):
    return {"sparsity": sparsity, "constraints": constraints}


def spawned(tasks):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return [pool.submit(task).result() for task in tasks]


def in_loky(tasks):
    return joblib.Parallel(n_jobs=2)(joblib.delayed(task)() for task in tasks)


def on_dask(tasks):
    from dask.distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, **loopback) as cluster, Client(cluster) as client:
        return client.gather([client.submit(task, pure=False) for task in tasks])


def point_of(answer):
    return answer.coef_ if hasattr(answer, "coef_") else answer.x


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("send", [spawned, in_loky, on_dask])
def test_another_process_gives_the_same_answer(send, restart_ids):
    restart_ids()
    sent = tasks()
    for there, task in zip(send(sent), sent, strict=True):
        np.testing.assert_allclose(point_of(there), point_of(task()), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("which", range(4))
@pytest.mark.parametrize("taken", range(3))
def test_new_objects_never_take_the_numbers_of_unpickled_ones(which, taken, restart_ids):
    restart_ids()
    task = tasks()[which]
    stored, expected = pickle.dumps(task), task()
    restart_ids()
    for _ in range(taken):
        cp.Variable()
    assert pickle.loads(stored)().value == pytest.approx(expected.value, rel=1e-9)


def test_a_variable_that_the_worker_adds_is_another_one(restart_ids):
    restart_ids()
    x = cp.Variable(12)
    stored = pickle.dumps(x)
    restart_ids()
    x, intercept = pickle.loads(stored), cp.Variable()
    assert x.id == intercept.id
    result = solve(cp.sum_squares(A @ x + intercept - y - 7), x, sparsity=3)
    assert result.support.tolist() == [2, 7, 11]
    assert intercept.value == pytest.approx(7, abs=0.05)


def test_parts_that_were_pickled_apart_share_their_variable():
    w = cp.Variable(6, nonneg=True)
    parts = cp.sum_squares(w - HELD / 2), w, [cp.sum(w) == 1]
    loss, variable, constraints = (pickle.loads(pickle.dumps(part)) for part in parts)
    result = solve(loss, variable, sparsity=1, constraints=constraints)
    assert result.value == pytest.approx(0.75**2 + 0.15**2 + 0.1**2)
    assert loss.value == pytest.approx(result.value)
