"""Network design: supply eight towns from one source at the least pumping cost, over few pipes."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection
from scipy.spatial import KDTree

import grasp_cvx

rng = np.random.default_rng(3)
junctions = np.argwhere(np.ones((7, 6))) + rng.uniform(-0.25, 0.25, (42, 2))
pipes = KDTree(junctions).query_pairs(1.6, output_type="ndarray")
lengths = np.linalg.norm(junctions[pipes[:, 0]] - junctions[pipes[:, 1]], axis=1)
incidence = np.eye(42)[:, pipes[:, 1]] - np.eye(42)[:, pipes[:, 0]]
towns = rng.choice(np.arange(12, 42), 8, replace=False)
demand = np.bincount(towns, rng.uniform(1, 3, 8), 42)

flow = cp.Variable(len(pipes))
cost, balance = lengths @ cp.abs(flow), incidence[1:] @ flow == demand[1:]  # the source is first
path = grasp_cvx.solve_path(cost, flow, sparsities=[30, 17, 15], constraints=[balance])

figure, axes = plt.subplots(1, 3, figsize=(10, 3.8), layout="constrained")
for ax, result in zip(axes, path, strict=True):
    ax.add_collection(LineCollection(junctions[pipes], colors="0.9", linewidths=0.7))
    ax.add_collection(LineCollection(junctions[pipes], linewidths=1.2 * np.abs(result.x) ** 0.5))
    ax.plot(*junctions[towns].T, "o", color="C1", label="town")
    ax.plot(*junctions[0], "ks", label="source")
    ax.set(title=f"{len(result.support)} pipes, cost {result.value:.1f}", aspect="equal")
    ax.axis("off")
figure.legend(handles=ax.lines, loc="outside lower center", ncols=2, frameon=False)
plt.savefig("pipe_network.png")
