"""The built-in backend, which solves Newton systems that are as small as the support.

backend       chooses the method for a problem
active_set    Newton's method, for a smooth objective under linear constraints
interior      a primal-dual interior-point method, for everything else, with its Newton `system`
              and what `composite` rows add to that
form          the problem as both methods see it; `smooth` has its smooth terms
"""
