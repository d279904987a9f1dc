import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from grasp_cvx.datasets import make_linear, make_logistic


def test_features_are_autoregressive_and_the_response_linear():
    data = make_linear(40_000, 5, 2, rho=0.6, noise=0.3)
    lags = np.abs(np.subtract.outer(range(5), range(5)))
    np.testing.assert_allclose(np.cov(data.A.T), 0.6**lags, atol=0.03)
    assert np.count_nonzero(data.x) == 2
    assert np.std(data.y - data.A @ data.x - data.intercept) == pytest.approx(0.3, rel=0.02)


def test_labels_follow_the_logistic_model():
    data = make_logistic(40_000, 5, 2, seed=3)
    fitted = LogisticRegression(C=1e6).fit(data.A, data.y)
    np.testing.assert_allclose(fitted.coef_[0], data.x, atol=0.06)
    assert fitted.intercept_[0] == pytest.approx(data.intercept, abs=0.06)


def test_the_seed_decides():
    one, same, other = (make_logistic(9, 6, 2, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(one.A, same.A)
    assert np.array_equal(one.y, same.y)
    assert not np.array_equal(one.A, other.A)
    assert np.array_equal(one.x, make_linear(30, 6, 2, rho=0.5, seed=1).x)


@pytest.mark.parametrize("bad", [{"n": 0}, {"sparsity": 7}, {"rho": 1.5}, {"noise": -1}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        make_linear(**{"n": 9, "p": 6, "sparsity": 2} | bad)
