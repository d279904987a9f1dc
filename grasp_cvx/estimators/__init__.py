"""scikit-learn estimators with a limit on the number of features. Needs the extra `sklearn`."""

from grasp_cvx._warnings import needs_extra

with needs_extra("sklearn", "scikit-learn"):
    import sklearn  # noqa: F401

from grasp_cvx.estimators.classifier import SparseClassifier, SparseClassifierCV
from grasp_cvx.estimators.regressor import SparseRegressor, SparseRegressorCV

__all__ = ["SparseClassifier", "SparseClassifierCV", "SparseRegressor", "SparseRegressorCV"]
