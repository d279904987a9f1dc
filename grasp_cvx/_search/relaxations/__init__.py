"""Lower bounds at a node of the branch and bound. `choice.py` picks one of three for a proof.

`room` is always the number of groups that may still join the chosen ones.
"""
