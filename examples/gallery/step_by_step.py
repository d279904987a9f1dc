"""GraSP step by step: each iteration proposes 2s candidates, merges, minimises and prunes to s."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import grasp_cvx
from grasp_cvx import plotting
from grasp_cvx.datasets import make_linear

data = make_linear(25, 40, 3, rho=0.8, noise=0.1, seed=1)
x, intercept = cp.Variable(40), cp.Variable()
loss = cp.sum_squares(data.A @ x + intercept - data.y)

result = grasp_cvx.solve(loss, x, sparsity=3, variant="standard", verbose=True)
print("found", result.support, "and the truth is", np.flatnonzero(data.x))

_, (left, right) = plt.subplots(1, 2, figsize=(9, 4.5), layout="constrained")
plotting.plot_supports(result, left, truth=np.flatnonzero(data.x))
plotting.plot_convergence(result, right).set_yscale("log")
plt.savefig("step_by_step.png")
