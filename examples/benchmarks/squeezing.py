"""The bias of the squeezing figure, and the coverage and width of its interval.

python examples/benchmarks/squeezing.py [apparatus]

The truth is −20 log10(Δθ √N), with the fitted model's Δθ on 2000 further shots and the
simulator's own N. "Width" is the median interval over 2 × 1.96 times the rms error.
"""

import sys
import warnings
from collections import defaultdict

import numpy as np

from skcal import (
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedDifferenceRegressor,
    predict_atom_number,
)
from skcal.datasets import make_shots
from skcal.metrics import delta_theta, evaluate, squeezing_db

CONTRAST = 0.92
MODELS = {
    "angle": NeighborPenalizedAngleRegressor(),
    "paper, cutoff 200": NeighborPenalizedDifferenceRegressor(cutoff=200),
    "paper, no cutoff": NeighborPenalizedDifferenceRegressor(cutoff=0),
}
TRAINING_SHOTS, HELD_OUT_SHOTS = (60, 120, 500), (50, 500)


def true_squeezing(model, run):
    counted = predict_atom_number(model, run.X)
    spread = delta_theta(run.y, model.predict(run.X), counted, contrast=CONTRAST)
    return squeezing_db(spread, run.atom_number.mean())


def figures(model, X, y, cv=None):
    """Return the squeezing and its interval, or NaN if there is a refusal."""
    try:
        result = evaluate(model, X, y, contrast=CONTRAST, cv=cv)
    except ValueError:
        return np.full(3, np.nan)
    return np.array([result.squeezing_db, *result.squeezing_interval])


def measure(apparatus, rows, scales):
    train, test, long = (
        make_shots(n, apparatus=apparatus, random_state=3 * apparatus + seed)
        for seed, n in enumerate([max(TRAINING_SHOTS), max(HELD_OUT_SHOTS), 2000])
    )
    for name, model in MODELS.items():
        for n in TRAINING_SHOTS:
            X, y = train.X[:n], train.y[:n]
            truth = true_squeezing(model.fit(X, y), long)
            counted = predict_atom_number(model, long.X).mean()
            scales[name, n].append(counted / long.atom_number.mean())
            rows[name, n, "cv=5"].append(figures(model, X, y, cv=5) - truth)
            if getattr(model, "cutoff", 0) and n < 500:  # Few shots pass the cutoff.
                rows[name, n, "cv=20"].append(figures(model, X, y, cv=20) - truth)
            for m in HELD_OUT_SHOTS:
                found = figures(model, test.X[:m], test.y[:m])
                rows[name, n, f"{m} held out"].append(found - truth)


def main(n_apparatus=100):
    rows, scales = defaultdict(list), defaultdict(list)
    with warnings.catch_warnings(action="ignore"):
        for apparatus in range(2000, 2000 + n_apparatus):
            measure(apparatus, rows, scales)
    print(f"Simulated, {n_apparatus} apparatus.")
    print(f"{'':38}{'bias (dB)':>14}{'rms':>6}{'coverage':>10}{'width':>7}  refused")
    for (name, n, how), values in rows.items():
        refused = np.isnan(values).any(axis=1)
        error, low, high = np.array(values)[~refused].T
        rms = np.sqrt(np.mean(error**2))
        print(
            f"{name:18}{n:5} {how:14}{error.mean():+7.2f} ± "
            f"{error.std() / len(error) ** 0.5:.2f}{rms:6.2f}"
            f"{np.mean((low < 0) & (high > 0)):10.0%}"
            f"{np.median(high - low) / (2 * 1.96 * rms):7.2f}{refused.sum():9}"
        )
    for (name, n), values in scales.items():
        print(f"{name:18}{n:5} the map's N over the truth: {np.median(values):.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
