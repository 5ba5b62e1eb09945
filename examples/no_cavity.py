"""Calibrate without a cavity, from balanced shots and a known atom number.

python examples/no_cavity.py
"""

from sklearn.pipeline import make_pipeline

from skcal import (
    NeighborPenalizedAngleRegressor,
    PlainCountRegressor,
    SuperpixelBinner,
    predict_angle,
)
from skcal.datasets import make_shots
from skcal.metrics import evaluate

ATOMS, CONTRAST = 390_000, 0.92


def shoot(n_shots, seed, **state):
    return make_shots(n_shots, frame_shape=(48, 64), random_state=seed, **state).X


# Unsqueezed atoms after a π/2 pulse will do. No y is given.
balanced = shoot(300, 0, jz_spread=1)
models = {
    "plain counting": PlainCountRegressor(atom_number=ATOMS),
    "learned map": NeighborPenalizedAngleRegressor(atom_number=ATOMS),
}
states = {"unsqueezed": shoot(500, 1, jz_spread=1), "squeezed": shoot(500, 2)}

print("Simulated shots. With no reference, Δθ includes the atoms' own noise.")
for name, regressor in models.items():
    model = make_pipeline(SuperpixelBinner(4), regressor).fit(balanced)
    for state, frames in states.items():
        print(f"{name}, {state}: {evaluate(model, frames, contrast=CONTRAST)}")

# A known rotation is the check that the map still responds in full.
angles = predict_angle(model, shoot(200, 3, angle=0.025), contrast=CONTRAST)
print(f"The learned map reads a rotation of 25 mrad as {1e3 * angles.mean():.2f} mrad.")
