"""A dose-volume limit: at most a tenth of an organ's points may get more than their limit."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import grasp_cvx  # noqa: F401

position = np.linspace(0, 1, 100)
spread = np.exp(-(((position[:, None] - np.linspace(0, 1, 25)) / 0.08) ** 2))
is_tumour = np.abs(position - 0.5) < 0.15
is_organ = np.abs(position - 0.5) > 0.18
PRESCRIBED, LIMIT = 60, 20  # in gray

beams = cp.Variable(25, nonneg=True)
is_over = cp.Variable(is_organ.sum(), boolean=True)
dose = spread @ beams
miss = cp.Minimize(cp.sum_squares(dose[is_tumour] - PRESCRIBED))
may_break = dose[is_organ] <= LIMIT + 100 * is_over

doses, misses = {}, {}
for share in 0, 0.1:
    problem = cp.Problem(miss, [may_break, cp.sum(is_over) <= share * is_over.size])
    misses[share], doses[share] = problem.solve(method="grasp", effort=0.2), dose.value

_, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
for share, values in doses.items():
    ax.plot(position, values, label=f"{share:.0%} of the organ may be over")
ax.plot(position, np.where(is_tumour, PRESCRIBED, np.nan), "k--", label="prescribed")
ax.plot(position, np.where(is_organ, LIMIT, np.nan), "k:", label="the organ's limit")
ax.set(xlabel="position", ylabel="dose, in gray", ylim=(0, 95))
ax.legend(ncols=2, loc="upper center")
plt.savefig("broken_constraints.png")
