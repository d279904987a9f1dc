"""The tabu search over supports.

search         the method: steps, rounds and restarts
tabu_list      which moves are forbidden for now
neighborhood   all moves from one support, ranked; `pairs` adds moves of two columns
pool           the few candidates that moves are usually ranked among
walk           many steps on one quadratic model, with no fits
walks          the method that takes such walks, and fits only their best supports
growth         one walk through all the sparsities of a path
"""
