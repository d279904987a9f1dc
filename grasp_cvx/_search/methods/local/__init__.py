"""The local search: a tabu search over supports, with restarts.

search        the method, which chooses the kind of each walk
restart       where each round begins, and whether the rounds agree
moves         all moves from one support, ranked; `pairs` adds moves of two columns
compound      adds the repairs of the moves that the logic or a knapsack forbids
tabu_list     which moves are forbidden for now
pool          the few candidates that moves are usually ranked among
walk          one round: steps, until they stop gaining. Its kinds differ in how a move is valued:
updated_walk  by rank-one updates of a quadratic model
fitted_walk   by a stack of approximate fits, or by ordinary fits
"""
