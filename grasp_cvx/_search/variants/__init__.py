"""The variants other than the default, which `choice` runs.

`grasp` is the paper's Algorithm 1, and `steps` has its cheaper forms of step 4.
"""
