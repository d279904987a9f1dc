"""Compressed sensing: rebuild 256 samples of a few tones from 45 of them, exactly."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.fft import idct

import grasp_cvx

rng = np.random.default_rng(1)
tones = idct(np.eye(256), axis=0, norm="ortho")  # a cosine in each column
spectrum = np.zeros(256)
spectrum[rng.choice(50, 6, replace=False)] = rng.uniform(2, 6, 6)
signal = tones @ spectrum
seen = rng.choice(256, 45, replace=False)

x = cp.Variable(256)
result = grasp_cvx.sparsest([tones[seen] @ x == signal[seen]])
error = np.abs(tones @ result.x - signal).max()
print(f"{len(result.support)} tones explain the samples; the largest error is {error:.1e}")

_, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.plot(signal, color="0.8", linewidth=5, label="signal")
ax.plot(tones @ result.x, label=f"rebuilt from {len(result.support)} tones")
ax.plot(seen, signal[seen], "o", label="the 45 samples")
ax.set(xlabel="time")
ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
plt.savefig("compressed_sensing.png")
