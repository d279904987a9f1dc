"""How many exact measurements recover 8 of 100 entries: GraSP, forward selection and l1."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import grasp_cvx

SIZE, SPARSITY, TRIALS = 100, 8, 12
MEASUREMENTS = range(16, 65, 8)


def recovered(rows, seed):
    """For each method, whether it finds a signal whose entries are all 1 or -1."""
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((rows, SIZE)), cp.Variable(SIZE)
    truth = (rng.permutation(SIZE) < SPARSITY) * rng.choice([-1, 1], SIZE)
    loss = cp.sum_squares(A @ x - A @ truth)
    found = {
        "GraSP": grasp_cvx.solve(loss, sparsity=SPARSITY, variant="debiased", max_iter=15).x,
        "forward selection": grasp_cvx.solve(loss, sparsity=SPARSITY, variant="forward").x,
    }
    cp.Problem(cp.Minimize(cp.norm1(x)), [A @ x == A @ truth]).solve(solver="CLARABEL")
    found["least l1 norm"] = x.value
    return {name: np.abs(estimate - truth).max() < 1e-3 for name, estimate in found.items()}


trials = [[recovered(rows, seed) for seed in range(TRIALS)] for rows in MEASUREMENTS]
shares = {
    name: [np.mean([trial[name] for trial in own]) for own in trials] for name in trials[0][0]
}

_, ax = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
for (name, share), marker in zip(shares.items(), "os^", strict=True):
    ax.plot(MEASUREMENTS, share, marker=marker, label=name)
ax.set(xlabel="measurements", ylabel=f"share of {TRIALS} signals recovered")
ax.legend()
plt.savefig("phase_transition.png")
