"""A regression in which an interaction may enter only with both of its main effects."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import grasp_cvx  # noqa: F401

rng = np.random.default_rng(0)
features = rng.standard_normal((80, 8))
first, second = np.triu_indices(8, 1)
pairs = features[:, first] * features[:, second]
y = 2 * features[:, 0] + features[:, 3] * (1.5 * features[:, 0] - features[:, 5])
y += 0.7 * features[:, 1] * features[:, 6] + 0.5 * rng.standard_normal(80)

main, interaction = cp.Variable(8), cp.Variable(len(first))
has_main, has_pair = cp.Variable(8, boolean=True), cp.Variable(len(first), boolean=True)
error = cp.Minimize(cp.sum_squares(features @ main + pairs @ interaction - y))
rules = [cp.abs(main) <= 10 * has_main, cp.abs(interaction) <= 10 * has_pair]
rules += [cp.sum(has_main) + cp.sum(has_pair) <= 5]
hierarchy = [has_pair <= has_main[first], has_pair <= has_main[second]]

tables = {}
for title, constraints in ("any five terms", rules), ("with a hierarchy", rules + hierarchy):
    cp.Problem(error, constraints).solve(method="grasp")
    tables[title] = table = np.diag(main.value)
    table[first, second] = interaction.value

_, axes = plt.subplots(1, 2, figsize=(8, 3.7), layout="constrained")
for ax, (title, table) in zip(axes, tables.items(), strict=True):
    image = ax.imshow(table, cmap="RdBu_r", vmin=-2, vmax=2)
    for i, j in zip(*table.nonzero(), strict=True):
        ax.add_patch(plt.Rectangle((j - 0.5, i - 0.5), 1, 1, fill=False))
    ax.set(title=title, xlabel="feature", ylabel="feature")
plt.colorbar(image, ax=axes, label="coefficient; main effects on the diagonal")
plt.savefig("hierarchy.png")
