"""For a loss of your own: the sparsity by cross-validation, and how stable each entry is."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from joblib import Parallel, delayed

import grasp_cvx

data = grasp_cvx.datasets.make_linear(n=100, p=20, sparsity=4, rho=0.6, noise=0.5, seed=1)
A, y, sparsities = data.A, data.y, range(1, 9)


def loss(rows, x, intercept):
    return cp.mean(cp.abs(A[rows] @ x + intercept - y[rows]))


def held_out_losses(is_held_out):
    x, intercept = cp.Variable(20), cp.Variable()
    path = grasp_cvx.solve_path(
        loss(~is_held_out, x, intercept), sparsities=sparsities, effort=0.02
    )
    return [result.value_of(loss(is_held_out, x, intercept)) for result in path]


def is_selected(rows, sparsity):
    objective = loss(rows, cp.Variable(20), cp.Variable())
    return grasp_cvx.solve(objective, sparsity=sparsity, effort=0.02).x != 0


samples = np.random.default_rng(0).integers(100, size=(20, 100))
with Parallel(n_jobs=2) as parallel:
    losses = parallel(delayed(held_out_losses)(np.arange(100) % 5 == fold) for fold in range(5))
    best = sparsities[np.mean(losses, axis=0).argmin()]
    shares = np.mean(parallel(delayed(is_selected)(rows, best) for rows in samples), axis=0)

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.errorbar(
    sparsities, np.mean(losses, axis=0), np.std(losses, axis=0, ddof=1) / 5**0.5, marker="o"
)
left.axvline(best, linestyle="--")
left.set(xlabel="sparsity", ylabel="held-out loss")
for is_true, label in (True, "in the truth"), (False, "not in it"):
    entries = np.flatnonzero((data.x != 0) == is_true)
    right.bar(entries, shares[entries], label=label)
right.set(
    xlabel="entry", ylabel="share of 20 bootstrap samples", xticks=range(0, 20, 2), ylim=(0, 1.2)
)
right.legend(ncols=2, loc="upper center")
plt.savefig("model_selection.png")
