"""Verify a backend's answer: its feasibility, its optimality, or that there is no minimum."""
