"""HiGHS's mixed-integer solver, as three methods for models with linear constraints.

whole_model     the method that runs it on the whole model, and may use its bound
neighborhoods   the method that runs it on a few groups around the incumbent
free_groups     the ways to draw those groups
contradiction   the method that asks it whether any support is feasible
linear_model    what the three share
big_m           the mixed-integer form that they give it
implied_bounds  the bounds on the entries, which that form needs
solver          one run of HiGHS, which pauses between the loop's steps
"""
