"""The synthetic data of the GraSP paper's experiments, with a logistic or a linear response."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from grasp_cvx._api.arguments import count, nonnegative
from grasp_cvx._arrays import Floats

__all__ = ["Dataset", "make_linear", "make_logistic"]


@dataclass(frozen=True, eq=False)
class Dataset:
    """Samples, and the parameter that generated them.

    Attributes
    ----------
    A : ndarray of shape (n, p)
        The features: standard normal, with correlation `rho ** abs(i - j)` between columns.
    y : ndarray of shape (n,)
        The response.
    x : ndarray of shape (p,)
        The true parameter: standard normal on a random support, zero elsewhere.
    intercept : float
        The true intercept, standard normal.
    """

    A: Floats
    y: Floats
    x: Floats
    intercept: float


def make_logistic(n: int, p: int, sparsity: int, *, rho: float = 0.0, seed: int = 0) -> Dataset:
    """Labels 0 and 1, with `Pr(y = 1) = 1 / (1 + exp(-(A @ x + intercept)))`.

    Parameters
    ----------
    n, p : int
        Rows and columns.
    sparsity : int
        The number of nonzeros in the true parameter.
    rho : float
        The correlation of neighbouring columns, from -1 to 1.
    seed : int
        The same seed gives the same data, and the same parameter whatever `n` and `rho` are.
    """
    A, x, intercept, rng = _draw(n, p, sparsity, rho, seed)
    return Dataset(A, (rng.random(len(A)) < expit(A @ x + intercept)).astype(float), x, intercept)


def make_linear(
    n: int, p: int, sparsity: int, *, rho: float = 0.0, noise: float = 1.0, seed: int = 0
) -> Dataset:
    """`y = A @ x + intercept`, plus normal noise with standard deviation `noise`.

    The other arguments are those of `make_logistic`.
    """
    noise = nonnegative("noise", noise)
    A, x, intercept, rng = _draw(n, p, sparsity, rho, seed)
    return Dataset(A, A @ x + intercept + noise * rng.standard_normal(len(A)), x, intercept)


def _draw(
    n: int, p: int, sparsity: int, rho: float, seed: int
) -> tuple[Floats, Floats, float, np.random.Generator]:
    n, p, sparsity = count("n", n, least=1), count("p", p, least=1), count("sparsity", sparsity)
    if sparsity > p:
        raise ValueError(f"sparsity is {sparsity}, but there are only p={p} columns. Lower it.")
    if not -1 <= rho <= 1:
        raise ValueError(f"rho is a correlation, so between -1 and 1, not {rho!r}.")
    rng = np.random.default_rng(seed)
    x = np.zeros(p)
    x[rng.choice(p, sparsity, replace=False)] = rng.standard_normal(sparsity)
    intercept = float(rng.standard_normal())
    columns = rng.standard_normal((p, n))
    for j in range(1, p if rho else 0):
        columns[j] = rho * columns[j - 1] + np.sqrt(1 - rho**2) * columns[j]
    return np.ascontiguousarray(columns.T), x, intercept, rng
