"""Identify the Lorenz system from a noisy trajectory, with a count of terms for each equation."""

from itertools import combinations_with_replacement

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import grasp_cvx

TERMS = [t for degree in range(4) for t in combinations_with_replacement(range(3), degree)]
NAMES = ["".join("xyz"[i] for i in term) or "1" for term in TERMS]


def library(states):
    """Every monomial up to the third degree, along the last axis."""
    return np.stack([states[..., list(term)].prod(axis=-1) for term in TERMS], axis=-1)


def simulate(coefficients, times):
    def rates(_, state):
        return library(state) @ coefficients

    return solve_ivp(rates, times[[0, -1]], [-8, 8, 27], t_eval=times, rtol=1e-7).y.T


truth = np.zeros((len(TERMS), 3))
lorenz = [{"x": -10, "y": 10}, {"x": 28, "y": -1, "xz": -1}, {"z": -8 / 3, "xy": 1}]
for k, equation in enumerate(lorenz):
    truth[[NAMES.index(name) for name in equation], k] = list(equation.values())
times = np.arange(0, 8, 0.005)
states = simulate(truth, times) + 0.02 * np.random.default_rng(0).standard_normal((len(times), 3))

# A column of coefficients for each equation: seven terms in all, and at most three in each.
W = cp.Variable(truth.shape)
misfit = cp.sum_squares(library(states) @ W - np.gradient(states, times, axis=0))
result = grasp_cvx.solve(misfit, sparsity=7, limits=[(np.arange(3) == k, 3) for k in range(3)])
for name, column in zip("xyz", result.x.T, strict=True):
    print(f"d{name}/dt =", *(f"{column[j]:+.2f} {NAMES[j]}" for j in np.flatnonzero(column)))

_, axes = plt.subplots(1, 2, figsize=(8, 3.5), sharex=True, sharey=True, layout="constrained")
paths = {"measured": states, "simulated from the 7 terms found": simulate(result.x, times)}
for ax, (title, path) in zip(axes, paths.items(), strict=True):
    ax.plot(path[:, 0], path[:, 2], linewidth=0.8)
    ax.set(title=title, xlabel="x", ylabel="z")
plt.savefig("differential_equation.png")
