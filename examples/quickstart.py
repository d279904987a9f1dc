"""Two sparse models with nonsmooth losses, on real data that ships with scikit-learn."""

import cvxpy as cp
import numpy as np
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.model_selection import train_test_split

import grasp_cvx


def split(data):
    """Training and held-out parts, both standardised by the training part."""
    A, A_test, y, y_test = train_test_split(data.data, data.target, random_state=0)
    mean, sd = A.mean(axis=0), A.std(axis=0)
    return (A - mean) / sd, (A_test - mean) / sd, y, y_test


def show(result, names):
    for j in result.support:
        print(f"  {names[j]:<24}{result.x[j]:8.2f}")


# A support vector machine that may look at 3 of 30 measurements.
cancer = load_breast_cancer()
A, A_test, y, y_test = split(cancer)
w, intercept = cp.Variable(A.shape[1]), cp.Variable()
hinge = cp.mean(cp.pos(1 - cp.multiply(2 * y - 1, A @ w + intercept)))
result = grasp_cvx.solve(hinge + 0.005 * cp.sum_squares(w), w, sparsity=3)

print("Breast cancer, hinge loss, 3 of 30 features:")
show(result, cancer.feature_names)
print(f"  held-out accuracy {np.mean((A_test @ w.value + intercept.value > 0) == y_test):.3f}")

# Least absolute error with 4 of 10 measurements.
diabetes = load_diabetes()
A, A_test, y, y_test = split(diabetes)
w, intercept = cp.Variable(A.shape[1]), cp.Variable()
result = grasp_cvx.solve(cp.norm1(A @ w + intercept - y), w, sparsity=4)

print("Diabetes, l1 loss, 4 of 10 features:")
show(result, diabetes.feature_names)
error = np.mean(np.abs(A_test @ w.value + intercept.value - y_test))
baseline = np.mean(np.abs(np.median(y) - y_test))
print(f"  held-out mean absolute error {error:.1f}; with no features {baseline:.1f}")
