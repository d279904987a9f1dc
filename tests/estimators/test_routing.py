"""Scorers get weights as they do in `GridSearchCV`."""

import numpy as np
import pytest
from helpers import planted
from sklearn import config_context
from sklearn.metrics import make_scorer, max_error, mean_absolute_error
from sklearn.model_selection import KFold

from grasp_cvx.estimators import SparseRegressor, SparseRegressorCV

X, y = planted(30, 12, noise=0.5)
WEIGHTS, OTHERS = np.linspace(1, 9, 30), np.linspace(9, 1, 30)


def by_hand(metric, weights):
    scores = []
    for train, test in KFold(3).split(X):
        fit = SparseRegressor(3).fit(X[train], y[train], WEIGHTS[train])
        weighted = {} if weights is None else {"sample_weight": weights[test]}
        scores.append(-metric(y[test], fit.predict(X[test]), **weighted))
    return pytest.approx(scores)


def scores(scoring, **params):
    return SparseRegressorCV([3], cv=3, scoring=scoring).fit(X, y, WEIGHTS, **params).scores_[0]


@pytest.mark.parametrize("has_routing", [False, True])
def test_a_scorer_gets_weights_if_it_takes_them(has_routing):
    def plain_function(estimator, X, y):
        return -max_error(y, estimator.predict(X))

    with config_context(enable_metadata_routing=has_routing):
        assert scores("neg_mean_absolute_error") == by_hand(mean_absolute_error, WEIGHTS)
        for scoring in ("neg_max_error", plain_function):
            with pytest.warns(UserWarning, match="takes no sample_weight"):
                assert scores(scoring) == by_hand(max_error, None)


@pytest.mark.parametrize(("wish", "weights"), [(True, WEIGHTS), (False, None), ("others", OTHERS)])
def test_with_routing_a_scorer_gets_what_it_requests(wish, weights):
    with config_context(enable_metadata_routing=True):
        scorer = make_scorer(mean_absolute_error, greater_is_better=False)
        params = {"others": OTHERS} if wish == "others" else {}
        found = scores(scorer.set_score_request(sample_weight=wish), **params)
    assert found == by_hand(mean_absolute_error, weights)
