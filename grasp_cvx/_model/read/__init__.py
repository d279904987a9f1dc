"""Read a CVXPY tree once, into convex functions of affine maps."""
