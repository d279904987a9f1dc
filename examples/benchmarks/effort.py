"""Value against time on hard models: more and more effort, beside the other tools.

Needs the extra `benchmarks`. Saves `effort.png` in the current folder.
"""

import argparse
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from models import make_data, once, ours, print_row, refitted
from rivals import with_abess, with_l0learn, with_mixed_integer, with_skscope

MODELS = [("l1", 100, 300, 8), ("hinge", 200, 500, 8), ("squared", 100, 500, 12)]
EFFORTS = 0.01, 0.1, 1, 10
STYLES = {"grasp_cvx": "C0o-", "abess": "C1s", "L0Learn": "C2^", "skscope": "C3D", "SCIP": "C4v-"}
STYLES["HiGHS"] = "C5v-"


def support_of(method, *args, **options):
    return np.flatnonzero(method(*args, **options)[0])


def methods(loss, limits, seed):
    """For each tool, its settings from quick to thorough; each returns a support."""
    found = {"grasp_cvx": [partial(support_of, ours, effort=e, seed=seed) for e in EFFORTS]}
    if loss == "squared":
        found["abess"] = [partial(support_of, with_abess)]
        found["L0Learn"] = [partial(support_of, with_l0learn)]
    found["skscope"] = [partial(support_of, with_skscope)]
    if loss != "hinge":
        found["HiGHS" if loss == "l1" else "SCIP"] = [
            lambda *model, t=t: with_mixed_integer(*model, t)[0] for t in limits
        ]
    return found


def measure(loss, n, p, sparsity, limits, seed):
    """For each tool and setting, the seconds and the loss. The seed is the data's and ours."""
    A, y = make_data(loss, n, p, 2 * sparsity, seed, rho=0.9)

    def run(method):
        support, seconds = once(method, loss, A, y, sparsity)
        return seconds, refitted(loss, A, y, support)

    return {name: list(map(run, each)) for name, each in methods(loss, limits, seed).items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seconds", type=float, nargs="+", default=[3, 10], help="for a solver")
    args = parser.parse_args()

    figure, axes = plt.subplots(
        1, len(MODELS), figsize=(11, 3.9), sharey=True, layout="constrained"
    )
    print_row("model", "method", "time, and excess over the best found", header=True)
    legend = {}
    for ax, model in zip(axes, MODELS, strict=True):
        by_seed = [measure(*model, args.seconds, seed) for seed in range(args.seeds)]
        runs = {name: np.stack([each[name] for each in by_seed], axis=1) for name in by_seed[0]}
        best = np.concatenate(list(runs.values()))[..., 1].min(axis=0)
        title = "{}, {} x {}, {}".format(*model)
        for name, run in runs.items():
            seconds, excess = np.median(run[..., 0], axis=1), (run[..., 1] / best - 1).mean(axis=1)
            (legend[name],) = ax.plot(seconds, 100 * excess, STYLES[name], clip_on=False)
            cells = (f"{t:.2g} s, {e:.1%}" for t, e in zip(seconds, excess, strict=True))
            print_row(title, name, "; ".join(cells))
        ax.set(title=title, xlabel="seconds", xscale="log")
    axes[0].set_yscale("symlog", linthresh=1)
    axes[0].yaxis.set_major_formatter("{x:g}%")
    axes[0].set(ylabel="loss above the best found", ylim=(0, None))
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend))
    figure.savefig("effort.png")
