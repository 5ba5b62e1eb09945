"""Calibrating in few shots, with the clouds moved on purpose and without.

python examples/benchmarks/few_shots.py [apparatus]

Δθ is measured on 1000 ordinary shots, and divided by the simulator's floor for them.
"""

import sys
import warnings
from collections import defaultdict

import numpy as np

from skcal import NeighborPenalizedAngleRegressor, predict_atom_number
from skcal.datasets import make_shots
from skcal.metrics import delta_theta

RUNS = {
    "passive": {},
    "displaced": {"displacement": 4},
    "imbalanced": {"imbalance": 0.02},
    "deliberate": {"displacement": 4, "imbalance": 0.02},
    "deliberate, 2 jitters": {"displacement": 2, "imbalance": 0.02},
    "deliberate, 8 jitters": {"displacement": 8, "imbalance": 0.02},
}
TRAINING_SHOTS = (15, 30, 60)


def measure(apparatus, rows):
    # Every other apparatus has skewed clouds.
    scene = {"apparatus": apparatus, "skew": float(apparatus % 2)}
    test = make_shots(1000, random_state=2 * apparatus, **scene)
    for name, options in RUNS.items():
        run = make_shots(60, random_state=2 * apparatus + 1, **scene, **options)
        for n in TRAINING_SHOTS:
            model = NeighborPenalizedAngleRegressor().fit(run.X[:n], run.y[:n])
            counted = predict_atom_number(model, test.X)
            # A map whose N came out negative still has an angle to be judged by.
            spread = delta_theta(
                test.y, model.predict(test.X), np.abs(counted), contrast=test.contrast
            )
            error = abs(counted.mean() / test.atom_number.mean() - 1)
            rows[name, n].append((spread / test.floor, error))


def main(n_apparatus=60):
    rows = defaultdict(list)
    with warnings.catch_warnings(action="ignore"):
        for apparatus in range(5000, 5000 + n_apparatus):
            measure(apparatus, rows)
    print(f"Simulated, {n_apparatus} apparatus: the median, and nine in ten.")
    print(f"{'':28}{'Δθ / floor':>14}{'error of N':>16}")
    for (name, n), values in rows.items():
        (ratio, error), (worse, worse_error) = np.quantile(values, [0.5, 0.9], axis=0)
        print(f"{name:24}{n:4}{ratio:7.3f}{worse:7.3f}{error:8.1%}{worse_error:8.1%}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
