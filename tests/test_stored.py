"""What each release pickled still opens, whole. Add a file for a new release; never change one.

Each holds a forward path to the point (3, 0.5, -2) at sparsities 1 and 2, and two estimators
fitted to `X`: one to `2 * X[:, 0] + 1`, one to the labels a, a, b, b. From 0.2.0 on, each also
holds that point proven at sparsity 2, and the same two fits with the sparsity chosen. From 0.5.0
on, a result holds its variable's value, and there is the `Point` on that support.
"""

import dataclasses
import pickle
import runpy
from copy import deepcopy
from importlib import metadata
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from sklearn.base import clone

import grasp_cvx

X = np.array([[0.0, 1], [1, 0], [2, 1], [3, 0]])
STORED = Path(__file__).parent / "stored"


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("release", sorted(path.stem for path in STORED.glob("*.pickle")))
def test_a_releases_pickle_opens(release):
    stored = pickle.loads((STORED / f"{release}.pickle").read_bytes())
    for copy in (stored, pickle.loads(pickle.dumps(stored))):
        path, result = copy["path"], copy["path"][1]
        for item in (path, result, result.history[0]):
            assert {field.name for field in dataclasses.fields(item)} <= set(vars(item))
        assert (path.sparsities, result.status) == ((1, 2), "converged")
        assert (*result.x, result.value) == pytest.approx((3, 0, -2, 0.25))
        assert copy["regressor"].predict(X) == pytest.approx([1, 3, 5, 7])
        assert copy["classifier"].predict(X).tolist() == ["a", "a", "b", "b"]
        assert (result.bound, result.gap) == ((-np.inf, np.inf) if release < "0.4" else (0, 1))
        assert copy["classifier"].get_params()["sparsity"] == 1
        assert copy["regressor"].transform(X).tolist() == X[:, :1].tolist()
        for estimator in (clone(copy["regressor"]), deepcopy(copy["regressor"])):
            assert estimator.fit(X, 3 * X[:, 1]).coef_ == pytest.approx([0, 3])
        if release != "0.1.0":
            assert (copy["proven"].status, copy["proven"].bound) == ("optimal", pytest.approx(0.25))
            assert copy["tuned regressor"].predict(X) == pytest.approx([1, 3, 5, 7])
            assert copy["tuned classifier"].sparsity_ == 1
        if release >= "0.5":
            ((number, name, shape),) = result._values
            x = cp.Variable(shape, name, var_id=number)
            assert [entry.value_of(cp.sum(x)) for entry in path] == pytest.approx([3, 1])
            assert (*copy["point"].x, copy["point"].value) == pytest.approx((3, 0, -2, 0.25))


def test_it_imports_without_being_installed(monkeypatch):
    def not_installed(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr(metadata, "version", not_installed)
    assert runpy.run_path(grasp_cvx.__file__)["__version__"] == grasp_cvx.__version__


def test_this_release_has_one():
    assert (STORED / f"{grasp_cvx.__version__}.pickle").exists()
