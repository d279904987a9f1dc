"""Estimate the sizes of variables and rows, so that nothing depends on the units of the data."""
