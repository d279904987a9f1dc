"""Sparsity-constrained optimisation for CVXPY models, by gradient support pursuit."""

from importlib.metadata import version as _version

from grasp_cvx import datasets, theory
from grasp_cvx._path import solve_path
from grasp_cvx._register import register as _register_method
from grasp_cvx._solve import solve
from grasp_cvx._sparsest import sparsest
from grasp_cvx.result import Iteration, Path, Result

__all__ = ["Iteration", "Path", "Result", "datasets", "solve", "solve_path", "sparsest", "theory"]
__version__ = _version("grasp_cvx")

_register_method()
