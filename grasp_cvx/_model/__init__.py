"""Read a CVXPY model once, into a small outer problem fed by affine maps.

Only this package relies on the undocumented side of CVXPY's expression trees (`args`, `copy`,
the node classes). `tests/test_cvxpy_assumptions.py` pins what it assumes.
"""
