"""The estimators that choose their own sparsity."""

from math import comb

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import best_subset, normal, planted
from sklearn.datasets import load_wine
from sklearn.model_selection import GridSearchCV

from grasp_cvx import is_nonzero
from grasp_cvx.estimators import (
    SparseClassifier,
    SparseClassifierCV,
    SparseRegressor,
    SparseRegressorCV,
)
from grasp_cvx.plotting import plot_scores

X, y = planted(80, 12, noise=1)
SIZES, TRUE = [1, 2, 3, 11], [2, 7, 11]


@pytest.mark.parametrize(
    ("tuned", "fixed", "target", "scoring"),
    [
        (SparseRegressorCV(SIZES), SparseRegressor(), y, "neg_mean_squared_error"),
        (SparseRegressorCV(SIZES, scoring="r2"), SparseRegressor(), np.c_[y, X[:, 2]], "r2"),
        (SparseClassifierCV(SIZES), SparseClassifier(), np.where(y > 0, "a", "b"), "neg_log_loss"),
        (
            SparseRegressorCV(SIZES, loss=lambda y, u: cp.abs(y - u), fit_intercept=False),
            SparseRegressor(loss="absolute", fit_intercept=False),
            y,
            "neg_mean_absolute_error",
        ),
    ],
)
def test_it_scores_as_a_grid_search_does(tuned, fixed, target, scoring):
    search = GridSearchCV(fixed, {"sparsity": SIZES}, cv=3, scoring=scoring).fit(X, target)
    tuned.set_params(cv=3).fit(X, target)
    expected = search.cv_results_["mean_test_score"] / (2 if "squared" in scoring else 1)
    np.testing.assert_allclose(tuned.scores_.mean(axis=1)[:3], expected[:3], rtol=1e-4)
    assert tuned.sparsity_ == search.best_params_["sparsity"]
    np.testing.assert_allclose(tuned.coef_, search.best_estimator_.coef_, atol=1e-4)


@pytest.mark.parametrize("criterion", ["aic", "bic", "ebic"])
def test_information_criteria_follow_their_formulas(criterion):
    tuned = SparseRegressorCV(SIZES, criterion=criterion, fit_intercept=False).fit(X, y)
    for s, score in zip(SIZES, tuned.scores_[:, 0], strict=True):
        penalty = s * (2 if criterion == "aic" else np.log(80))
        penalty += 2 * np.log(comb(12, s)) * (criterion == "ebic")
        assert -score == pytest.approx(80 * np.log(best_subset(X, y, s) / 160) + penalty)


@pytest.mark.parametrize("loss", ["squared", "absolute", "poisson"])
@pytest.mark.parametrize("convert", [sp.csr_array, pd.DataFrame])
def test_the_default_sizes_hold_the_true_one(loss, convert):
    counts = np.random.default_rng(0).poisson(np.exp(2 + X[:, TRUE].sum(axis=1) / 3))
    tuned = SparseRegressorCV(criterion="ebic", loss=loss)
    tuned.fit(
        convert(X), counts if loss == "poisson" else X[:, TRUE].sum(1) + normal(80, seed=2) / 3
    )
    assert tuned.sparsities_.tolist() == list(range(1, 13))
    assert tuned.get_support(indices=True).tolist() == TRUE


def test_an_exact_fit_takes_the_smallest_size():
    assert SparseRegressorCV(range(1, 7), criterion="bic").fit(X, X[:, 1] - X[:, 4]).sparsity_ == 2


def test_several_classes_with_named_columns():
    wine = load_wine(as_frame=True)
    tuned = SparseClassifierCV([1, 3], cv=2, scoring="accuracy", keep=["ash"], alpha=0.1)
    assert tuned.fit(wine.data, wine.target).sparsity_ == 3
    assert "ash" in tuned.get_feature_names_out()


def test_an_infeasible_size_is_never_chosen():
    tuned = SparseRegressorCV([1, 3], cv=2, constraints=lambda c: [c <= 3, cp.sum(c) == 7])
    with pytest.warns(UserWarning, match="No feasible support"):
        assert tuned.fit(X, y).sparsity_ == 3
    assert plot_scores(tuned).lines[0].get_xdata().tolist() == [3]
    plt.close("all")


def test_the_plot_shows_the_mean_and_the_choice():
    tuned = SparseRegressorCV(SIZES).fit(X, y)
    mean, choice = plot_scores(tuned).lines
    assert mean.get_ydata() == pytest.approx(tuned.scores_.mean(axis=1))
    assert choice.get_xdata()[0] == 3
    plt.close("all")
    with pytest.raises(TypeError, match="once fitted"):
        plot_scores(SparseRegressorCV())


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"criterion": "cp"}, "Unknown criterion"),
        ({"criterion": "bic", "loss": "huber"}, "needs a likelihood"),
        ({"criterion": "bic", "scoring": "r2"}, "scoring is for"),
        ({"sparsities": []}, "sparsities is empty"),
        ({"time_limit": -1}, "time_limit"),
    ],
)
def test_bad_settings(settings, words):
    with pytest.raises(ValueError, match=words):
        SparseRegressorCV(**settings).fit(X, y)


def test_one_standard_error_takes_the_smallest_size_within_it():
    X, y = planted(60, 12, noise=1)
    y = y + 0.6 * X[:, 4] + 0.5 * X[:, 5]
    plain = SparseRegressorCV(range(1, 9)).fit(X, y)
    means, best = plain.scores_.mean(axis=1), plain.sparsity_ - 1
    within = means >= means[best] - plain.scores_[best].std(ddof=1) / 5**0.5
    careful = SparseRegressorCV(range(1, 9), one_standard_error=True).fit(X, y)
    assert careful.sparsity_ == 1 + within.argmax() < plain.sparsity_
    with pytest.raises(ValueError, match="needs folds"):
        SparseRegressorCV(criterion="bic", one_standard_error=True).fit(X, y)


def test_a_gap_and_a_budget_on_the_features_prices():
    (X, y), price = planted(60, 12), np.arange(12)
    X[:, 0] = 1  # a column that does not vary
    options = dict(gap=1e-4, constraints=lambda coef: [price @ is_nonzero(coef) <= 13])
    for estimator in (SparseRegressor(3, **options), SparseRegressorCV([1, 2], **options)):
        assert estimator.fit(X, y).support_.tolist() == [2, 11]
        assert estimator.result_.status == "optimal"
