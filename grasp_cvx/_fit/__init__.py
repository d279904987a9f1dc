"""Solve the problem on one support, verify the answer, and differentiate there.

fitter        what the search calls
outcomes      from a `restriction` of the model to a `Fit` with a named outcome; `domain`
              prepares functions such as `log`
backends      tries `newton` (built in) and `conic` (through CVXPY) in order
stack         approximate fits on several supports at once
heavy_rows    solves again with a heavy penalty as a constraint
verify        decides what is feasible, minimal or unbounded; no backend does
derivatives   the subgradient and a quadratic model at a fit
relaxed       the problems on many columns that the search and the proof use
polish        last touches to the returned point; `separation` asks if its loss keeps falling
linalg        the linear algebra that these share
work          counts and forecasts what all of it costs; `footprint` forecasts the memory
"""
