"""Read CVXPY's expression trees once, into convex functions of affine maps. See `source.py`."""
