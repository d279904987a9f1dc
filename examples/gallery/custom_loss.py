"""A loss from scratch: order stock when a shortage costs far more than a surplus.

Leftovers cost 1 a unit. A shortage costs 4 a unit, and beyond 1 unit its cost grows quadratically
too. Such a loss is on no fixed menu, and takes one line of CVXPY.
"""

import cvxpy as cp
import matplotlib.pyplot as plt

import grasp_cvx
from grasp_cvx.datasets import make_linear


def cost(order, demand):
    short = demand - order
    return cp.mean(cp.neg(short) + 4 * cp.pos(short) + 2 * cp.square(cp.pos(short - 1)))


data = make_linear(600, 40, 4, rho=0.5, seed=3)  # 40 signals; 4 of them drive demand
signals, demand = data.A, data.y + 20
past, future = slice(0, 150), slice(150, None)

x, base = cp.Variable(40), cp.Variable()
order = signals[past] @ x + base
objectives = {
    "squared error": cp.sum_squares(order - demand[past]),
    "the true cost": cost(order, demand[past]),
}

_, ax = plt.subplots(layout="constrained")
costs = {}
for name, objective in objectives.items():
    result = grasp_cvx.solve(objective, x, sparsity=4)
    planned = signals[future] @ result.x + base.value
    costs[name] = cost(planned, demand[future]).value
    print(f"fitted to {name}: signals {result.support}, future cost {costs[name]:.2f} a day")
    ax.hist(planned - demand[future], 30, alpha=0.6, label=f"{name}: costs {costs[name]:.2f}")

ax.axvline(0, color="black")
ax.set(xlabel="order minus demand", ylabel="days", title="The right loss orders a margin")
ax.legend(title="fitted to")
plt.savefig("custom_loss.png")
