"""The built-in backend, which solves Newton systems that are as small as the support.

backend       chooses the method for a problem
active_set    Newton's method, for a smooth objective under linear constraints
interior      one step of a primal-dual interior-point method, for everything else, with
              its `start`, its Newton `system`, its `composite` rows and its `stopping` rules
stacked       the problem as both methods see it; `smooth` has its smooth terms
"""
