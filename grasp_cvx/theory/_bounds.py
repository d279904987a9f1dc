"""What the paper's theorems and its corollary promise."""

from math import ceil, log, log1p, sqrt

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from grasp_cvx._api.arguments import count, positive
from grasp_cvx._api.job import guarded
from grasp_cvx._arrays import Floats
from grasp_cvx._warnings import warn
from grasp_cvx.theory._constants import Stability
from grasp_cvx.theory._function import Evaluator, Objective


def error_bound(
    objective: Objective,
    variable: cp.Variable | None = None,
    *,
    target: ArrayLike,
    sparsity: int,
    stability: Stability,
    iterations: int,
) -> Floats:
    """The bound of Theorem 1 or 2 on the distance from the iterates of `"standard"` to `target`.

    It is `2**-i * norm(target) + (6 + 2 sqrt(3)) / epsilon * norm(g[I])`, where `g` is the
    subgradient at the target, `I` its `3 * sparsity` largest entries, and `epsilon` is
    `stability.lower`.

    Parameters
    ----------
    objective, variable
        As for `grasp_cvx.solve`.
    target : array_like
        Any point with at most `sparsity` nonzeros: the paper's `x*`.
    sparsity : int
        The sparsity that GraSP runs with.
    stability : Stability
        From `srh_constant` (Theorem 1) or `srl_constant` (Theorem 2), with `k = 4 * sparsity`.
        One that breaks the theorem's condition is an error; a sampled one gets a warning.
    iterations : int
        The last iteration to bound.

    Returns
    -------
    ndarray of shape (iterations + 1,)
        The bound for `i = 0, 1, ...`. Entry `i` goes with `result.history[i - 1]`.
    """
    sparsity, iterations = count("sparsity", sparsity, least=1), count("iterations", iterations)
    with guarded():
        f = Evaluator(objective, variable)
        x, fit = f.inside("target", target)
        gradient = f.subgradient(fit)
    if np.count_nonzero(x) > sparsity:
        raise ValueError(f"target has {np.count_nonzero(x)} nonzeros; it may have {sparsity}.")
    if stability.k < min(4 * sparsity, f.size):
        raise ValueError(f"stability has order {stability.k}. Compute it with k={4 * sparsity}.")
    if stability.meets_condition is False:
        raise ValueError(
            f"The theorem does not apply: mu is {stability.mu:.4g}, and it needs at most "
            f"{stability.threshold:.4g}. A larger ridge term lowers mu for a smooth loss."
        )
    if stability.meets_condition is None:
        warn("stability was sampled, which cannot certify the theorem's condition or this bound.")
    floor = np.linalg.norm(np.sort(np.abs(gradient))[-3 * sparsity :]) / stability.lower
    return np.linalg.norm(x) * 0.5 ** np.arange(iterations + 1) + (6 + 2 * sqrt(3)) * floor


def logistic_srh_bound(*, eta: float, theta_max: float, tau: float) -> float:
    """The corollary's bound on `mu_k` for the mean logistic loss plus `eta / 2 * norm(x)**2`.

    It is `1 + (1 + tau) * theta_max / (4 * eta)`, and holds with high probability once there are
    `logistic_sample_size` samples.

    Parameters
    ----------
    eta : float
        The ridge strength.
    theta_max : float
        The greatest, over sets of `k` features, of the top eigenvalue of their second moments.
    tau : float
        The slack: a greater one loosens this bound and lowers the sample size.
    """
    slack = 1 + positive("tau", tau)
    return 1 + slack * positive("theta_max", theta_max) / (4 * positive("eta", eta))


def logistic_sample_size(
    *, k: int, p: int, R: float, theta_min: float, tau: float, failure_probability: float
) -> int:
    """How many samples make `logistic_srh_bound` hold, but for the given probability.

    Parameters
    ----------
    k, p : int
        The order of the condition, and the number of features.
    R : float
        A bound on the squared norm of any `k` entries of a sample.
    theta_min : float
        The least, over sets of `k` features, of the top eigenvalue of their second moments.
    tau : float
        As in `logistic_srh_bound`.
    failure_probability : float
        Between 0 and 1.
    """
    k, tau = count("k", k, least=1), positive("tau", tau)
    p = count("p", p, least=k)
    if positive("failure_probability", failure_probability) >= 1:
        raise ValueError(f"failure_probability must be below 1, not {failure_probability!r}.")
    events = log(k) + k * (1 + log(p / k)) - log(failure_probability)
    rate = positive("theta_min", theta_min) * ((1 + tau) * log1p(tau) - tau)
    return ceil(positive("R", R) * events / rate)
