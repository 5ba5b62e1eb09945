"""Thirty shots calibrate the camera, if the clouds are moved on purpose.

python examples/few_shots.py
"""

from skcal import NeighborPenalizedAngleRegressor
from skcal.datasets import make_shots
from skcal.metrics import evaluate

ordinary = make_shots(1000, random_state=0)
print(f"Simulated: N is 390,000, and the floor is {1e3 * ordinary.floor:.3f} mrad.")

runs = {
    "left alone": make_shots(30, random_state=1),
    "varied on purpose": make_shots(30, displacement=4, imbalance=0.02, random_state=1),
}
for name, run in runs.items():
    model = NeighborPenalizedAngleRegressor().fit(run.X, run.y)
    print(f"30 shots, {name}, fix N to {100 * model.response_error_:.1f}%:")
    print(" ", evaluate(model, ordinary.X, ordinary.y, contrast=ordinary.contrast))
