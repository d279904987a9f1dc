"""Reductions that make spelling irrelevant. Each returns a smaller draft and the way back."""
