"""From camera frames to the squeezing in dB, in plain NumPy.

skcal only simulates the shots here. A test holds the weights and the squeezing to those
of `SuperpixelBinner`, `NeighborPenalizedDifferenceRegressor` and `evaluate`.
"""

import numpy as np

from skcal.datasets import make_shots

ATOMS, CONTRAST = 390_000, 0.92  # Both are known from other measurements.
BLOCK, ALPHA, CUTOFF = 4, 20, 200
run = make_shots(1000, frame_shape=(48, 64), random_state=0)
cavity, shift = run.y.T  # The cavity's Jz in atoms, and its frequency shift f = δ/Δ.
train, test = np.arange(500), np.arange(500, 1000)

# 1. Subtract the background frame, and sum blocks of pixels into superpixels c.
light = run.X[:, 0].astype(float) - run.X[:, 1]
rows, cols = light.shape[1] // BLOCK, light.shape[2] // BLOCK
c = light.reshape(-1, rows, BLOCK, cols, BLOCK).sum(axis=(2, 4)).reshape(len(light), -1)

# 2. ↑ is on the right. With weights β, N = c·β and Jz = β0 + ½ (s c)·β.
s = np.tile(np.where(np.arange(cols) < cols / 2, -1, 1), rows)

# 3. The cost is Σ (Jz − cavity − f N/2)² + λ Σ (β_a − β_b)² = |Aβ + β0 − y|² + λ|Dβ|².
fitted = train[np.abs(cavity[train]) >= CUTOFF]
A, y = (s - shift[fitted, None]) * c[fitted] / 2, cavity[fitted]
cells = np.eye(rows * cols).reshape(rows, cols, -1)
D = np.vstack([np.diff(cells, axis=k).reshape(-1, rows * cols) for k in (0, 1)])
penalty = ALPHA * (np.abs(c[fitted]).sum(axis=1).mean() / 2000) ** 2

# 4. Minimise it. Centring removes β0, and a multiplier holds the mean N at ATOMS.
centred, mean = A - A.mean(axis=0), c[fitted].mean(axis=0)
curvature = centred.T @ centred + penalty * D.T @ D
free, pull = np.linalg.solve(curvature, np.c_[centred.T @ y, mean]).T
beta = free + pull * (ATOMS - mean @ free) / (mean @ pull)
beta0 = np.mean(y - A @ beta)

# 5. On shots that the fit never saw, the noise of the imbalance over its slope is Δθ.
N, jz = c[test] @ beta, beta0 + (s * c[test]) @ beta / 2
error = 2 * (jz - cavity[test]) / N - shift[test]
delta_theta = error.std(ddof=1) / CONTRAST

# 6. Uncorrelated atoms at full contrast would give 1/√N.
squeezing = -20 * np.log10(delta_theta * np.sqrt(N.mean()))
print(f"Δθ = {1e3 * delta_theta:.3f} mrad, squeezing {squeezing:.2f} dB")
