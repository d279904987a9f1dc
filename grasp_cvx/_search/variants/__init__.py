"""The variants other than the default, which `dispatch` runs.

`grasp` is the paper's Algorithm 1, and `steps` has its cheaper forms of step 4.
"""
