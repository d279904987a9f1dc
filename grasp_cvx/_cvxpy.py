"""All that the library takes from CVXPY beyond its documented interface.

The imports below are private in CVXPY, so other modules take them from here. Those modules may also
read a node's `args` and settings. `tests/model/read/test_cvxpy_assumptions.py` pins all this.
"""

# ruff: noqa: F401
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import cache
from importlib import import_module
from inspect import isabstract
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import Wrap, hermitian_wrap, nonneg_wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.axis_atom import AxisAtom
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints import Equality, Inequality
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.complex2real.complex2real import Complex2Real
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from cvxpy.reductions.matrix_stuffing import extract_mip_idx
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.defines import INSTALLED_SOLVERS, MI_SOLVERS
from cvxpy.transforms.partial_optimize import PartialProblem
from scipy.linalg.lapack import dpotrf

from grasp_cvx._arrays import RIDGE, Mask

MATRIX, VECTOR = cp.Constant(np.eye(2)), cp.Constant(np.ones(2))  # arguments for sample atoms
INNER_PROBLEM = cp.Problem | cp.transforms.indicator  # they cannot be copied onto new arguments


def class_of(sample: cp.Expression) -> type[cp.Expression]:
    """The most general class of this atom that is not abstract, so that its variants match too.

    Releases rename the classes, move them, and hide them behind functions. A table that was keyed
    by their names would lose a rule without a word.
    """
    concrete = sample.__class__
    while not isabstract(concrete.__mro__[1]):
        concrete = concrete.__mro__[1]
    return concrete


POWER = class_of(cp.power(VECTOR, 2))
BROADCAST = class_of(getattr(cp, "broadcast_to", cp.promote)(VECTOR[0], (2,)))  # not in CVXPY 1.6
PERSPECTIVE = class_of(cp.perspective(cp.Variable(), cp.Variable(nonneg=True)))
ROTATED_CONE: Any = getattr(cp, "RSOC", ())  # no constraint is an instance before CVXPY 1.10

# The atoms that only move, repeat or drop entries.
REARRANGEMENTS = (
    BROADCAST,
    class_of(MATRIX[0]),
    class_of(MATRIX[[0]]),
    class_of(MATRIX.T),
    class_of(cp.reshape(MATRIX, 4, order="C")),
    class_of(cp.promote(VECTOR[0], (2,))),
    class_of(cp.hstack([VECTOR, VECTOR])),
    class_of(cp.vstack([VECTOR, VECTOR])),
    class_of(cp.concatenate([VECTOR, VECTOR])),
    class_of(cp.diag(VECTOR)),
    class_of(cp.diag(MATRIX)),
    class_of(cp.upper_tri(MATRIX)),
)


class DiscreteAtom(AxisAtom):
    """The base of `is_nonzero`. It has no gradient, and CVXPY must not drop a vector's axis."""

    _reduce_all_axes_to_none = False

    def _grad(self, values: list[Any]) -> list[None]:
        return [None]


def walk(roots: Iterable[Any]) -> Iterator[Any]:
    """Yield every distinct node under `roots`, parents first, left to right."""
    stack = list(roots)[::-1]
    seen = set()
    while stack:
        node = stack.pop()
        if id(node) not in seen:
            seen.add(id(node))
            yield node
            inner = [node.objective, *node.constraints] if type(node) is cp.Problem else node.args
            stack.extend(reversed(inner))


def with_args(node: Any, args: list[Any]) -> Any:
    """The node on these arguments. If one is new, `copy` rebuilds it with the same settings."""
    if all(new is old for new, old in zip(args, node.args, strict=True)):
        return node
    if isinstance(node, PERSPECTIVE):  # it holds a function of its own
        inputs = {id(old): new for old, new in zip(node.args, args, strict=True)}
        recession = None if node.f_recession is None else node.f_recession.tree_copy(inputs)
        return cp.perspective(node.f.tree_copy(inputs), args[0], recession)
    if isinstance(node, SuppFuncAtom):  # its `copy` forgets the set
        return SuppFuncAtom(args[0], node._parent)
    return node.copy(args)


class Rewriter:
    """Copies trees, with `rule(node)` in place of each node for which that is not None.

    A node that occurs twice is rewritten once. An inner problem is left as it is.
    """

    def __init__(self, rule: Callable[[Any], Any]) -> None:
        self._rule = rule
        self._done: dict[int, tuple[Any, Any]] = {}  # each holds its node, so that no id is reused

    def __call__(self, node: Any) -> Any:
        if id(node) not in self._done:
            new = node if isinstance(node, INNER_PROBLEM) else self._rule(node)
            if new is None:
                new = with_args(node, [self.__call__(arg) for arg in node.args])
            self._done[id(node)] = node, new
        return self._done[id(node)][1]


def identity(variable: cp.Variable) -> Hashable:
    """A key that is equal for copies of one variable, as when a model's parts were pickled apart.

    CVXPY knows a variable by a number, from a counter that starts again in each process. An
    unpickled variable keeps its number, so another variable may have the same one.
    """
    return variable.id, variable.name(), variable.shape


def variables_in(roots: Iterable[Any]) -> list[cp.Variable]:
    """List one copy of each variable under these roots."""
    found = (node for node in walk(roots) if isinstance(node, cp.Variable))
    return list({identity(variable): variable for variable in found}.values())


def declared_booleans(variable: cp.Variable) -> Mask:
    """The entries that CVXPY's solvers take as boolean. Its releases differ on a list of them."""
    mask = np.zeros(variable.size, bool)
    mask[np.ravel(extract_mip_idx([variable])[0])] = True
    return mask.reshape(variable.shape, order="F")


def domains_in(roots: Iterable[Any]) -> list[cp.Constraint]:
    """The domains of the atoms under these roots, without the attributes of their variables."""
    outer = (root for root in roots if not any(isinstance(n, INNER_PROBLEM) for n in walk([root])))
    return [row for node in walk(outer) if isinstance(node, Atom) for row in node._domain()]


def reserve_ids(roots: Iterable[Any]) -> None:
    """Move CVXPY's counter past the number of each variable, parameter and constraint here."""
    nodes = list(walk(roots))
    duals = [dual for node in nodes for dual in getattr(node, "dual_variables", ())]
    highest = max(getattr(node, "id", 0) for node in (*nodes, *duals))
    if ID_COUNTER.count <= highest:
        ID_COUNTER.count = highest + 1


def set_value(leaf: cp.Variable | cp.Parameter, value: Any) -> None:
    """Store a value unchecked. `leaf.value = ...` would refuse a rounding error in an attribute."""
    leaf.save_value(value)


def set_solution(problem: cp.Problem, value: float, status: str, stats: SolverStats | None) -> None:
    """Fill in what `Problem.solve` leaves behind. `Problem.unpack` takes only CVXPY's statuses."""
    primal = {v.id: v.value for v in problem.variables() if v.value is not None}
    dual = {c.id: c.dual_value for c in problem.constraints if c.dual_value is not None}
    problem._value = value
    problem._status = status
    problem._solution = Solution(status, value, primal, dual, {})
    problem._solver_stats = stats
    problem._compilation_time = problem._solve_time = None


def note_if_semidefinite(matrix: cp.Expression) -> None:
    """Fill CVXPY's cache of this fact by a Cholesky. Its own test takes longer than a search."""
    value = matrix.value if getattr(matrix, "_psd_test", False) is None else None
    if not (isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype == float):
        return
    if value.diagonal().min() > 0 and not dpotrf(value + RIDGE * np.diag(value.diagonal()))[1]:
        matrix._psd_test, matrix._nsd_test = True, False


def conic_form(atom: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
    """CVXPY's affine bound on an atom, with its cones. An atom that has none stays as it is."""
    reduction = Dcp2Cone()
    if hasattr(reduction, "solver_context"):  # a support function asks which cones it may use
        context = import_module("cvxpy.utilities.solver_context").SolverInfo
        cones = frozenset({cp.Zero, cp.NonNeg, cp.SOC, cp.PSD, cp.ExpCone})
        reduction.solver_context = context(supported_constraints=cones)
    return reduction.canonicalize_tree(atom, False)


def unrotated(cone: cp.Constraint) -> cp.SOC:
    """`|x|^2 <= 2 t u` with `t, u >= 0`, as `|(t - u, sqrt(2) x)| <= t + u`, a column to a cone."""
    t, u, x = cone.args
    t, u = cp.vec(t, order="C"), cp.vec(u, order="C")
    columns = cp.reshape(x.T if cone.axis else x, (x.size // t.size, t.size), order="C")
    return cp.SOC(t + u, cp.vstack([t - u, np.sqrt(2) * columns]))


def has_column_dual(constraint: cp.Constraint) -> bool:
    """Whether the dual of a second-order cone's one vector is a column, as before CVXPY 1.10."""
    if not isinstance(constraint, cp.SOC) or constraint.args[1].ndim != 1:
        return False
    sample = cp.SOC(VECTOR[0], VECTOR)
    sample.save_dual_value(np.zeros(3))
    return sample.dual_variables[1].value.ndim == 2


def real_problem(objective: Any, constraints: list[cp.Constraint]) -> cp.Problem:
    """Split the complex data of a minimisation. Its variables must be real, and stay the same."""
    return Complex2Real().apply(cp.Problem(cp.Minimize(objective), constraints))[0]


@cache
def cone_approximations() -> dict:
    """CVXPY's table of the cones that it writes with other cones. It has had two homes."""
    try:
        return import_module("cvxpy.reductions.cone2cone.approx").ApproxCone2Cone.CANON_METHODS
    except (ImportError, AttributeError):
        return import_module("cvxpy.reductions.cone2cone.approximations").QuadApprox.CANON_METHODS


def first_column(data: dict[str, Any], variable: cp.Variable) -> int:
    """Where a variable's columns begin, in the solver's matrix from `get_problem_data`."""
    return int(data["param_prob"].var_id_to_col[variable.id])
