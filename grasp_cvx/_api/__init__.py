"""The entry points: `solve`, `path`, `sparsest`, `restricted`, and CVXPY's method in `register`.

arguments, rule_keywords  check the arguments
begin, job                read the model, and connect it to a search, which `history` watches
verdict                   decides what the result claims, after a check in the `user_problem`
report                    writes the result; `no_point` and `conflict` explain the lack of a point
"""
