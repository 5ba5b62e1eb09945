"""The squeezing of two ensembles at mid-fringe, with a map learned from their ellipse.

python examples/benchmarks/mid_fringe.py [apparatus]

The map is learned from 300 shots at a differential phase of 0.8 rad, and evaluated on
300 shots. The truth is the same map's figure on 2000 further shots, by the first-order
formula at a steady common phase, with the simulator's contrast and atom number.
"""

import sys
import warnings
from collections import defaultdict

import numpy as np

from skcal import NeighborPenalizedEllipseRegressor
from skcal.datasets import make_shots
from skcal.metrics import evaluate

ATOMS, CONTRAST = 200_000, 0.92
# Squeezing in dB, differential phase, and the spread of the common phase in radians.
STATES = [(0, 0, 0), (0, 0, 0.2), (0, np.pi, 0.05), (6, 0, 0.05), (6, np.pi, 0.05)]


def measure(apparatus, rows):
    rng = np.random.default_rng(apparatus)

    def shoot(n_shots, **state):
        scene = {"atom_number": ATOMS, "apparatus": apparatus, "random_state": rng}
        return make_shots(n_shots, **scene, **state).X

    model = NeighborPenalizedEllipseRegressor(atom_number=ATOMS)
    with warnings.catch_warnings(action="ignore"):
        model.fit(shoot(300, differential_phase=0.8))
    truths = {}
    for state in STATES:
        decibels, difference, spread = state
        if (decibels, difference) not in truths:
            X = shoot(
                2000, differential_phase=difference, phase=np.pi / 2, squeezing=decibels
            )
            noise = np.std(2 * model.predict(X) @ [1, -np.cos(difference)] / CONTRAST)
            truths[decibels, difference] = 20 * np.log10(np.sqrt(2 / ATOMS) / noise)
        common = rng.normal(np.pi / 2, spread, 300)
        X = shoot(300, differential_phase=difference, phase=common, squeezing=decibels)
        with warnings.catch_warnings(record=True, action="always") as said:
            result = evaluate(model, X)
        low, high = result.squeezing_interval
        truth = truths[decibels, difference]
        error = result.squeezing_db - truth
        rows[state].append([truth, error, low < truth < high, low > 0, bool(said)])


def main(n_apparatus=40):
    rows = defaultdict(list)
    for apparatus in range(n_apparatus):
        measure(apparatus, rows)
    print(f"Simulated, {n_apparatus} apparatus.")
    print("  dB     Δ  spread   truth  bias (dB)  coverage  significant  warns")
    for state, values in rows.items():
        row = "{:4} {:5.2f} {:7.2f} {:7.2f} {:+10.2f} {:9.0%} {:12.0%} {:6.0%}"
        print(row.format(*state, *np.mean(values, axis=0)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
