"""The five steps of one GraSP iteration on an l1 loss, with the whole subgradient."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import grasp_cvx
from grasp_cvx.datasets import make_linear

data, s = make_linear(40, 24, 3, rho=0.6, noise=0.1, seed=3), 3
x, entries = cp.Variable(24), np.arange(24)
problem = grasp_cvx.RestrictedProblem(cp.norm1(data.A @ x + cp.Variable() - data.y))
estimate = problem.solve([np.flatnonzero(data.x)[0], 1, 20])  # one entry is right

z = estimate.gradient  #                              1. the subgradient
Z = np.argsort(-np.abs(z))[: 2 * s]  #                2. the directions
T = np.union1d(Z, estimate.support)  #                3. the merged support
b = problem.solve(T)  #                               4. the minimiser on it
largest = np.argsort(-np.abs(b.x))[:s]
pruned = problem.evaluate(b.x * np.isin(entries, largest))  # 5. the next estimate

steps = [
    (f"the estimate: loss {estimate.value:.1f}", estimate.x, estimate.support),
    ("1. its subgradient z, which is zero on the support", z, []),
    ("2. the 2s largest entries of z", z, Z),
    ("3. merged with the support", np.isin(entries, T) * 1.0, Z),
    (f"4. the minimiser b on those: loss {b.value:.1f}", b.x, T),
    (f"5. the s largest entries of b: loss {pruned.value:.1f}", pruned.x, largest),
]
_, axes = plt.subplots(3, 2, figsize=(10, 6), sharex=True, layout="constrained")
for ax, (title, values, marked) in zip(axes.flat, steps, strict=True):
    ax.bar(entries, values, color=np.where(np.isin(entries, marked), "C1", "C0"))
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.set_title(title, fontsize="medium")
axes[1, 1].set_yticks([])
axes[2, 1].plot(np.flatnonzero(data.x), data.x[data.x != 0], "kx", label="the truth")
axes[2, 1].legend()
for ax in axes[2]:
    ax.set_xlabel("entry")
plt.savefig("one_iteration.png")
