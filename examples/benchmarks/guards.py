"""How often clean runs draw any warning, and how often faults in time are found.

python examples/benchmarks/guards.py [apparatus]

A run is a fit, its evaluation in five folds, and an evaluation on 200 further shots.
"""

import sys
import warnings
from collections import Counter, defaultdict

import numpy as np
from sklearn.pipeline import make_pipeline

from skcal import (
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedDifferenceRegressor,
    SuperpixelBinner,
)
from skcal.datasets import make_shots
from skcal.metrics import evaluate

CONTRAST, HELD_OUT = 0.92, 200
# The simulator's options, and the numbers of training shots.
SCENES = {
    "default": ({}, (60, 120, 500)),
    "N scattered by 30%": ({"atom_number_jitter": 0.3}, (60, 200)),
    "skewed clouds": ({"skew": 1.0}, (60, 200)),
    "deliberate": ({"displacement": 4, "imbalance": 0.02}, (30, 120)),
    "raw frames": ({"frame_shape": (48, 64)}, (120,)),
}


def findings(model, X, y, n):
    with warnings.catch_warnings(record=True, action="always") as caught:
        evaluate(model.fit(X[:n], y[:n]), X[n:], y[n:], contrast=CONTRAST)
        evaluate(model, X[:n], y[:n], contrast=CONTRAST, cv=5)
    return {record.message.finding.kind: record.message.finding for record in caught}


def false_alarms(apparatus, heard):
    for scene, (options, sizes) in SCENES.items():
        run = make_shots(
            max(sizes) + HELD_OUT,
            apparatus=apparatus,
            random_state=apparatus,
            **options,
        )
        for n in sizes:
            models = {"angle": NeighborPenalizedAngleRegressor()}
            if n >= 200:
                models["paper"] = NeighborPenalizedDifferenceRegressor(cutoff=200)
            for name, model in models.items():
                if "frame_shape" in options:
                    model = make_pipeline(SuperpixelBinner(4), model)
                X, y = run.X[: n + HELD_OUT], run.y[: n + HELD_OUT]
                heard[f"{scene}, {name}, {n} shots"].append(findings(model, X, y, n))


def faults(apparatus, found):
    model = NeighborPenalizedAngleRegressor()
    run = make_shots(400, apparatus=apparatus, random_state=apparatus)
    for slipped in 10, 20, 40, 100:
        start, y = 200 - slipped, run.y.copy()
        y[start:200] = run.y[start + 1 : 201]
        slip = findings(model, run.X, y, 200).get("slipped_reference")
        near = slip is not None and abs(slip.shots[0] - start) <= 5
        found[f"slip in the last {slipped} of 200 shots"].append(slip is not None)
        found[f"slip in the last {slipped}, placed within 5 shots"].append(near)
    for mrad in 1, 2:
        run = make_shots(
            400, apparatus=apparatus, angle_drift=2e-3 * mrad, random_state=apparatus
        )
        drift = "drift" in findings(model, run.X, run.y, 200)
        found[f"drift of {mrad} mrad in 200 shots"].append(drift)


def main(n_apparatus=60):
    heard, found = defaultdict(list), defaultdict(list)
    for apparatus in range(4000, 4000 + n_apparatus):
        false_alarms(apparatus, heard)
        faults(apparatus, found)
    heard["all"] = [run for runs in heard.values() for run in runs]
    print(f"Simulated, {n_apparatus} apparatus. Clean runs with any warning:")
    for name, runs in heard.items():
        kinds = Counter(kind for run in runs for kind in run)
        print(f"{np.mean([bool(run) for run in runs]):7.1%}  {name}  {dict(kinds)}")
    print("Faults found:")
    for name, runs in found.items():
        print(f"{np.mean(runs):7.1%}  {name}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
