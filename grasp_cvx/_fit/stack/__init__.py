"""Approximate fits on several supports at once, for a loss that adds up over rows.

fits       takes a few Newton steps on each support, as one stack of arrays
layout     lays a restricted problem's rows out for that, sorted by kind
functions  the smoothed function of each kind
"""
