"""Read the counts and booleans of a CVXPY problem, as a convex model and rules on its support.

An *indicator* is one entry of a boolean variable, or of an `is_nonzero`. A *literal* is an
indicator `z`, or its negation `1 - z`. A literal may switch a group of *entries*, which are scalar
affine expressions: they are zero where it is. Each row that holds indicators becomes one of these:

    a row of indicators alone          a limit on the support
    a link, as `abs(x) <= M * z`       a group, with its bounds and minimum sizes
    `g(x) <= M * z`, for any other g   `g(x) <= slack`, and the slack is in the group of `z`
    anything else                      itself, with a column in each literal's group, held at 1

    atoms         `is_nonzero` and `count_nonzero`
    lowering      the way in: runs the steps below, and gives the booleans their values
    booleans      rewrites `~z`, `z & y` and variables that are boolean in part
    columns       reads expressions as matrices, and tells which entries are the same
    perspectives  reads `sum_squares(u) <= a * z` as a link
    products      eliminates a variable that stands for `k * z`
    rows          the rows of the constraints that hold indicators, as one table
    switches      which entries each literal switches; `plain_bounds` and `exclusive` help
    literals      which literal stands for each indicator, and which need a column
    convex        writes what is left as a convex model
    grouping      the groups of the literals and of the keywords, and the rules over them
    layout        lays the entries out as one sparse expression
    selections    the rules over that expression, or over `solve`'s variable
    tiny_entries  checks that each `is_nonzero` can be read as a boolean
    kept          keeps the lowering for the next solve of the same problem
    relaxed       the problem with its booleans in [0, 1], for proofs
"""
