"""The tabu search over supports.

search         the method: steps, rounds and restarts
tabu_list      which moves are forbidden for now
neighborhood   all moves from one support, ranked; `pairs` adds moves of two columns
pool           the few candidates that moves are usually ranked among
exact          stands in for fits if the loss is quadratic
"""
