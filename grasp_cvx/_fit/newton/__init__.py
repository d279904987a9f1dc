"""The built-in backend: Newton's method with an active set, and an interior-point method."""
