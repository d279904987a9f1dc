"""The paper's definitions and theorems, on the same CVXPY expressions that `solve` takes.

Here `f` is the objective as a function of the sparse variable alone: any other variable, such as
an intercept, takes its best value at each point. For `Maximize(g)`, `f` is `-g`.
"""

from grasp_cvx.theory._bounds import error_bound, logistic_sample_size, logistic_srh_bound
from grasp_cvx.theory._constants import (
    SRH_THRESHOLD,
    SRL_THRESHOLD,
    Stability,
    srh_constant,
    srl_constant,
)
from grasp_cvx.theory._function import bregman_divergence, restricted_subgradient

__all__ = [
    "SRH_THRESHOLD",
    "SRL_THRESHOLD",
    "Stability",
    "bregman_divergence",
    "error_bound",
    "logistic_sample_size",
    "logistic_srh_bound",
    "restricted_subgradient",
    "srh_constant",
    "srl_constant",
]
