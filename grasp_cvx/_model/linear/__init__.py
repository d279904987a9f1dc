"""Affine maps and matrices, in forms that keep the structure of the data."""
