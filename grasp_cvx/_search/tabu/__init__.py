"""The tabu search over supports. Start at `search.py`."""
