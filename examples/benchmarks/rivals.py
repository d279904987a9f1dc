"""The other tools, each as a function from a loss, its data and a sparsity to a point.

Each is imported when it is first used, so that a benchmark needs only its own rivals.
"""

import warnings

import cvxpy as cp
import numpy as np
from models import RIDGE

BOX = 5.0  # the bound on the coefficients that a mixed-integer model needs


def with_abess(loss, A, y, sparsity):
    import abess

    kind = abess.LinearRegression if loss == "squared" else abess.LogisticRegression
    model = kind(support_size=[sparsity]).fit(A, y if loss == "squared" else 1 * (y > 0))
    return model.coef_, float(model.intercept_)


def with_omp(loss, A, y, sparsity):
    from sklearn.linear_model import OrthogonalMatchingPursuit

    model = OrthogonalMatchingPursuit(n_nonzero_coefs=sparsity).fit(A, y)
    return model.coef_, float(model.intercept_)


def with_l0learn(loss, A, y, sparsity):
    """L0Learn has a penalty, not a limit: take the largest allowed support on its path."""
    import fastsparsegams

    kind = "SquaredError" if loss == "squared" else "Logistic"
    settings = {"algorithm": "CDPSI", "max_support_size": sparsity, "scale_down_factor": 0.95}
    path = fastsparsegams.fit(A, 1.0 * y, loss=kind, penalty="L0", num_lambda=200, **settings)
    points = path.coeffs[0].toarray().T
    sizes = np.count_nonzero(points, axis=1)
    best = np.argmax(np.where(sizes <= sparsity, sizes, -1))
    return points[best], float(path.intercepts[0][best])


def with_skscope(loss, A, y, sparsity):
    import jax
    import jax.numpy as jnp
    import skscope

    A, y, p = jnp.asarray(A), jnp.asarray(y), A.shape[1]

    def objective(parameters):
        x = parameters[:p]
        u = A @ x + parameters[p]
        if loss == "squared":
            return jnp.mean((u - y) ** 2)
        if loss == "l1":
            return jnp.mean(jnp.abs(u - y))
        if loss == "logistic":
            return jnp.mean(jax.nn.softplus(-y * u))
        return jnp.mean(jnp.maximum(1 - y * u, 0)) + RIDGE * x @ x

    # The intercept is the last parameter. skscope counts it against the sparsity.
    solver = skscope.ScopeSolver(p + 1, sparsity + 1, preselect=[p])
    parameters = np.asarray(solver.solve(objective, jit=True), float)
    return parameters[:p], parameters[p]


def solve_mixed_integer(objective, constraints, solver, seconds, gap=1e-4):
    """Whether the solver proved its point, which the variables then hold, if it found one."""
    options = {
        "HIGHS": {"time_limit": seconds, "mip_rel_gap": gap},
        "SCIP": {"scip_params": {"limits/time": seconds, "limits/gap": gap}},
    }
    problem = cp.Problem(cp.Minimize(objective), constraints)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # its word for a timeout
        try:
            problem.solve(solver=solver, **options[solver])
        except cp.SolverError:  # time ran out before any point was found
            return False
    if solver == "SCIP":
        return problem.solver_stats.extra_stats["scip_status"] in ("optimal", "gaplimit")
    return problem.status == cp.OPTIMAL


def with_mixed_integer(loss, A, y, sparsity, seconds, ridge=0.0, gap=1e-4):
    """The support of HiGHS (l1 loss) or SCIP (squared), and whether it was proven."""
    n, p = A.shape
    x, intercept, chosen = cp.Variable(p), cp.Variable(), cp.Variable(p, boolean=True)
    # With `A @ x` inside the atom, CVXPY 1.9 can derive wrong bounds from 0 * inf for these
    # solvers, and call a wrong point optimal. A variable for the residual avoids that.
    residual = cp.Variable(n)
    rules = [residual == A @ x + intercept - y, cp.sum(chosen) <= sparsity]
    rules += [x <= BOX * chosen, -x <= BOX * chosen]
    if loss == "l1":
        proven = solve_mixed_integer(cp.norm1(residual), rules, "HIGHS", seconds, gap)
    else:  # the same minimiser as its square, in cone form, which halves a relative gap
        length = cp.norm(cp.hstack([residual, (n * ridge) ** 0.5 * x]) if ridge else residual)
        proven = solve_mixed_integer(length, rules, "SCIP", seconds, gap / 2)
    return np.flatnonzero(() if chosen.value is None else chosen.value > 0.5), proven
