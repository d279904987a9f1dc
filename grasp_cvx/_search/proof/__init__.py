"""Branch and bound: the `tree`, and four bounds for its nodes, of which `selection` picks one.

`room` is always the number of groups that may still join the chosen ones.
"""
