"""What the library reads from HiGHS, and what it leaves behind."""

import re
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import highspy
import numpy as np
import pytest
from helpers import enumerated, fitter_for, normal

import grasp_cvx
from grasp_cvx import solve
from grasp_cvx._highs.instance import Refused, loaded
from grasp_cvx._work import Work

BESIDE_THE_USERS_HIGHS = """
import cvxpy as cp, numpy as np, grasp_cvx
rng, x, z = np.random.default_rng(0), cp.Variable(9), cp.Variable(2, integer=True)
loss = cp.norm1(rng.normal(size=(25, 9)) @ x - rng.normal(size=25))
values = []
for solver in (None, "HIGHS", None):
    values.append(grasp_cvx.solve(loss, sparsity=4, gap=1e-6, solver=solver).value)
    assert cp.Problem(cp.Maximize(cp.sum(z)), [z <= 1.5]).solve(solver="HIGHS", threads=3) == 2
assert np.ptp(values) < 1e-5
"""


def test_the_users_highs_keeps_its_own_threads_and_nothing_is_printed():
    done = subprocess.run([sys.executable, "-c", BESIDE_THE_USERS_HIGHS], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    # CVXPY 1.6 starts HiGHS in a way that prints its banner before any option is read.
    banner = rb"Running HiGHS .*\n(Includes third-party .*\n)?"
    allowed = banner if cp.__version__.startswith("1.6") else b""
    assert re.sub(allowed, b"", done.stdout, count=1) == b""


def test_a_refused_option_is_noticed():
    x = cp.Variable(2)
    with pytest.raises(Refused):
        loaded(
            fitter_for(cp.norm1(x - 1), x).relaxations.linear_program, simplex_iteration_limit=-1
        )


def test_no_other_module_calls_highs():
    source = Path(grasp_cvx.__file__).parent
    callers = [
        f for f in source.rglob("*.py") if re.search("highspy|linprog", f.read_text("utf-8"))
    ]
    assert {file.parent.name for file in callers} == {"_highs"}


def test_failed_runs_cost_work_and_change_no_answer(monkeypatch):
    class Failing(highspy.Highs):
        def run(self):
            runs.append(self)
            return highspy.HighsStatus.kError

        def getInfoValue(self, name):
            return highspy.HighsStatus.kWarning, -(10**9)

    runs, charges, add = [], [], Work.add
    monkeypatch.setattr(highspy, "Highs", Failing)
    monkeypatch.setattr(
        Work, "add", lambda work, amount: charges.append(amount) or add(work, amount)
    )
    x = cp.Variable(9)
    loss = cp.norm1(normal(25, 9) @ x - normal(25, seed=1))
    result = solve(loss, sparsity=3, gap=1e-6)
    assert runs
    assert np.min(charges) >= 0
    assert result.value == pytest.approx(enumerated(loss, x, 3), rel=1e-6)
