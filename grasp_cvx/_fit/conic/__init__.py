"""The general backend: a restricted problem goes through CVXPY to one of its solvers."""
