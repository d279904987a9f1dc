"""From a CVXPY model to an immutable `Model` in standard form.

    read        CVXPY's expression trees  ->  a `Draft`
    simplify    exact reductions of the draft, each with its inverse
    form        the standard form: `Draft`, and the `Problem` that it is assembled into
    scale       the size of each column and row of that problem

All four use `functions` (the convex functions `f`) and `linear` (the maps `M z + c`).
"""
