"""What the library assumes of CVXPY beyond its documentation. A failure here explains others."""

import re
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.constraints import Equality, Inequality

from grasp_cvx import _cvxpy
from grasp_cvx._cvxpy import REARRANGEMENTS
from grasp_cvx._fit.conic.solvers import is_installed
from grasp_cvx._model.read import atom_rules
from grasp_cvx._model.read.checks import REFUSED_ATTRIBUTES, check_nodes
from grasp_cvx._model.read.linear_rules import operands_and_operators

x, X = cp.Variable(3), cp.Variable((3, 3))


def test_copy_rebuilds_a_node_with_its_settings_on_arguments_of_another_size():
    u = cp.Variable(2, value=[3.0, -0.5])
    assert cp.huber(x, 2).copy([u]).value == pytest.approx([8, 0.25])
    assert cp.pnorm(x, 3).copy([u]).value == pytest.approx(27.125 ** (1 / 3))


def test_no_other_module_uses_private_parts():
    private = re.compile(r"from cvxpy\.|cp\.(atoms|reductions)\.|save_value|param_prob|_psd_test")
    paths = Path(_cvxpy.__file__).parent.rglob("*.py")
    assert [path.name for path in paths if private.search(path.read_text("utf-8"))] == ["_cvxpy.py"]


def test_atoms_that_hold_a_model_are_rebuilt_with_it():
    v, s = cp.Variable(), cp.Variable(nonneg=True)
    new = [cp.Variable(nonneg=True, value=2.0), cp.Variable(value=3.0)]
    assert _cvxpy.with_args(cp.perspective(cp.square(v), s), new).value == pytest.approx(4.5)
    y, u = cp.Variable(3), cp.Variable(3, value=[1.0, -2, 0])
    support = cp.transforms.suppfunc(y, [cp.abs(y) <= 1])(x)
    assert _cvxpy.with_args(support, [u]).value == pytest.approx(3, abs=1e-5)


def test_a_value_is_stored_unchecked():
    u = cp.Variable(nonneg=True)
    _cvxpy.set_value(u, -1.0)
    assert u.value == -1


def test_a_problem_shows_the_solution_that_it_is_given():
    u = cp.Variable(value=2.0)
    problem = cp.Problem(cp.Minimize(u))
    _cvxpy.set_solution(problem, 2.0, "converged", None)
    assert (problem.value, problem.status, problem.solver_stats) == (2, "converged", None)
    assert problem.solution.primal_vars == {u.id: 2}


def test_a_variables_columns_are_found_in_the_solvers_data():
    u = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.sum(x) + 7 * u), [x >= 0, u >= 0])
    data = problem.get_problem_data("CLARABEL")[0]
    assert data["c"][_cvxpy.first_column(data, u)] == 7


def test_a_copied_constraint_has_its_own_dual():
    original, u = x >= 1, cp.Variable(3)
    cp.Problem(cp.Minimize(cp.sum(u)), [original.copy([original.args[0], u])]).solve()
    assert original.dual_value is None


def test_comparisons_hold_their_sides_with_the_smaller_first():
    assert type(x >= 1) is Inequality
    assert (x >= 1).args[1] is x
    assert type(x == 1) is Equality
    u = cp.Variable(value=5.0)
    assert (u <= 1).expr.value == (u == 1).expr.value == 4


def test_the_multiplier_of_a_link_is_minus_the_slope():
    u = cp.Variable()
    link = u == 2
    cp.Problem(cp.Minimize(cp.square(u)), [link]).solve()
    assert link.dual_value == pytest.approx(-4)


def test_sums_are_flat():
    total = sum(cp.abs(x[i % 3]) for i in range(50))
    assert isinstance(total, AddExpression)
    assert len(total.args) >= 50


def test_shorthands_expand_to_the_atoms_that_have_rules():
    assert isinstance(cp.sum_squares(x), cp.quad_over_lin)
    assert isinstance(cp.pos(x), cp.maximum)
    assert isinstance(cp.norm(x), cp.Pnorm)
    for node in (x**2, cp.sqrt(x), cp.inv_pos(x), cp.log1p(x), cp.norm1(x), cp.log_det(X)):
        assert atom_rules.rule_for(node) is not atom_rules.by_cones


def test_each_rule_belongs_to_one_nonlinear_atom():
    """A sample that CVXPY wrote with other atoms would hand its rule to the outermost of those."""
    assert len(atom_rules.RULES) == 24
    assert not any(issubclass(kind, AffAtom) for kind in atom_rules.RULES)


def test_a_renamed_atom_keeps_its_rule():
    """As if `cp.huber` were a function that returns a `HuberAtom`."""
    code = """
import cvxpy as cp
kind = type(cp.huber(1.0))
kind.__name__ = kind.__qualname__ = "HuberAtom"
cp.huber = lambda *args: kind(*args)
from grasp_cvx._model.read import atom_rules
assert atom_rules.rule_for(cp.huber(cp.Variable())) is atom_rules._huber
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_constant_remembers_that_it_is_semidefinite():
    form = cp.quad_form(x, np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 2]]))
    assert form.args[1]._psd_test is None
    check_nodes([form])
    assert form.args[1]._psd_test
    assert (form.is_convex(), form.is_concave()) == (True, False)


@pytest.mark.parametrize(
    "node",
    [x[1:], x[[0, 2]], X.T, cp.vec(X, order="F"), cp.hstack([x, x]), cp.vstack([x, x]),
     cp.diag(x), cp.diag(X), cp.upper_tri(X), cp.promote(x[0], (2,))],
)  # fmt: skip
def test_rearranging_atoms_have_the_classes_that_we_list(node):
    assert isinstance(node, AffAtom)
    assert isinstance(node, REARRANGEMENTS)
    assert operands_and_operators(node)[0] == node.args


def test_every_attribute_is_honoured_or_refused():
    honoured = {"nonneg", "nonpos", "pos", "neg", "bounds", "symmetric", "PSD", "NSD"}
    honoured |= {"complex", "imag", "hermitian"}
    assert set(x.attributes) == honoured | set(REFUSED_ATTRIBUTES)


@pytest.mark.parametrize("attribute", ["nonneg", "nonpos", "pos", "neg", "PSD", "NSD"])
def test_attributes_show_in_the_domain(attribute):
    assert cp.Variable((2, 2), **{attribute: True}).domain


def test_the_cached_list_of_solvers_is_the_public_one():
    assert all(map(is_installed, cp.installed_solvers()))
    assert not is_installed("NO_SUCH_SOLVER")
