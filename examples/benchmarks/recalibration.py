"""What a few new shots do for a map that has aged.

python examples/benchmarks/recalibration.py [apparatus]

The old map is learned on 500 shots. Each cell is the median of Δθ over the floor, and
of the offset of the angle in mrad, on 1000 further shots.
"""

import sys
import warnings
from collections import defaultdict
from itertools import count

import numpy as np

from skcal import NeighborPenalizedAngleRegressor, recalibrate
from skcal.datasets import make_shots
from skcal.metrics import evaluate

DAYS = 20


def measure(apparatus, rows):
    seeds = count(1000 * apparatus)

    def shots(n_shots, aging):
        seed = next(seeds)
        return make_shots(n_shots, apparatus=apparatus, aging=aging, random_state=seed)

    def note(row, column, model, run):
        result = evaluate(model, run.X, run.y, contrast=run.contrast)
        figures = result.delta_theta / run.floor, 1e3 * abs(result.mean_angle)
        rows[row][column].append(figures)

    run = shots(500, 0)
    old = NeighborPenalizedAngleRegressor().fit(run.X, run.y)
    for aging in 0, 0.2, 0.5:
        row, new, test = f"turned by {aging} rad", shots(30, aging), shots(1000, aging)
        note(row, "old map", old, test)
        for n in 10, 30:
            note(row, f"{n} shots", recalibrate(old, new.X[:n], new.y[:n]), test)
    for step in 0, 0.025:
        row, test = f"{DAYS} days of {step} rad", shots(1000, DAYS * step)
        note(row, "old map", old, test)
        for n in 10, 30:
            model = old
            for day in range(1, DAYS + 1):
                new = shots(n, day * step)
                model = recalibrate(model, new.X, new.y)
            note(row, f"{n} shots", model, test)


def main(n_apparatus=20):
    rows = defaultdict(lambda: defaultdict(list))
    with warnings.catch_warnings(action="ignore"):
        for apparatus in range(3000, 3000 + n_apparatus):
            measure(apparatus, rows)
    print(f"Simulated, {n_apparatus} apparatus.")
    for row, columns in rows.items():
        cells = [(name, *np.median(found, axis=0)) for name, found in columns.items()]
        print(f"{row:22}", *("  {}: {:.3f}, {:5.2f}".format(*cell) for cell in cells))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
