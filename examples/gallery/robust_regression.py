"""Robust regression: with a tenth of the responses corrupted, l1 still finds the true features."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import grasp_cvx
from grasp_cvx.datasets import make_linear

data = make_linear(120, 60, 5, rho=0.5, noise=0.2, seed=4)
y = data.y.copy()
y[:12] += 30 * np.random.default_rng(0).standard_normal(12)

x, intercept = cp.Variable(60), cp.Variable()
residual = data.A @ x + intercept - y
losses = {"squared loss": cp.sum_squares(residual), "l1 loss": cp.norm1(residual)}

_, axes = plt.subplots(2, sharex=True, sharey=True, layout="constrained")
errors = {}
for ax, (name, loss) in zip(axes, losses.items(), strict=True):
    result = grasp_cvx.solve(loss, x, sparsity=5)
    errors[name] = np.linalg.norm(result.x - data.x) / np.linalg.norm(data.x)
    print(f"{name}: features {result.support}, relative error {errors[name]:.2f}")
    ax.stem(result.support, result.x[result.support], basefmt=" ", label="estimate")
    ax.plot(np.flatnonzero(data.x), data.x[data.x != 0], "C1x", markersize=10, label="truth")
    ax.axhline(0, color="0.7")
    ax.set(title=f"{name}: relative error {errors[name]:.2f}", ylabel="coefficient")

axes[1].set(xlabel="feature")
axes[1].legend(ncols=2)
plt.savefig("robust_regression.png")
