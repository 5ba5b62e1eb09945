"""Draw the README's picture: a learned map, and what it gains over counting.

python examples/picture.py
"""

import matplotlib.pyplot as plt

from skcal import (
    MeanPositionRegressor,
    NeighborPenalizedAngleRegressor,
    PlainCountRegressor,
)
from skcal.datasets import make_shots
from skcal.plot import ComparisonDisplay, WeightMapDisplay

train, test = make_shots(500, random_state=0), make_shots(1000, random_state=1)
models = {
    "plain counting": PlainCountRegressor(atom_number=390_000),
    "mean position": MeanPositionRegressor(atom_number=390_000),
    "learned map": NeighborPenalizedAngleRegressor(atom_number=390_000),
}
for model in models.values():
    model.fit(train.X, train.y)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
WeightMapDisplay.from_estimator(models["learned map"], ax=left)
ComparisonDisplay.from_estimators(models, test.X, test.y, contrast=0.92, ax=right)
figure.suptitle("The map learned from 500 simulated shots, and Δθ on 1000 others")
figure.savefig("calibration.png", dpi=110, bbox_inches="tight")
print("Wrote calibration.png")
