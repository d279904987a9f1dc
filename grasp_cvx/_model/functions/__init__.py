"""The convex functions that a model is made of. `base.py` has their interface."""
