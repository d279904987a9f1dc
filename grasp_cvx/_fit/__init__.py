"""Minimise on one support: two backends, one check, and the derivatives at the result."""
