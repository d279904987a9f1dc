"""The one door to HiGHS. No other package imports it.

instance        loads a program, and keeps every run on a thread of its own
simplex         a linear program that is solved again and again
branch_and_cut  a mixed-integer run that can be paused
"""
