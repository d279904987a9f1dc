"""From a CVXPY model to an immutable `Model`: read it, simplify it, and find its units.

Only `read` relies on the undocumented side of CVXPY's expression trees (`args`, `copy`, the node
classes, the canonicalisers). `tests/test_cvxpy_assumptions.py` pins what it assumes.
"""
