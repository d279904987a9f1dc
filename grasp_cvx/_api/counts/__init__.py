"""Read the counts that a CVXPY problem holds, as a convex model and rules on its support.

An *indicator* is one entry of an `is_nonzero`, or of a boolean variable. It stands for a group of
*entries*, which are scalar affine expressions. Each row of a constraint that holds indicators is
either a *count*, of indicators alone, or a *link* between one indicator and some entries.

    atoms         `is_nonzero` and `count_nonzero`
    lowering      the way in: runs the steps below, and gives the booleans their values
    columns       reads expressions as matrices, and tells which entries are the same
    rows          sorts the rows of the constraints into counts and links
    switches      works out what the links say of each indicator's entries; `signs` helps
    lower_counts  the counts that ask for at least so many
    keywords      the rules that `solve`'s arguments add
    layout        lays the entries out as one sparse expression, with its `Selections`
    refusals      the error for each form that is not taken
"""
