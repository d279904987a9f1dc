"""Presolve: exact reductions, which bring equivalent formulations to one form.

Each takes a `Draft`. It returns a smaller one and its inverse, which restores the removed variables
and multipliers in a `Solution`; or None, if it has nothing to do. `model.REDUCTIONS` has the order.
"""
