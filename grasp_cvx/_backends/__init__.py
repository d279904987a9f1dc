"""Solve restricted problems: through CVXPY for any model, by Newton's method for smooth ones."""
