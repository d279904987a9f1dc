"""Sparsity-constrained optimisation for CVXPY models, by gradient support pursuit."""

from grasp_cvx import datasets, theory
from grasp_cvx._api.path import solve_path
from grasp_cvx._api.register import register as _register_method
from grasp_cvx._api.restricted import Point, RestrictedProblem
from grasp_cvx._api.solve import solve
from grasp_cvx._api.sparsest import sparsest
from grasp_cvx._counts.atoms import count_nonzero, is_nonzero
from grasp_cvx.result import Iteration, Path, Result

__all__ = [
    "Iteration",
    "Path",
    "Point",
    "RestrictedProblem",
    "Result",
    "count_nonzero",
    "datasets",
    "is_nonzero",
    "solve",
    "solve_path",
    "sparsest",
    "theory",
]
__version__ = "0.5.0"

_register_method()
