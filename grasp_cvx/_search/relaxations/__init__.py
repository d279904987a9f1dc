"""Lower bounds on all supports that have some choices, and the rest from some open groups."""
