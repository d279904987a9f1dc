"""A portfolio of at most k assets with the least expected loss in its worst tenth of weeks."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import grasp_cvx
from grasp_cvx import plotting

# Simulated weekly returns in percent: three heavy-tailed factors, and noise of each asset's own.
rng = np.random.default_rng(0)
weeks, assets = 100, 20
factors = rng.standard_t(4, (weeks, 3)) @ rng.uniform(0, 1, (3, assets))
returns = rng.uniform(0, 0.6, assets) + factors + 1.5 * rng.standard_t(4, (weeks, assets))

w, threshold = cp.Variable(assets, nonneg=True), cp.Variable()
cvar = threshold + cp.mean(cp.pos(-returns @ w - threshold)) / 0.1
rules = [cp.sum(w) == 1, w <= 0.5, returns.mean(axis=0) @ w >= 0.3]

path = grasp_cvx.solve_path(cvar, w, sparsities=range(2, 7), constraints=rules)
print(path)
unlimited = cp.Problem(cp.Minimize(cvar), rules).solve(solver="CLARABEL")

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
plotting.plot_path_loss(path, left, label="at most k assets")
left.axhline(unlimited, color="0.5", linestyle=":", label="any number")
left.set(xlabel="k", ylabel="CVaR at 90%, in percent")
left.legend()
plotting.plot_path_coefficients(path, right, names=[f"asset {j}" for j in range(assets)])
right.set(xlabel="k", ylabel="weight")
plt.savefig("portfolio_cvar.png")
