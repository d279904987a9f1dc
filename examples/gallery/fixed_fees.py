"""Rebalancing with a fixed fee for each trade: the higher it is, the fewer trades are worth it."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import grasp_cvx

rng = np.random.default_rng(0)
loadings = rng.normal(0, 0.1, (20, 3))
covariance = loadings @ loadings.T + np.diag(rng.uniform(0.1, 0.25, 20) ** 2)
mean, held = rng.uniform(0.03, 0.09, 20), rng.dirichlet(np.full(20, 2))
WEALTH = 100_000  # in euros, as are the fees

trade = cp.Variable(20)
weights = held + trade
utility = WEALTH * (mean @ weights - 3 * cp.quad_form(weights, covariance))
rules = [cp.sum(trade) == 0, weights >= 0]
results = {
    fee: grasp_cvx.solve(cp.Maximize(utility), constraints=rules, nonzero_cost=fee, gap=1e-4)
    for fee in (5, 50, 200)
}

_, axes = plt.subplots(1, 3, figsize=(10, 3.3), sharey=True, layout="constrained")
for ax, (fee, result) in zip(axes, results.items(), strict=True):
    ax.bar(range(20), WEALTH * result.x)
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.set(
        xlabel="asset", xticks=range(0, 20, 5), title=f"fee €{fee}: {len(result.support)} trades"
    )
axes[0].set_ylabel("bought, in euros")
plt.savefig("fixed_fees.png")
