"""From the multipliers of a fit to a subgradient and a quadratic model in all columns."""
