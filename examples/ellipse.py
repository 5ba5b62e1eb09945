"""A gradiometer: two ensembles calibrate the camera, and give their phase difference.

python examples/ellipse.py
"""

import numpy as np
from sklearn.pipeline import make_pipeline

from skcal import NeighborPenalizedEllipseRegressor, SuperpixelBinner
from skcal.datasets import make_shots
from skcal.metrics import evaluate, fit_ellipse

ATOMS = 200_000  # In each ensemble.


def shoot(seed, **state):
    shape = (24, 32)
    return make_shots(
        300, frame_shape=shape, atom_number=ATOMS, random_state=seed, **state
    )


print("Simulated shots. Vibration scrambles the phase that both ensembles share.")

# 1. The ellipse is the only reference that the map needs.
regressor = NeighborPenalizedEllipseRegressor(atom_number=ATOMS)
model = make_pipeline(SuperpixelBinner(2), regressor)
model.fit(shoot(0, differential_phase=0.8).X)

# 2. Another run, whose differential phase is 1.3 rad.
frames = shoot(1, differential_phase=1.3).X
counts = model[0].transform(frames)
sums = np.array([counts[:, regressor.labels_ == k].sum(axis=1) for k in range(4)]).T
plain = sums[:, 1::2] / (sums[:, ::2] + sums[:, 1::2])
for name, shares in ("Plain counting", plain), ("The map", model.predict(frames)):
    print(f"\n{name}\n{fit_ellipse(shares, atom_number=ATOMS)}")

# 3. Held at mid-fringe, the two can be compared below the projection noise.
for squeezing in 6, 0:
    held = shoot(2, differential_phase=0, phase=np.pi / 2, squeezing=squeezing)
    print(f"\nAtoms squeezed by {squeezing} dB\n{evaluate(model, held.X)}")
