"""The examples run, and show what they claim to."""

import re
import runpy
import sys
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra
from sklearn.linear_model import LogisticRegression

from grasp_cvx.datasets import make_logistic

EXAMPLES = Path(__file__).parent.parent / "examples"


def shortest_paths(v):
    graph = sp.csr_array((v["lengths"], v["pipes"].T.astype(np.int32)), (42, 42))
    return dijkstra(graph, directed=False, indices=0) @ v["demand"]


CLAIMS = {
    "broken_constraints": lambda v: (
        v["misses"][0.1] < v["misses"][0] / 2
        and np.mean(v["doses"][0.1][v["is_organ"]] > v["LIMIT"] + 1e-6) <= 0.1
    ),
    "hierarchy": lambda v: (
        np.argwhere(v["tables"]["with a hierarchy"]).tolist()
        == [[0, 0], [0, 3], [3, 3], [3, 5], [5, 5]]
        and v["tables"]["any five terms"][1, 6] != 0
    ),
    "change_points": lambda v: v["result"].support.tolist() == [39, 69, 119, 164],
    "differential_equation": lambda v: np.allclose(v["result"].x, v["truth"], rtol=0.05, atol=0),
    "compressed_sensing": lambda v: v["error"] < 1e-6 and len(v["result"].support) == 6,
    "custom_loss": lambda v: v["costs"]["the true cost"] < 0.8 * v["costs"]["squared error"],
    "filter_design": lambda v: len(v["result"].support) <= 10,
    "fixed_fees": lambda v: (
        {r.status for r in v["results"].values()} == {"optimal"}
        and np.all(np.diff([len(r.support) for r in v["results"].values()]) < 0)
    ),
    "model_selection": lambda v: v["best"] in (3, 4, 5) and v["data"].x[v["shares"] > 0.8].all(),
    "one_iteration": lambda v: (
        v["b"].value < v["pruned"].value < v["estimate"].value / 3
        and np.abs(v["z"][v["estimate"].support]).max() < 1e-5
    ),
    "phase_transition": lambda v: (
        all(share[0] == 0 for share in v["shares"].values())
        and sum(v["shares"]["GraSP"]) > sum(v["shares"]["forward selection"])
        and v["shares"]["GraSP"][-1] == v["shares"]["least l1 norm"][-1] == 1
    ),
    "multi_task": lambda v: np.array_equal(v["together"] != 0, v["truth"] != 0),
    "pipe_network": lambda v: (
        np.isclose(v["path"][0].value, shortest_paths(v))
        and (v["path"][0].value < v["path"][2].value < 1.3 * v["path"][0].value)
    ),
    "portfolio_cvar": lambda v: (
        v["unlimited"] < v["free"][-1].value < v["path"][-1].value < 1.5 * v["unlimited"]
        and all(
            r.x[r.support].min() >= 0.1 and np.bincount(v["sector"][r.support]).max() <= 2
            for r in v["path"]
        )
    ),
    "precision_matrix": lambda v: np.array_equal(v["result"].x != 0, v["truth"] != 0),
    "robust_regression": lambda v: v["errors"]["l1 loss"] < 0.1 < v["errors"]["squared loss"],
    "sparse_svm": lambda v: v["limited"][3][0] < v["penalised"][3][0] / 2,
    "step_by_step": lambda v: np.array_equal(v["result"].x != 0, v["data"].x != 0),
}


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture
def run_paper_script(monkeypatch):
    """In this process, which saves the seconds that the imports take. Returns its variables."""

    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *arguments])
        return runpy.run_path(str(EXAMPLES / "paper" / script), run_name="__main__")

    monkeypatch.syspath_prepend(EXAMPLES / "paper")
    return run


@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("gallery/*.py")))
def test_gallery(name):
    assert CLAIMS[name](
        runpy.run_path(str(EXAMPLES / "gallery" / f"{name}.py"), run_name="__main__")
    )
    assert plt.imread(f"{name}.png").std() > 0


def test_quickstart(capsys):
    variables = runpy.run_path(str(EXAMPLES / "quickstart.py"))
    printed = capsys.readouterr().out
    assert float(re.search(r"accuracy ([\d.]+)", printed)[1]) > 0.93
    assert "bmi" in printed
    assert variables["error"] < 0.9 * variables["baseline"]


def test_the_papers_figures_resume_from_finished_trials(run_paper_script, capsys):
    small = "synthetic.py", "--p=20", "--sparsity=2", "--points=1", "--jobs=1"
    run_paper_script(*small, "--trials=1")
    assert "| Logit-OMP |" in capsys.readouterr().out
    first = {path: path.stat().st_mtime_ns for path in Path("output").rglob("output.pkl")}
    run_paper_script(*small, "--trials=2")
    second = {path: path.stat().st_mtime_ns for path in Path("output").rglob("output.pkl")}
    assert (len(first), len(second)) == (4, 8)
    assert first.items() <= second.items()
    assert plt.imread("output/paper_error.png").std() > 0


def test_the_lasso_on_a_working_set_is_the_lasso():
    methods = runpy.run_path(str(EXAMPLES / "paper/methods.py"))
    data = make_logistic(150, 80, 6, rho=0.5)
    x, _ = methods["fit_penalised"](data.A, data.y, 0.05, 1.0, (np.zeros(80), 0.0), most=80)
    whole = LogisticRegression(C=1 / 7.5, l1_ratio=1, solver="saga", tol=1e-8, max_iter=10_000)
    np.testing.assert_allclose(x, whole.fit(data.A, data.y).coef_[0], atol=5e-3)
    assert np.count_nonzero(methods["penalised"](data.A, data.y, 4, 0.8)[0]) == 4


def test_the_real_data_script_reads_both_formats(run_paper_script, capsys):
    counts = np.random.default_rng(0).poisson(1, (60, 6)) * [1, 1, 0, 1, 1, 1]
    for name in ("arcene", "dexter"):
        Path(name).mkdir()
        for part, rows in (("train", counts[:40]), ("valid", counts[40:])):
            stem = Path(name, f"{name}_{part}")
            np.savetxt(stem.with_suffix(".labels"), np.where(rows[:, 3] > 0, 1, -1), "%d")
            pairs = ([f"{j + 1}:{v}" for j, v in enumerate(row) if v] for row in rows)
            lines = (" ".join(map(str, row)) for row in (rows if name == "arcene" else pairs))
            stem.with_suffix(".data").write_text("\n".join(lines) + "\n")
    sets = run_paper_script("real_data.py", "--data=.", "--sparsities", "1")["sets"]
    centred, sparse = sets["arcene"][0], sets["dexter"][0]
    assert sp.issparse(sparse)
    np.testing.assert_allclose(centred, sparse.toarray() - sparse.mean(axis=0), atol=1e-12)
    assert capsys.readouterr().out.count("| default | 0.000 (100%) |") == 2


def test_the_benchmarks_mixed_integer_model_agrees_with_the_default(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "benchmarks")
    models, rivals = import_module("models"), import_module("rivals")
    A, y = models.make_data("l1", 30, 10, 5, seed=0)
    support, proven = rivals.with_mixed_integer("l1", A, y, 3, seconds=60)
    assert proven
    assert np.array_equal(support, np.flatnonzero(models.ours("l1", A, y, 3)[0]))
