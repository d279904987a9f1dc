"""Multi-task regression: tasks with too few samples alone find their features together."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import grasp_cvx

rng = np.random.default_rng(2)
samples, features, tasks, shared = 22, 50, 6, 5
A, truth = rng.standard_normal((samples, features)), np.zeros((features, tasks))
truth[rng.choice(features, shared, replace=False)] = rng.standard_normal((shared, tasks))
Y = A @ truth + 0.7 * rng.standard_normal((samples, tasks))

X, rows = cp.Variable((features, tasks)), np.arange(features)[:, None]
together = grasp_cvx.solve(cp.sum_squares(A @ X - Y), sparsity=shared, groups=rows).x

x = cp.Variable(features)
alone = np.column_stack(
    [grasp_cvx.solve(cp.sum_squares(A @ x - y), sparsity=shared).x for y in Y.T]
)

_, axes = plt.subplots(3, figsize=(7, 4.2), sharex=True, layout="constrained")
estimates = {"truth": truth, "each task alone": alone, "shared rows": together}
for ax, (name, estimate) in zip(axes, estimates.items(), strict=True):
    error = np.linalg.norm(estimate - truth) / np.linalg.norm(truth)
    print(f"{name}: {estimate.any(axis=1).sum()} features, relative error {error:.2f}")
    ax.imshow(estimate.T, cmap="RdBu", vmin=-2, vmax=2)
    ax.set(title=name, ylabel="task")
axes[2].set(xlabel="feature")
plt.savefig("multi_task.png")
