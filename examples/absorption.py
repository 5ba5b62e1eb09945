"""Calibrate absorption images without measuring the saturation intensity.

python examples/absorption.py
"""

from sklearn.pipeline import make_pipeline

from skcal import (
    BackgroundPredictor,
    NeighborPenalizedAngleRegressor,
    OpticalDensity,
    PlainCountRegressor,
    SuperpixelBinner,
)
from skcal.datasets import make_absorption_shots
from skcal.metrics import evaluate

# Each shot is an atoms, a probe and a dark frame.
run = make_absorption_shots(900, random_state=0)
X, y, new_X, new_y = run.X[:400], run.y[:400], run.X[400:], run.y[400:]

methods = {
    "plain Beer-Lambert": (
        OpticalDensity(atom_mask=run.atom_mask),
        PlainCountRegressor(atom_number=390_000),
    ),
    "learned": (
        OpticalDensity("auto", atom_mask=run.atom_mask),
        NeighborPenalizedAngleRegressor(),
    ),
    "learned, probe predicted": (
        OpticalDensity("auto", probe=BackgroundPredictor(run.atom_mask)),
        NeighborPenalizedAngleRegressor(),
    ),
}

print(f"Simulated shots. The true I_sat is {run.i_sat:,.0f} counts.")
print(f"The true parameters give Δθ = {1e3 * run.floor:.3f} mrad from the same frames.")
for name, (density, regressor) in methods.items():
    model = make_pipeline(density, SuperpixelBinner(4), regressor).fit(X, y)
    result = evaluate(model, new_X, new_y, contrast=run.contrast)
    print(f"{name} (I_sat = {density.i_sat_:,.0f}): {result}")
