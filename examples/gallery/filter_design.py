"""Sparse filter design: the fewest taps, so the fewest multiplications, for a low-pass filter."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import grasp_cvx

ORDER, PASS, STOP, RIPPLE = 24, 0.26, 0.4, 0.02  # frequencies as shares of the Nyquist rate


def response(frequencies):
    """A symmetric filter's gain is this matrix times its centre tap and one side's taps."""
    lags = np.arange(ORDER)
    return np.cos(np.pi * np.outer(frequencies, lags)) * np.where(lags, 2, 1)


h = cp.Variable(ORDER)
passband, stopband = response(np.linspace(0, PASS, 35)), response(np.linspace(STOP, 1, 80))
specification = [cp.abs(passband @ h - 1) <= RIPPLE, cp.abs(stopband @ h) <= RIPPLE]
result = grasp_cvx.sparsest(specification)
print(f"{len(result.support)} of {ORDER} distinct taps are needed: {result.support}")

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.stem(result.support, result.x[result.support], basefmt=" ")
left.axhline(0, color="0.7")
left.set(xlabel="lag", ylabel="tap", xlim=(-1, ORDER), title=f"{len(result.support)} distinct taps")
frequencies = np.linspace(0, 1, 600)
right.plot(frequencies, 20 * np.log10(np.abs(response(frequencies) @ result.x)))
right.hlines(20 * np.log10([1 - RIPPLE, RIPPLE]), [0, STOP], [PASS, 1], "C1", label="limits")
right.set(xlabel="frequency", ylabel="gain in dB", ylim=(-70, 5))
right.legend()
plt.savefig("filter_design.png")
