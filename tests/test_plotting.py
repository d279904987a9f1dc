"""Plots, notebook tables, and the optional packages behind them."""

import subprocess
import sys

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import planted

from grasp_cvx import plotting, solve, solve_path

A, b = planted(p=12)
LOSS = cp.sum_squares(A @ cp.Variable(12) - b)
NAMES = [rf"_$\nonsense{j}$" for j in range(12)]


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close("all")


def test_convergence(ax):
    result = solve(LOSS, sparsity=3, variant="forward")
    assert plotting.plot_convergence(result, ax, label="forward") is ax
    assert ax.lines[0].get_ydata().tolist() == [record.value for record in result.history]
    assert plotting.plot_convergence(result) is not ax


def test_supports(ax):
    result = solve(LOSS, sparsity=3, variant="standard")
    plotting.plot_supports(result, ax, names=NAMES)
    for drawn, field in zip(ax.collections, ("merged", "candidates", "support"), strict=True):
        assert len(drawn.get_offsets()) == sum(len(getattr(r, field)) for r in result.history)
    rows = ax.collections[2].get_offsets()[-3:, 1].astype(int)
    assert [ax.get_yticklabels()[row].get_text()[12:-2] for row in rows] == ["2", "7", "11"]


def test_path(ax):
    path = solve_path(LOSS, sparsities=[3, 1, 2])
    plotting.plot_path_coefficients(path, ax, names=NAMES)
    assert [line.get_ydata()[-1] for line in ax.lines] == path[0].x[[2, 7, 11]].tolist()
    assert len(ax.get_legend().get_texts()) == 3
    line = plotting.plot_path_loss(path).lines[0]
    assert line.get_xydata().tolist() == [[s, path[s % 3].value] for s in (1, 2, 3)]
    with pytest.raises(TypeError, match="takes a Path"):
        plotting.plot_path_loss(path[0])
    with pytest.raises(ValueError, match="names has 2"):
        plotting.plot_path_coefficients(path, names=["a", "b"])


def test_results_without_a_point_show_too_with_names_escaped(ax):
    w = cp.Variable(3, name="<script>")
    with pytest.warns(UserWarning, match="No feasible"):
        path = solve_path(cp.norm(w), sparsities=[0], constraints=[cp.sum(w) == 1])
    assert "&lt;script&gt;" in path[0]._repr_html_()
    assert "<script>" not in path[0]._repr_html_()
    assert path._repr_html_().count("<tr>") == 2
    assert not plotting.plot_path_coefficients(path, ax).lines


def test_a_long_support_has_a_short_repr():
    result = solve(cp.sum_squares(cp.Variable(500) - np.ones(500)), sparsity=500)
    assert "500 in all" in repr(result)
    assert len(repr(result)) < 150


def test_the_extras_are_optional_and_named():
    script = """
import sys
sys.modules["sklearn"] = sys.modules["matplotlib"] = None
import grasp_cvx, grasp_cvx.theory, grasp_cvx.datasets
for module in ("estimators", "plotting"):
    try:
        __import__("grasp_cvx." + module)
    except ImportError as error:
        print(error)
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "grasp_cvx[sklearn]" in printed
    assert "grasp_cvx[plot]" in printed
