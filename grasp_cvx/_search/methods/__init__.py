"""The methods of the default search. `default` lists them.

scaled_grasp      GraSP in scaled columns
descent           a few swaps from the last answer, under a warm start
fill              adds any single group that has room and gains
local             the local search: swaps, ranked on a quadratic model
stand_in          the same on a smooth stand-in for an objective with kinks
forward           forward selection
unlimited         the optimum with no limit, by column generation
reweighting       reweighted l1, whose steps solve the problem in `l1`
fewer             the search for a point with one nonzero fewer
branch_and_bound  gives the tree in `proof` its turns
mixed_integer     HiGHS, for linear models
shares            how the work is divided among them all
prover            the base of the methods that raise the bound
"""
