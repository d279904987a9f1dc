"""A sparse precision matrix: which variables depend on each other directly."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import grasp_cvx

size = 7
truth = np.eye(size) - 0.45 * (np.eye(size, k=1) + np.eye(size, k=-1))  # a chain of 6 edges
samples = np.random.default_rng(0).multivariate_normal(np.zeros(size), np.linalg.inv(truth), 120)
covariance = np.cov(samples.T)

X = cp.Variable((size, size), PSD=True)
likelihood = cp.log_det(X) - cp.trace(covariance @ X)
i, j = np.indices(X.shape)
pairs = np.minimum(i, j) * size + np.maximum(i, j)  # (i, j) and (j, i) are one edge
result = grasp_cvx.solve(cp.Maximize(likelihood), sparsity=6, groups=pairs, keep=i == j)
print("edges:", np.argwhere(np.triu(result.x, 1)).tolist())

_, axes = plt.subplots(1, 3, figsize=(8, 3), layout="constrained")
pictures = {"truth": truth, "inverse covariance": np.linalg.inv(covariance), "6 edges": result.x}
for ax, (name, matrix) in zip(axes, pictures.items(), strict=True):
    ax.imshow(matrix, cmap="RdBu", vmin=-0.6, vmax=0.6)
    ax.set(title=name, xticks=[], yticks=[])
plt.savefig("precision_matrix.png")
