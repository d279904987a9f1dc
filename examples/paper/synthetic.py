"""Redraw the paper's two figures: the loss, and the relative error, against n/p.

Finished trials are kept in the output folder, so an interrupted run goes on where it stopped.
"""

import argparse
import itertools
from pathlib import Path

import joblib
import matplotlib.pyplot as plt
import numpy as np
from methods import METHODS, logistic_loss
from tqdm import tqdm

from grasp_cvx.datasets import make_logistic

RHOS = {"0": 0.0, "1/3": 1 / 3, "1/2": 0.5, "√2/2": np.sqrt(0.5)}
STYLES = ["C0-", "C0--", "C1-", "C1--", "C2-", "C4-", "C4--", "C3-", "C3--"]


def trial(n, p, sparsity, rho, seed):
    """Loss and relative error of each method, and last of the true parameter."""
    data = make_logistic(n, p, sparsity, rho=rho, seed=seed)
    fits = [method(data.A, data.y, sparsity) for method in METHODS.values()]
    return [
        (logistic_loss(data.A, data.y, x, c), np.linalg.norm(x - data.x) / np.linalg.norm(data.x))
        for x, c in [*fits, (data.x, data.intercept)]
    ]


def run(args, sizes):
    """An array indexed by trial, rho, size, method and measure."""
    cached = joblib.Memory(args.output / "trials", verbose=0).cache(trial)
    grid = list(itertools.product(range(args.trials), RHOS.values(), sizes))
    jobs = (joblib.delayed(cached)(n, args.p, args.sparsity, rho, seed) for seed, rho, n in grid)
    results = joblib.Parallel(args.jobs, return_as="generator")(jobs)
    table = np.array(list(tqdm(results, total=len(grid), desc="trials")))
    return table.reshape(args.trials, len(RHOS), len(sizes), len(METHODS) + 1, 2)


def draw(ratios, values, is_loss):
    figure, axes = plt.subplots(
        2, 2, figsize=(10, 8), sharex=True, sharey=True, layout="constrained"
    )
    for ax, rho, trials in zip(axes.flat, RHOS, values.swapaxes(0, 1), strict=True):
        means = trials.mean(axis=0).T
        if is_loss:
            low, high = means[-1] + np.outer([-1, 1], trials[..., -1].std(axis=0))
            ax.fill_between(ratios, low, high, color="0.9")
            ax.plot(ratios, means[-1], "k:", label="true parameter ± 1 sd")
        for name, style, mean in zip(METHODS, STYLES, means, strict=False):
            ax.plot(ratios, mean, style, label=name)
        ax.set(
            title=f"rho = {rho}",
            xlabel="n / p",
            ylabel="mean loss" if is_loss else "mean relative error",
        )
        ax.set(**{"ylim": (0, 0.6)} if is_loss else {"yscale": "log", "ylim": (0.15, 5)})
        ax.label_outer()
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def tabulate(title, ratios, values):
    """Means over trials and the four values of rho, as a Markdown table."""
    shown = (
        np.unique(np.rint(np.array([0.1, 0.3, 0.5, 0.7, 1]) * len(ratios)).clip(1)).astype(int) - 1
    )
    print(f"\n| {title}, at n/p = |", " | ".join(f"{ratios[i]:g}" for i in shown), "|")
    print("|---" * (len(shown) + 1) + "|")
    for name, means in zip([*METHODS, "true parameter"], values.mean(axis=(0, 1)).T, strict=True):
        if means.any():
            print(f"| {name} |", " | ".join(f"{means[i]:.3f}" for i in shown), "|")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20, help="for each point (the paper: 200)")
    parser.add_argument("--p", type=int, default=1000)
    parser.add_argument("--sparsity", type=int, default=10)
    parser.add_argument("--points", type=int, default=20, help="values of n, evenly up to p")
    parser.add_argument("--jobs", type=int, default=-1, help="processes; by default one a core")
    parser.add_argument("--output", type=Path, default=Path("output"))
    args = parser.parse_args()

    sizes = [args.p * (i + 1) // args.points for i in range(args.points)]
    results, ratios = run(args, sizes), np.array(sizes) / args.p
    for i, name in enumerate(["loss", "error"]):
        draw(ratios, results[..., i], name == "loss").savefig(args.output / f"paper_{name}.png")
        tabulate(name, ratios, results[..., i])
