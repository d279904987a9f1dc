"""Change points: a level that jumps a few times has sparse differences."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import grasp_cvx

rng = np.random.default_rng(0)
truth = np.repeat([0.0, 2, -1, 1, 3], [40, 30, 50, 45, 35])
series = truth + 0.35 * rng.standard_t(2, len(truth))  # heavy tails: some points are wild

level = cp.Variable(len(series))
misfit = cp.sum(cp.huber(level - series, 0.5))
result = grasp_cvx.solve(misfit, cp.diff(level), sparsity=4, min_nonzero=1)
print("the level changes at", result.support + 1)

_, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.plot(series, ".", color="0.6", label="series")
ax.plot(level.value, drawstyle="steps-mid", linewidth=2, label="4 jumps of at least 1, Huber loss")
ax.set(xlabel="time")
ax.legend()
plt.savefig("change_points.png")
