"""The scikit-learn estimators, against scikit-learn's own models and tools."""

from itertools import count

import cvxpy as cp
import joblib
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import planted, seeds
from sklearn import config_context, linear_model, svm
from sklearn.datasets import load_wine
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.utils import estimator_checks

from grasp_cvx._fit.fitter import Fitter
from grasp_cvx.estimators import (
    SparseClassifier,
    SparseClassifierCV,
    SparseRegressor,
    SparseRegressorCV,
)

X, y = planted(80, 12, noise=1)
LABELS = np.where(y > 0, "high", "low")
TRUE = [2, 7, 11]
QUICK = {"sparsities": [1, 2], "cv": 2, "effort": 0.05}


@estimator_checks.parametrize_with_checks(
    [SparseRegressor(), SparseClassifier(), SparseRegressorCV(**QUICK), SparseClassifierCV(**QUICK)]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("settings", "peer"),
    [
        ({}, linear_model.LinearRegression()),
        ({"fit_intercept": False}, linear_model.LinearRegression(fit_intercept=False)),
        ({"loss": "huber", "delta": 100}, linear_model.LinearRegression()),
        ({"loss": "absolute"}, linear_model.QuantileRegressor(alpha=0)),
        (
            {"loss": "quantile", "quantile": 0.8},
            linear_model.QuantileRegressor(alpha=0, quantile=0.8),
        ),
        ({"loss": lambda y, u: cp.abs(y - u)}, linear_model.QuantileRegressor(alpha=0)),
    ],
)
def test_weighted_regression_on_its_support(settings, peer):
    weights = np.random.default_rng(0).uniform(0.5, 2, 80)
    ours = SparseRegressor(3, **settings).fit(X, y + 1, weights)
    assert ours.support_.tolist() == TRUE
    expected = peer.fit(X[:, TRUE], y + 1, weights).predict(X[:, TRUE])
    np.testing.assert_allclose(ours.predict(X), expected, atol=1e-4)


def test_alpha_is_a_ridge_on_standardised_features():
    ours = SparseRegressor(3, alpha=0.5).fit(X, y)
    peer = linear_model.Ridge(alpha=0.5 * 80).fit(scale(X[:, TRUE]), y)
    np.testing.assert_allclose(ours.predict(X), peer.predict(scale(X[:, TRUE])))


@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 3.0}])
@pytest.mark.parametrize("classes", [2, 3])
def test_logistic_on_its_support(classes, class_weight):
    features, labels = load_wine(return_X_y=True)
    labels = labels % classes
    ours = SparseClassifier(3, alpha=0.1, class_weight=class_weight).fit(features, labels)
    assert np.array_equal(np.count_nonzero(ours.coef_, axis=1), [3] * len(ours.coef_))
    weights = {"balanced": 1 / np.bincount(labels)[labels], "None": np.ones(len(labels))}.get(
        str(class_weight), np.where(labels == 0, 3.0, 1.0)
    )
    chosen = StandardScaler().fit_transform(features[:, ours.support_], sample_weight=weights)
    peer = linear_model.LogisticRegression(C=10, tol=1e-10, max_iter=1000)
    peer.fit(chosen, labels, weights / weights.sum())
    np.testing.assert_allclose(ours.predict_proba(features), peer.predict_proba(chosen), atol=1e-5)


def test_hinge_is_a_support_vector_machine_without_probabilities():
    ours = SparseClassifier(3, loss="hinge", alpha=0.1).fit(X, LABELS)
    chosen = scale(X[:, ours.support_])
    peer = svm.SVC(kernel="linear", C=1 / (0.1 * 80), tol=1e-8).fit(chosen, LABELS)
    np.testing.assert_allclose(ours.decision_function(X), peer.decision_function(chosen), atol=1e-3)
    assert np.array_equal(ours.predict(X), peer.predict(chosen))
    assert not hasattr(ours, "predict_proba")


def test_a_custom_loss_with_several_classes():
    features, labels = load_wine(return_X_y=True)
    ours = SparseClassifier(2, loss=lambda y, u: cp.square(y - u), alpha=0).fit(features, labels)
    chosen = features[:, ours.support_]
    peer = linear_model.RidgeClassifier(alpha=1e-9).fit(chosen, labels)
    np.testing.assert_allclose(
        ours.decision_function(features), peer.decision_function(chosen), atol=1e-6
    )


@pytest.mark.parametrize(("kind", "target"), [(SparseRegressor, y), (SparseClassifier, LABELS)])
def test_units_offsets_and_storage_change_nothing(kind, target):
    moved = (X + 50) * np.logspace(-3, 3, 12)
    moved[:, 0] = 0.1
    expected = kind(3).fit(X, target)._scores(X)
    for features in (moved, sp.csr_array(moved), pd.DataFrame(moved)):
        np.testing.assert_allclose(
            kind(3).fit(features, target)._scores(features), expected, atol=1e-6
        )


def test_groups_and_keep_by_name():
    frame = pd.DataFrame(X, columns=list("abcdefghijkl"))
    pairs = {name: j // 2 for j, name in reversed(list(enumerate(frame)))}
    for groups in (np.arange(12) // 2, pairs, pd.Series(pairs), pairs.get):
        fitted = SparseRegressor(2, keep=["a", "c"], groups=groups).set_output(transform="pandas")
        assert "".join(fitted.fit_transform(frame, y)) == "acghkl"
    with pytest.raises(ValueError, match=r"keep names \['z'\]"):
        SparseRegressor(keep=["z"]).fit(frame, y)
    with pytest.raises(ValueError, match=r"no entry for the columns \['a'\]"):
        SparseRegressor(groups=pd.Series(pairs).drop("a")).fit(frame, y)


def test_labelled_groups_are_read_by_position_if_x_has_no_names():
    groups = pd.Series(np.arange(12) // 2, index=list("lkjihgfedcba"))
    expected = SparseRegressor(2, groups=groups.to_numpy()).fit(X, y).support_
    assert np.array_equal(SparseRegressor(2, groups=groups).fit(X, y).support_, expected)
    with pytest.raises(ValueError, match="X has no column names"):
        SparseRegressor(2, groups=groups[:11]).fit(X, y)


@pytest.mark.parametrize("estimator", [SparseRegressor(2), SparseRegressorCV([1, 2])])
def test_ctrl_c_stops_a_cross_validation(estimator, monkeypatch):
    calls, fit = count(), Fitter.fit

    def interrupted(*args, **options):
        if next(calls) == 1:
            raise KeyboardInterrupt
        return fit(*args, **options)

    monkeypatch.setattr(Fitter, "fit", interrupted)
    with pytest.raises(KeyboardInterrupt):
        cross_validate(estimator, X, y)


def test_groups_of_samples_are_routed_to_the_splitter():
    batches = np.arange(len(y)) % 6
    folds = list(GroupKFold(3).split(X, y, batches))
    tuned = SparseRegressorCV([1, 2], cv=GroupKFold(3))
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        tuned.fit(X, y, groups=batches)
    with config_context(enable_metadata_routing=True):
        make_pipeline(tuned).fit(X, y, groups=batches)
        expected = SparseRegressorCV([1, 2], cv=iter(folds)).fit(X, y).scores_
    np.testing.assert_allclose(tuned.scores_, expected)


def test_a_column_of_timestamps():
    stamped = X + 1.7e9 * (np.arange(12) == 2)
    np.testing.assert_allclose(
        SparseRegressor(3).fit(stamped, y).coef_, SparseRegressor(3).fit(X, y).coef_, atol=1e-6
    )


@pytest.mark.parametrize("container", [np.array, sp.csr_array])
@pytest.mark.parametrize("seed", seeds(8))
def test_weights_are_repeated_rows_even_with_more_columns_than_rows(seed, container):
    rng = np.random.default_rng(seed)
    wide, target, weights = rng.random((12, 30)), rng.random(12), rng.integers(1, 5, 12)
    rows = rng.permutation(np.arange(12).repeat(weights))
    weighted = SparseRegressor(5).fit(container(wide), target, weights)
    repeated = SparseRegressor(5).fit(container(wide[rows]), target[rows])
    np.testing.assert_array_equal(weighted.coef_, repeated.coef_)


def test_only_equal_samples_are_merged():
    """The first column hides the others in any projection, and two rows differ only in `y`."""
    features = np.column_stack([np.full(6, 1e17), [0, 0, 1, 1, 2, 2]])
    target = np.array([0.0, 1, 2, 2, 3, 7])
    ours = SparseRegressor(1).fit(features, target)
    slope, _ = np.polyfit(features[:, 1], target, 1)
    assert ours.coef_ == pytest.approx([0, slope])


def test_positive_and_constraints_in_the_users_units():
    scaled, target = X * np.logspace(-2, 2, 12), y - 3 * X[:, 0]
    ours = SparseRegressor(3, positive=True).fit(scaled, target)
    peer = linear_model.LinearRegression(positive=True).fit(scaled[:, TRUE], target)
    np.testing.assert_allclose(ours.coef_[TRUE], peer.coef_)
    ours.set_params(constraints=lambda coef: [cp.sum(coef) == 1]).fit(scaled, target)
    assert (ours.coef_.sum(), ours.coef_.min()) == pytest.approx((1, 0))


@pytest.mark.parametrize("loss", ["squared", lambda y, u: cp.square(y - u)])
def test_several_targets_share_their_features(loss):
    targets = np.column_stack([y, 1 - 2 * X[:, 7], X[:, 2] + X[:, 0] / 9])
    ours = SparseRegressor(3, loss=loss).fit(X, targets)
    peer = linear_model.LinearRegression().fit(X[:, TRUE], targets)
    assert (ours.coef_.shape, ours.support_.tolist()) == ((3, 12), TRUE)
    np.testing.assert_allclose(ours.predict(X), peer.predict(X[:, TRUE]), atol=1e-8)


def test_poisson_regression():
    counts = np.random.default_rng(0).poisson(np.exp(1 + X[:, TRUE].sum(axis=1) / 2))
    peer = linear_model.PoissonRegressor(alpha=0, tol=1e-10).fit(X[:, TRUE], counts)
    ours = SparseRegressor(3, loss="poisson").fit(X, counts)
    np.testing.assert_allclose(ours.predict(X), peer.predict(X[:, TRUE]), rtol=1e-5)


def test_log_probabilities_do_not_underflow():
    ours = SparseClassifier(3).fit(X, LABELS)
    np.testing.assert_allclose(np.exp(ours.predict_log_proba(X)), ours.predict_proba(X))
    assert -np.inf < ours.predict_log_proba(1e4 * X).min() < -1e3


def test_in_a_pipeline_and_a_grid_search():
    for selector in (SparseRegressor(3), SelectFromModel(SparseRegressor(3), threshold=1e-12)):
        pipeline = make_pipeline(selector, linear_model.LinearRegression()).fit(X, y)
        assert pipeline[0].get_support(indices=True).tolist() == TRUE
    search = GridSearchCV(SparseRegressor(), {"sparsity": [1, 3, 10]}).fit(X, y)
    assert search.best_params_ == {"sparsity": 3}


@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        ({"loss": "hinge"}, ValueError, "Unknown loss"),
        ({"loss": lambda y, u: 3.0}, TypeError, "CVXPY expression"),
        ({"loss": lambda y, u: cp.norm(y - u)}, ValueError, "one value a sample"),
        ({"loss": lambda y, u: -cp.abs(y - u)}, cp.DCPError, "not convex"),
        ({"loss": "quantile", "quantile": 1}, ValueError, "quantile"),
        ({"alpha": -1}, ValueError, "alpha"),
        ({"groups": [0]}, ValueError, "each of the 12"),
        ({"groups": [[0], [1, 2]]}, ValueError, "groups is ragged"),
        ({"groups": {"a": 1}}, ValueError, "no column names"),
        ({"groups": str.lower}, ValueError, "X has none"),
        ({"keep": 3.5}, TypeError, "keep must be"),
        ({"keep": [[0], [1, 2]]}, ValueError, "keep is ragged"),
        ({"loss": "poisson"}, ValueError, "never negative"),
        ({"constraints": [cp.Variable() >= 0]}, TypeError, "function of the coefficients"),
        ({"effort": -1}, ValueError, "effort"),
        ({"time_limit": -1}, ValueError, "time_limit"),
    ],
)
def test_bad_settings(settings, error, words):
    with pytest.raises(error, match=words):
        SparseRegressor(**settings).fit(X, y, np.arange(80))


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_dask_cluster_gives_the_serial_answer():
    from dask.distributed import Client, LocalCluster

    estimator = SparseRegressor(loss=lambda y, u: cp.pos(cp.abs(y - u) - 0.5), variant="debiased")
    search = GridSearchCV(estimator, {"sparsity": [1, 3]}, cv=2, error_score="raise")
    serial = search.fit(X, y).cv_results_["mean_test_score"]
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **loopback) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        spread = search.set_params(n_jobs=2).fit(X, y).cv_results_["mean_test_score"]
        folds = SparseRegressorCV(**QUICK, n_jobs=2).fit(X, y).scores_
    np.testing.assert_allclose(spread, serial, rtol=1e-9)
    np.testing.assert_allclose(folds, SparseRegressorCV(**QUICK).fit(X, y).scores_, rtol=1e-9)
