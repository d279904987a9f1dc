"""Compressed sensing: rebuild 256 samples of a few complex tones from 40 of them, exactly."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import grasp_cvx

rng = np.random.default_rng(1)
tones = np.fft.ifft(np.eye(256), norm="forward")  # a complex exponential in each column
spectrum = np.zeros(256, complex)
spectrum[rng.choice(30, 6, replace=False)] = rng.normal(size=6) + 1j * rng.normal(size=6)
signal = tones @ spectrum
seen = rng.choice(256, 40, replace=False)

x = cp.Variable(256, complex=True)
result = grasp_cvx.sparsest([tones[seen] @ x == signal[seen]])
rebuilt = tones @ result.x
error = np.abs(rebuilt - signal).max()
print(f"{len(result.support)} tones explain the samples; the largest error is {error:.1e}")

_, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.plot(signal.real, color="0.8", linewidth=5, label="signal")
ax.plot(rebuilt.real, label=f"rebuilt from {len(result.support)} tones")
ax.plot(seen, signal[seen].real, "o", label="the 40 samples")
ax.set(xlabel="time", ylabel="real part")
ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
plt.savefig("compressed_sensing.png")
