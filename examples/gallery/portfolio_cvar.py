"""A portfolio of at most k assets with the least expected loss in its worst tenth of weeks.

A holding is at least 10%, and no sector has more than two.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import grasp_cvx
from grasp_cvx import plotting

# Simulated weekly returns in percent: a heavy-tailed factor for each sector, and an asset's own.
rng = np.random.default_rng(0)
weeks, assets = 100, 20
sector = np.arange(assets) // 5
factors = (rng.standard_t(4, (weeks, 4)) * [0.3, 1, 1.5, 2])[:, sector]
returns = rng.uniform(0, 0.6, assets) + factors + 1.5 * rng.standard_t(4, (weeks, assets))

w = cp.Variable(assets, nonneg=True)
risk = cp.cvar(-returns @ w, 0.9)
constraints = [cp.sum(w) == 1, returns.mean(axis=0) @ w >= 0.3]
rules = {"min_nonzero": 0.1, "limits": [(sector == k, 2) for k in range(4)]}

model = {"sparsities": [2, 3, 5, 8], "constraints": constraints, "effort": 0.5}
path = grasp_cvx.solve_path(risk, **model, **rules)
free = grasp_cvx.solve_path(risk, **model)
w.value = None  # CVXPY's own solve of cp.cvar cannot start from a value
unlimited = cp.Problem(cp.Minimize(risk), constraints).solve(solver="CLARABEL")
print(path)

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
plotting.plot_path_loss(path, left, label="at most k assets, under the rules")
plotting.plot_path_loss(free, left, label="at most k assets")
left.axhline(unlimited, color="0.5", linestyle=":", label="any number")
left.set(xlabel="k", ylabel="CVaR at 90%, in percent")
left.legend()
right.bar(np.arange(assets) - 0.2, path[-1].x, 0.4)
right.bar(np.arange(assets) + 0.2, free[-1].x, 0.4)
right.axhline(0.1, color="0.5", linestyle=":")
right.vlines([4.5, 9.5, 14.5], 0, 0.22, color="0.8")
right.set_xticks([2, 7, 12, 17], ["A", "B", "C", "D"])
right.set(xlabel="assets, by sector", ylabel="weight at k = 8")
plt.savefig("portfolio_cvar.png")
