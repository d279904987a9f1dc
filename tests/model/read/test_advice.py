"""The usual slips get a short error that names the cure, and prints no data."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import normal

from grasp_cvx import solve
from grasp_cvx.estimators import SparseClassifier, SparseRegressor

x, A = cp.Variable(30, name="x"), 0.777 + normal(50, 30) / 1e6
r = A @ x - A[:, 0]
SLIPS = {
    "cp.logistic": lambda: cp.sum(cp.log(1 + cp.exp(r))),
    "cp.log_sum_exp": lambda: cp.log(cp.sum(cp.exp(sp.csr_array(A) @ x))),
    "cp.sum_squares": lambda: r @ r,
    "cp.square": lambda: cp.sum(cp.multiply(r, r)),
    "cp.norm": lambda: cp.sqrt(cp.sum_squares(r)),
    "cp.psd_wrap": lambda: cp.quad_form(x, 0.777 - np.eye(30)),
    "signs": lambda: -cp.norm1(r),
}


@pytest.mark.filterwarnings("ignore:Forming a nonconvex")
@pytest.mark.parametrize("cure", SLIPS)
def test_a_model_that_is_not_dcp(cure):
    with pytest.raises(cp.DCPError, match=cure) as caught:
        solve(SLIPS[cure](), sparsity=2)
    message = str(caught.value)
    assert len(message) < 350
    assert "0.7" not in message
    assert ("psd_wrap" in message) == (cure == "cp.psd_wrap")


def test_one_sign_as_the_sparse_thing():
    with pytest.raises(ValueError, match="v >= -short"):
        solve(cp.sum_squares(r), cp.neg(x), sparsity=2)


@pytest.mark.parametrize("kind", [SparseRegressor, SparseClassifier])
def test_columns_of_strings(kind):
    frame = pd.DataFrame({"age": [1.0, 2, 3, 4], "town": list("abab"), "code": list("1212")})
    with pytest.raises(ValueError, match=r"1 of its columns.*\['town'\].*get_dummies"):
        kind(1).fit(frame, [0, 1, 0, 1])
