"""The constants of the paper's two conditions: Stable Restricted Hessian and Linearization."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import comb, inf, sqrt

import cvxpy as cp
import numpy as np

from grasp_cvx._api.arguments import count, positive
from grasp_cvx._api.job import guarded
from grasp_cvx._arrays import Floats, Indices
from grasp_cvx.theory._eigenvalues import bad_direction, extremes, worst_pair
from grasp_cvx.theory._function import Evaluator, Objective

SRH_THRESHOLD = (1 + sqrt(3)) / 2
"""Theorem 1 needs the SRH constant `mu` of order `4 s` to be at most this."""
SRL_THRESHOLD = (3 + sqrt(3)) / 4
"""Theorem 2 needs the SRL constant `mu` of order `4 s` to be at most this."""

MOST_SUPPORTS = 250_000  # to enumerate
POOL = 1_000  # columns searched at each sampled point


@dataclass(frozen=True)
class Stability:
    """How evenly a function curves along `k`-sparse directions.

    Attributes
    ----------
    k : int
        The order.
    upper, lower : float
        The greatest and least curvature found at any point: the paper's `A_k` and `B_k` for SRH,
        `alpha_k` and `beta_k` for SRL.
    mu : float
        The greatest ratio of the two found at one point.
    kind : str
        `"exact"`: by enumeration. `"lower_bound"`: by sampling, so the true `mu` and `upper` may be
        greater and the true `lower` less. `"unbounded"`: the function has kinks, so no `mu` holds.
    threshold : float
        The greatest `mu` that the matching theorem allows, for `k = 4 s`.
    """

    k: int
    upper: float
    lower: float
    mu: float
    kind: str
    threshold: float

    @property
    def meets_condition(self) -> bool | None:
        """Whether `mu` is within the threshold; None if sampling leaves that open."""
        if self.mu > self.threshold:
            return False
        return True if self.kind == "exact" else None


def srh_constant(
    objective: Objective,
    variable: cp.Variable | None = None,
    *,
    k: int,
    samples: int = 30,
    radius: float = 1.0,
    seed: int = 0,
) -> Stability:
    """The Stable Restricted Hessian constants `A_k`, `B_k` and `mu_k`.

    They bound `d @ H(x) @ d` over unit vectors `d` that have, together with `x`, at most `k`
    nonzeros. A quadratic with at most 250,000 supports is enumerated. Otherwise points are drawn,
    zero first, and at each a greedy search looks for the worst supports.

    Parameters
    ----------
    objective, variable
        As for `grasp_cvx.solve`. Their values are not changed.
    k : int
        The order. The theorems need `4 * sparsity`.
    samples : int
        How many points to draw.
    radius : float
        The typical length of those points.
    seed : int
        Seeds the draws.
    """
    with guarded():
        f = Evaluator(objective, variable)
        if not (f.model.is_smooth or f.model.is_piecewise_linear):
            raise ValueError("grasp_cvx knows no Hessian for this objective. Use srl_constant.")
        return _stability(f, k, samples, radius, seed, linearisation=False)


def srl_constant(
    objective: Objective,
    variable: cp.Variable | None = None,
    *,
    k: int,
    samples: int = 30,
    radius: float = 1.0,
    seed: int = 0,
) -> Stability:
    """The Stable Restricted Linearization constants `alpha_k`, `beta_k` and `mu_k`.

    They bound `B(x + d || x) / (d @ d)`, and need no Hessian. For a quadratic they are half of
    `A_k` and `B_k`. The arguments and the method are those of `srh_constant`; steps `d` are
    0.1, 1 and 10 times `radius` long.
    """
    with guarded():
        f = Evaluator(objective, variable)
        return _stability(f, k, samples, radius, seed, linearisation=True)


def _stability(
    f: Evaluator, k: int, samples: int, radius: float, seed: int, linearisation: bool
) -> Stability:
    k, samples = min(count("k", k, least=1), f.size), count("samples", samples, least=1)
    radius, model = positive("radius", radius), f.model
    threshold = SRL_THRESHOLD if linearisation else SRH_THRESHOLD
    by_divergence = linearisation and not (f.is_quadratic or model.is_piecewise_linear)
    enumerable = comb(f.size, k) <= MOST_SUPPORTS and f.size <= 3 * POOL
    if f.is_quadratic and enumerable and np.isfinite((zero := f.at(np.zeros(f.size))).value):
        ranges, kind = [extremes(f.hessian(zero, np.arange(f.size)), k)], "exact"
    else:
        rng = np.random.default_rng(seed)
        ranges, kind = list(_sample(f, k, samples, radius, rng, by_divergence)), "lower_bound"
    if linearisation and not by_divergence:  # a divergence is half the Hessian's curvature
        ranges = [(least / 2, greatest / 2) for least, greatest in ranges]
    if not ranges:
        raise ValueError("No sampled point is in the objective's domain. Try another radius.")
    # Rounding leaves a singular block with a tiny eigenvalue of either sign.
    ranges = [(least if least > 1e-12 * greatest else 0.0, greatest) for least, greatest in ranges]
    lower, upper = min(r[0] for r in ranges), max(r[1] for r in ranges)
    # On a flat piece only the smooth terms curve, and at a kink the curvature is infinite.
    if model.is_piecewise_linear:
        return Stability(k, inf, lower, inf, "unbounded", threshold)
    mu = max(greatest / least if least else inf for least, greatest in ranges)
    return Stability(k, upper, lower, mu, kind, threshold)


def _sample(
    f: Evaluator, k: int, samples: int, radius: float, rng: np.random.Generator, by_divergence: bool
) -> Iterator[tuple[float, float]]:
    """The least and the greatest curvature found at each of some points."""
    for sample in range(samples):
        # A quadratic's Hessian is the same everywhere, and zero leaves the support most free.
        nonzeros = 0 if sample == 0 or f.is_quadratic else rng.integers(1, k + 1)
        pool = np.sort(rng.choice(f.size, min(f.size, max(POOL, k)), replace=False))
        fixed, x = rng.choice(len(pool), nonzeros, replace=False), np.zeros(f.size)
        x[pool[fixed]] = radius * rng.standard_normal(nonzeros) / sqrt(nonzeros or 1)
        x = x.clip(f.model.problem.lower[: f.size], f.model.problem.upper[: f.size])
        fit = f.at(x)
        if not np.isfinite(fit.value) or np.count_nonzero(x) > nonzeros:
            continue
        hessian, curvatures = f.hessian(fit, pool), []
        for sign in (-1, 1):
            first = [int(rng.integers(len(pool)))] if sample % 2 else worst_pair(hessian, sign)
            direction = bad_direction(hessian, k, fixed, first, sign)
            if not by_divergence:
                curvatures.append(float(direction @ hessian @ direction))
                continue
            if not f.model.is_smooth and sign == 1:  # the Hessian is no guide
                direction = _random_direction(len(pool), k, fixed, rng)
            for length in radius * np.array([0.1, -0.1, 1, -1, 10, -10]):
                delta = np.zeros(f.size)
                delta[pool] = length * direction
                curvatures.append(f.divergence(x, fit, delta) / length**2)
        yield float(min(curvatures)), float(max(curvatures))


def _random_direction(size: int, k: int, fixed: Indices, rng: np.random.Generator) -> Floats:
    support = list(dict.fromkeys([*fixed, *rng.permutation(size)]))[:k]
    direction = np.zeros(size)
    direction[support] = rng.standard_normal(k)
    return direction / np.linalg.norm(direction)
