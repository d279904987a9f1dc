"""A sparse SVM against an l1-penalised one, on the breast cancer data.

The l1 penalty selects features by shrinking all of them; a sparsity limit shrinks nothing.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler

import grasp_cvx

features, labels = load_breast_cancer(return_X_y=True)
A, A_test, y, y_test = train_test_split(features, 2 * labels - 1, test_size=0.7, random_state=0)
scaler = StandardScaler().fit(A)
A, A_test = scaler.transform(A), scaler.transform(A_test)

w, intercept = cp.Variable(30), cp.Variable()
hinge = cp.mean(cp.pos(1 - cp.multiply(y, A @ w + intercept)))


def scores():
    """Training loss and held-out accuracy of the variables' values."""
    return hinge.value, np.mean(np.sign(A_test @ w.value + intercept.value) == y_test)


limited, penalised = {}, {}
for sparsity in range(1, 7):
    grasp_cvx.solve(hinge + 0.005 * cp.sum_squares(w), w, sparsity=sparsity, effort=0.1)
    limited[sparsity] = scores()

strength = cp.Parameter(nonneg=True)
problem = cp.Problem(cp.Minimize(hinge + strength * cp.norm1(w)))
for strength.value in np.geomspace(0.78, 0.02, 60):  # the weakest penalty for each size stays
    problem.solve(solver="CLARABEL")
    if 0 < (size := int(np.sum(np.abs(w.value) > 1e-5))) <= 6:
        penalised[size] = scores()

_, axes = plt.subplots(1, 2, figsize=(8, 3.5), layout="constrained")
for i, measure in enumerate(["training hinge loss", "held-out accuracy"]):
    for name, table in {"sparsity limit": limited, "l1 penalty": penalised}.items():
        axes[i].plot(sorted(table), [table[size][i] for size in sorted(table)], "o-", label=name)
    axes[i].set(xlabel="features used", ylabel=measure)
axes[0].legend()
plt.savefig("sparse_svm.png")
for size, (loss, accuracy) in limited.items():
    print(f"{size} features: training loss {loss:.3f}, held-out accuracy {accuracy:.3f}")
