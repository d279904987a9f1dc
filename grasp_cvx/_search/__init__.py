"""Choose supports. Nothing here knows of CVXPY: a search sees only `protocol.Oracle`.

    run            runs one variant, and then any proof
    grasp          Algorithm 1 of the paper; `steps` and `forward` are the other simple variants
    default        `scaled_grasp` and `baselines`, then `tabu` and `annealing` within a `budget`
    proof          branch and bound, with the bounds in `relaxations`
    state          what all of them share: the best point, and the fits so far in a `cache`
    rules, groups  which supports are allowed; `enumeration` lists them

The methods choose groups by `slopes` or by a `swap_model`, cut a set down by `pruning`, and relax
the limits by `reweighting`. `fill` and `zeros` complete and tidy the best point.

*The paper* is Bahmani, Raj and Boufounos, "Greedy Sparsity-Constrained Optimization", JMLR 2013.

A *group* is a set of columns that enter and leave a support together, by default a single one. A
*fit* is the solution of the convex problem on one support. The groups of a support are its
*members*, and all others are *candidates*. A *start* is a point that a search is given.
"""
