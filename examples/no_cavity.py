"""From frames to a squeezing figure with no cavity: fringe, projection noise, result.

python examples/no_cavity.py
"""

import numpy as np
from sklearn.pipeline import make_pipeline

from skcal import NeighborPenalizedFringeRegressor, SuperpixelBinner, predict_angle
from skcal.datasets import make_shots
from skcal.metrics import evaluate, projection_noise

# The simulator's atoms differ in brightness by 32%, and give 65 photons each.
DETECTION_NOISE = 0.32**2 + 1 / 65


def shoot(n_shots, seed, **state):
    return make_shots(n_shots, frame_shape=(24, 32), random_state=seed, **state).X


print("Simulated shots. With no reference, Δθ includes the atoms' own noise.")

# 1. A scan of the phase gives the map and the contrast, in camera counts.
phase = np.linspace(0, 2 * np.pi, 300)
model = make_pipeline(SuperpixelBinner(2), NeighborPenalizedFringeRegressor())
fringe = model.fit(shoot(300, 0, phase=phase), phase)[-1]
print(f"Contrast {fringe.contrast_:.4f} ± {fringe.contrast_error_:.4f}")

# 2. Unsqueezed shots at several atom numbers turn the counts into atoms.
steps = np.resize(np.geomspace(5e3, 4e5, 5), 2000)
unsqueezed = shoot(2000, 1, atom_number=steps, jz_spread=1)
noise = projection_noise(model, unsqueezed, detection_noise=DETECTION_NOISE)
print(noise)

# 3. The measurement, of 300,000 atoms, and its control.
for state, jz_spread in ("Squeezed", 0.553), ("Unsqueezed", 1):
    frames = shoot(300, 2, atom_number=300_000, jz_spread=jz_spread)
    print(f"{state}: {evaluate(model, frames, **noise.for_run(model, frames))}")

# A known rotation is the check that the map responds in full.
before, after = (predict_angle(model, shoot(100, 3, angle=a)) for a in (0, 0.025))
print(
    f"The map reads a rotation of 25 mrad as {1e3 * np.mean(after - before):.2f} mrad."
)
