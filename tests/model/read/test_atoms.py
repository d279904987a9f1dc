"""Every atom and constraint class that CVXPY can solve with, against plain CVXPY."""

import inspect
import warnings

import cvxpy as cp
import numpy as np
import pytest
from helpers import normal, on_supports
from packaging.version import Version
from scipy.linalg import logm, sqrtm

from grasp_cvx import solve

BASE = np.array([[2.0, 0.7], [0.7, 1.5]])  # positive, and positive definite
MIX, TARGET = np.array([[1, 0.4], [-0.3, 0.8]]), np.array([[0.5, -0.4], [0.3, 0.6]])


def vec(U):
    return cp.vec(U, order="C")


def sym(U):
    return (U + U.T) / 2


def wrapped(U):
    return cp.symmetric_wrap(sym(U))


def perspective(U):
    v, s = cp.Variable(), cp.Variable(nonneg=True)
    tie = cp.transforms.indicator([v == U[0, 1], s == U[0, 0]])
    return cp.perspective(cp.square(v), s) + tie


ELEMENTWISE = """abs conj deep_flatten entr exp inv_pos log log1p log_normcdf loggamma logistic
    neg pos sqrt square"""
OF_A_MATRIX = """cummax cumsum diag diff log_sum_exp max mean min mixed_norm norm norm1 norm2
    normNuc norm_inf ptp sigma_max squeeze std sum sum_squares trace transpose tv upper_tri var"""
OF_A_VECTOR = "geo_mean harmonic_mean inv_prod"
OF_A_SYMMETRIC = "hermitian_wrap lambda_max lambda_min log_det psd_wrap symmetric_wrap tr_inv"
ATOMS = {
    **{n: lambda U, n=n: getattr(cp, n)(U) for n in (ELEMENTWISE + " " + OF_A_MATRIX).split()},
    **{n: lambda U, n=n: getattr(cp, n)(vec(U)) for n in OF_A_VECTOR.split()},
    **{n: lambda U, n=n: getattr(cp, n)(sym(U)) for n in OF_A_SYMMETRIC.split()},
    **{n: lambda U, n=n: getattr(cp, n)([U, 2 * U]) for n in ("hstack", "vstack", "stack")},
    **{n: lambda U, n=n: getattr(cp, n)(U, U.T[::-1]) for n in ("kl_div", "rel_entr", "maximum")},
    **{n: lambda U, n=n: getattr(cp, n)(MIX, U) for n in ("kron", "matmul", "multiply", "vdot")},
    "block": lambda U: cp.block([[U, MIX], [MIX, -U]]),
    "bmat": lambda U: cp.bmat([[U, MIX], [MIX, -U]]),
    "broadcast_to": lambda U: cp.broadcast_to(U[0], (3, 2)),
    "concatenate": lambda U: cp.concatenate([U, MIX], axis=1),
    "convolve": lambda U: cp.convolve(MIX[0], vec(U)),
    "cvar": lambda U: cp.cvar(vec(U), 0.6),
    "dotsort": lambda U: cp.dotsort(vec(U), [3, 1]),
    "einsum": lambda U: cp.einsum("ij,jk->ki", MIX, U),
    "huber": lambda U: cp.huber(U, 1.2),
    "imag": lambda U: cp.imag((1 + 2j) * U),
    "lambda_sum_largest": lambda U: cp.lambda_sum_largest(sym(U), 1),
    "lambda_sum_smallest": lambda U: cp.lambda_sum_smallest(sym(U), 1),
    "matrix_frac": lambda U: cp.matrix_frac(U[0], sym(U)),
    "minimum": lambda U: cp.minimum(U, 1.6, U.T),
    "moveaxis": lambda U: cp.moveaxis(U, [0], [1]),
    "outer": lambda U: cp.outer(MIX[0], U[1]),
    "partial_trace": lambda U: cp.partial_trace(cp.kron(MIX, U), (2, 2), 0),
    "partial_transpose": lambda U: cp.partial_transpose(cp.kron(MIX, U), (2, 2), 1),
    "permute_dims": lambda U: cp.permute_dims(U, [1, 0]),
    "perspective": perspective,
    "pnorm": lambda U: cp.pnorm(vec(U), 3) - cp.pnorm(vec(U), 0.5) / 9,
    "power": lambda U: cp.power(U, 1.5) + cp.power(U, -2) - cp.power(U, 0.25) + U**4 / 9,
    "promote": lambda U: cp.promote(U[0, 1], (3,)),
    "quad_form": lambda U: cp.quad_form(U[0], BASE),
    "quad_over_lin": lambda U: cp.quad_over_lin(U[0], U[1, 1]),
    "quantum_cond_entr": lambda U: cp.quantum_cond_entr(wrapped(U), (2, 1), 0, (1, 1)),
    "quantum_rel_entr": lambda U: cp.quantum_rel_entr(wrapped(U), wrapped(U[::-1, ::-1]), (1, 1)),
    "real": lambda U: cp.real((1 + 2j) * U),
    "reshape": lambda U: cp.reshape(U, (1, 4), order="F"),
    "scalar_product": lambda U: cp.scalar_product(MIX, U),
    "scalene": lambda U: cp.scalene(U - 1, 2, 3),
    "skew_symmetric_wrap": lambda U: cp.skew_symmetric_wrap(U - U.T),
    "sum_largest": lambda U: cp.sum_largest(U, 2),
    "sum_smallest": lambda U: cp.sum_smallest(U, 1),
    "swapaxes": lambda U: cp.swapaxes(U, 0, 1),
    "vec": vec,
    "vec_to_upper_tri": lambda U: cp.vec_to_upper_tri(vec(U)[:3]),
    "von_neumann_entr": lambda U: cp.von_neumann_entr(wrapped(U)),
    "xexp": lambda U: cp.xexp(cp.pos(U - 1)),
}
NOT_CONVEX = """atan atan2 ceil condition_number cumprod diff_pos dist_ratio eye_minus_inv floor
    gen_lambda_max gmatmul length one_minus_pos pf_eigenvalue prod resolvent sign"""
DEPRECATED = "conv"
# CVXPY solves with an approximation of these, and reports the exact value.
APPROXIMATED = {"quantum_cond_entr", "quantum_rel_entr"}
LISTED = [n for n in dir(cp.atoms) if n[0] != "_" and callable(getattr(cp.atoms, n))]


BROKEN_BEFORE_1_9 = {"quad_over_lin", "quantum_cond_entr", "quantum_rel_entr", "norm1-1"}


@pytest.fixture(autouse=True)
def only_with_a_reference(request):
    case = request.node.name.partition("[")[2].rstrip("]")
    if case in BROKEN_BEFORE_1_9 and Version(cp.__version__) < Version("1.9"):
        pytest.skip("In this version, plain CVXPY fails on this case.")


def along_axes():
    for name in (name for name in LISTED if name in ATOMS and name in OF_A_MATRIX.split()):
        takes = inspect.signature(getattr(cp, name)).parameters
        for axis, keepdims in [(0, False), (1, True)] if "axis" in takes else []:
            settings = {"axis": axis} | ({"keepdims": keepdims} if "keepdims" in takes else {})
            yield pytest.param(name, settings, id=f"{name}-{axis}")


def assert_agrees(objective, X, constraints=(), rel=2e-6, sparsity=2):
    result = solve(objective, X, sparsity=sparsity, constraints=constraints, variant="forward")
    assert len(result.support)
    expected = on_supports(objective, X, [result.support], constraints)[0]
    assert result.value == pytest.approx(expected, rel=rel, abs=rel)


def assert_works_everywhere(atom, rel=2e-6):
    X = cp.Variable((2, 2))
    for U, sparsity in ((X + BASE, 1), (MIX @ X + BASE, 2)):
        node = atom(U)
        convex = node if node.is_convex() else -node
        weights = np.linspace(0.2, 0.5, node.size).reshape(node.shape)
        loss = cp.sum_squares(X - TARGET) + 1
        assert_agrees(loss + cp.sum(cp.multiply(weights, convex)), X, (), rel, sparsity)
        X.value = np.zeros((2, 2))
        cap = 2.0 if atom is perspective else np.reshape(convex.value, node.shape) + 0.05
        assert_agrees(loss, X, [convex <= cap], rel, 1)


def test_no_atom_slips_by():
    functions = {name for name in LISTED if name[0].islower()}  # the rest are their classes
    assert functions <= {*ATOMS, *NOT_CONVEX.split(), DEPRECATED}


@pytest.mark.filterwarnings("ignore:.*is being approximated")
@pytest.mark.parametrize("name", [name for name in LISTED if name in ATOMS])
def test_an_atom(name):
    if name not in APPROXIMATED:
        return assert_works_everywhere(ATOMS[name])
    with warnings.catch_warnings():  # their cones have no strictly feasible multipliers
        warnings.filterwarnings("ignore", ".*(not certified|not be solved accurately)")
        assert_works_everywhere(ATOMS[name], 0.05)


@pytest.mark.parametrize(("name", "settings"), list(along_axes()))
def test_an_atom_along_an_axis(name, settings):
    def atom(U):
        return getattr(cp, name)(U, **settings)

    try:
        X = cp.Variable((2, 2))
        node = cp.sum(atom(X + BASE))
        on_supports(cp.sum_squares(X) + (node if node.is_convex() else -node), X, [[0]])
    except (NotImplementedError, ValueError):
        pytest.skip("This version of CVXPY cannot solve with it either.")
    assert_works_everywhere(atom)


CONSTRAINTS = {
    "Equality": lambda U: U[0, 0] + U[1, 1] == 3.6,
    "ExpCone": lambda U: cp.ExpCone(U[0] - 1.3, U[1], 2 * U[1]),
    "Inequality": lambda U: U[0] + U[1] <= 2.8,
    "NonNeg": lambda U: cp.NonNeg(2.1 - cp.abs(U)),
    "NonPos": lambda U: cp.NonPos(U - 2.1),
    "OpRelEntrConeQuad": lambda U: cp.OpRelEntrConeQuad(sym(U), BASE, BASE / 20, 1, 1),
    "PSD": lambda U: cp.PSD(2.7 * np.eye(2) - U),
    "PowCone3D": lambda U: cp.PowCone3D(U[0, 1], U[1, 0], U[0, 0] - 1.4, 0.3),
    "PowCone3DApprox": lambda U: cp.PowCone3DApprox(U[0, 1], U[1, 0], U[0, 0] - 1.4, 0.25),
    "PowConeND": lambda U: cp.PowConeND(vec(U)[1:], U[0, 0] - 1.1, np.array([0.2, 0.3, 0.5])),
    "RelEntrConeQuad": lambda U: cp.RelEntrConeQuad(U[0], U[1], U[1] + 1.5, 2, 2),
    "RSOC": lambda U: cp.RSOC(3.9 - U[1], U[0] + 0.5, U, axis=1),
    "SOC": lambda U: cp.SOC(3.4 - U[1], U, axis=1),
    "Zero": lambda U: cp.Zero(U[0, 0] + U[1, 1] - 3.6),
}
CLASSES = [n for n, kind in vars(cp.constraints).items() if inspect.isclass(kind)]


def test_no_constraint_class_slips_by():
    abstract_or_internal = {"Cone", "Constraint", "SvecPSD"}
    assert set(CLASSES) <= {*CONSTRAINTS, "FiniteSet", *abstract_or_internal}


@pytest.mark.filterwarnings("ignore:(?s).*(NonPos|declared as symmetric|is being approximated)")
@pytest.mark.parametrize("name", [name for name in CLASSES if name in CONSTRAINTS])
def test_a_constraint_class(name):
    X = cp.Variable((2, 2))
    for U in (X + BASE, MIX @ X + BASE):
        rule = CONSTRAINTS[name](U)
        if name != "OpRelEntrConeQuad":
            assert_agrees(cp.sum_squares(X - TARGET), X, [rule])
            continue
        # CVXPY 1.9 itself finds no solver for this one, so the exact cone is the reference.
        solve(cp.sum_squares(X - TARGET), sparsity=2, constraints=[rule])
        root = sqrtm(sym(U).value)
        entropy = -root @ logm(np.linalg.solve(root, BASE) @ np.linalg.inv(root)) @ root
        assert np.linalg.eigvalsh(BASE / 20 - entropy)[0] == pytest.approx(0, abs=1e-3)


@pytest.mark.skipif("t" not in inspect.signature(cp.huber).parameters, reason="New in CVXPY 1.10.")
def test_a_huber_loss_with_a_scale():
    assert_works_everywhere(lambda U: cp.huber(U[0], 0.8, t=U[1, 1]))


@pytest.mark.parametrize(
    "inside",
    [
        lambda y: cp.norm(y) <= 1,
        lambda y: cp.sum(cp.exp(cp.abs(y))) <= 5,
        lambda y: cp.sigma_max(cp.reshape(y, (2, 2), order="C")) <= 1,
        lambda y: cp.sum(y**4) <= 1,
    ],
)
def test_the_support_function_of_a_set_in_each_cone(inside):
    X, y = cp.Variable((2, 2)), cp.Variable(4)
    term = cp.transforms.suppfunc(y, [inside(y)])(vec(X + BASE))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*is being approximated")
        assert_agrees(cp.sum_squares(X - TARGET) + term / 3, X, rel=1e-4)


@pytest.mark.parametrize("has_cumsum", [False, True])
def test_the_transforms(has_cumsum):
    x, y = cp.Variable(3), cp.Variable(3)
    u = cp.diff(cp.cumsum(cp.hstack([np.zeros(1), x]))) if has_cumsum else x  # equal to x
    loss = cp.sum_squares(x - np.array([2, -3, 0.4]))
    inner = cp.Problem(cp.Minimize(cp.norm1(y)), [y >= u])
    for term, value in [
        (cp.transforms.indicator([u <= 1]) - 0 * cp.sum(cp.log(x + 9)), 1.16),
        (cp.transforms.suppfunc(y, [cp.abs(y) <= 1])(u), 4.66),
        (cp.transforms.partial_optimize.partial_optimize(inner, opt_vars=[y]), 1.91),
    ]:
        assert solve(loss + term, x, sparsity=2).value == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize(
    "attribute", ["symmetric", "PSD", "NSD", "hermitian", "complex", "imag", "nonneg", "nonpos"]
)
def test_an_attribute_of_another_variable(attribute):
    X, Z = cp.Variable((2, 2)), cp.Variable((2, 2), **{attribute: True})
    goal = normal(2, 2) + (1j * normal(2, 2, seed=1) if Z.is_complex() else 0)
    assert_agrees(cp.sum_squares(X - TARGET) + cp.sum_squares(Z - X - goal), X)


@pytest.mark.parametrize(
    "spelling",
    [
        lambda x, c: (x**0) @ c,
        lambda x, c: c @ x**0,
        lambda x, c: cp.sum(x**0 * 2),
        lambda x, c: cp.sum(c / x**0),
        lambda x, c: cp.sum(cp.convolve(c, x**0)),
        lambda x, c: (x**0) @ x,
    ],
)
def test_a_zeroth_power_is_a_vector_of_ones(spelling):
    x, c = cp.Variable(3), np.array([2, -3, 0.4])
    loss = cp.sum_squares(x - c)
    found = solve(loss + spelling(x, c), x, sparsity=3).value
    assert found == pytest.approx(cp.Problem(cp.Minimize(loss + spelling(x, c))).solve("CLARABEL"))
