"""Choose supports. Nothing here knows of CVXPY: a search sees only `oracle.Oracle`.

    run            runs one search, and then any proof
    path           runs the searches for many sparsities
    loop           divides the work among the `methods`, each a `method.Method`, within a `budget`
    variants       Algorithm 1 of the paper and its variants, which run by themselves
    proof          the tree of branch and bound, and the bounds for its nodes
    state          what all of them share: the incumbent, the bound, and the fits in a `cache`
    rules, groups  which supports are allowed; `logic` has implications and covers, and `repair`
                   makes a support meet them

The methods choose groups by `slopes` or by a `swap_model`, and cut a set down by `pruning`. `zeros`
tidies the point that is returned.

*The paper* is Bahmani, Raj and Boufounos, "Greedy Sparsity-Constrained Optimization", JMLR 2013.

A *group* is a set of columns that enter and leave a support together, by default a single one. A
*choice* is a group, with a sign if it has a minimum size, and a support is a set of choices. Its
groups are its *members*, and all others are *candidates*. A group may have a *fixed cost*.

A *fit* is the solution of the convex problem on one support, and a *stack* is several approximate
fits in one array. The *incumbent* is the best point so far, and a *gain* is a better one. A *start*
is a point that a search is given. *Work* is a count of operations that replaces the clock.
"""
