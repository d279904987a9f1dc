"""The methods of the default search. `default` lists them.

grasp             GraSP in scaled columns
fill              adds any single group that has room and gains
tabu              swaps, ranked on a quadratic model
forward           forward selection
unlimited         the optimum with no limit, by column generation
reweighting       reweighted l1, whose steps solve the problem in `l1`
fewer             the search for a point with one nonzero fewer
branch_and_bound  gives the tree in `proof` its turns
mixed_integer     HiGHS, for linear models
prover            the base of the methods that raise the bound
"""
