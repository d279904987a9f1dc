"""Approximate fits on several supports at once, for a loss that adds up over rows.

fits     takes a few Newton steps on each support, as one stack of arrays
layout   sorts a restricted problem's rows by kind, and smooths the function of each kind
"""
