"""Choose supports. Nothing here knows of CVXPY: a search sees only `protocol.Backend`."""
