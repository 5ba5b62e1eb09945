"""The shares of several clouds from 500 shots, and whether their errors are honest.

python examples/benchmarks/clouds.py [apparatus]
"""

import sys
import warnings
from collections import defaultdict

import numpy as np
from rivals import RIVALS

from skcal import NeighborPenalizedPopulationRegressor, predict_populations
from skcal.datasets import make_shots
from skcal.metrics import population_noise

ATOMS, SHOTS = 390_000, 500
DOZEN = np.geomspace(1, 20, 12)[np.arange(12) * 5 % 12]
SCENES = {
    "3 in a row": {"shares": [0.25, 0.5, 0.25]},
    "5 in a row": {"shares": [0.1, 0.2, 0.35, 0.2, 0.15], "grid_shape": (12, 32)},
    "12 on a grid": {
        "shares": DOZEN / DOZEN.sum(),
        "layout": "grid",
        "grid_shape": (21, 28),
    },
}


def shares_of(populations):
    return populations / populations.sum(axis=1, keepdims=True)


def figures(populations, run):
    """Return the shares' mean noise over the floor, and the worst error of a mean."""
    shares = shares_of(populations)
    noise = shares.std(axis=0) / shares_of(run.ideal_populations).std(axis=0)
    return noise.mean(), np.abs(shares.mean(axis=0) / run.shares[0] - 1).max()


def coverage(model, run):
    """Return how often intervals from 50 shots hold the figures of the other shots."""
    held = []
    for start in (0, 50):
        some = np.arange(start, start + 50)
        rest = shares_of(predict_populations(model, np.delete(run.X, some, axis=0)))
        noises = population_noise(model, run.X[some]).values()
        for noise, p, true in zip(noises, run.shares[0], rest.std(axis=0), strict=True):
            decibels = 10 * np.log10(p * (1 - p) / ATOMS / true**2)
            (low, high), (worst, best) = noise.interval, noise.squeezing_interval
            held.append([low < true < high, worst < decibels < best])
    return np.mean(held, axis=0)


def measure(apparatus, table, extras):
    seeds = np.random.default_rng(apparatus)

    def shoot(n_shots, **options):
        options |= {"apparatus": apparatus, "random_state": seeds, "skew": 1}
        return make_shots(n_shots, **options)

    model = NeighborPenalizedPopulationRegressor(atom_number=ATOMS)
    for scene, options in SCENES.items():
        train, test = shoot(SHOTS, **options), shoot(800, **options)
        for name, y in ("prepared alike", None), ("known shares", train.y):
            with warnings.catch_warnings(record=True, action="always") as caught:
                populations = predict_populations(model.fit(train.X, y), test.X)
                held = [] if y is None else [coverage(model, test)]
            extras["intervals that hold the noise, and the squeezing"] += held
            table[scene, name].append(figures(populations, test))
            extras["clean runs that warn"].append(bool(caught))
        for name, count in RIVALS.items():
            table[scene, name].append(figures(count(test.X, test.labels), test))

    close = SCENES["3 in a row"] | {"separation": 0.5}
    train, test = shoot(SHOTS, **close), shoot(800, **close)
    with warnings.catch_warnings(action="ignore"):
        model.set_params(clouds=train.labels).fit(train.X, train.y)
        noises = population_noise(model, test.X).values()
    seem = any(noise.squeezing_interval[0] > 0 for noise in noises)
    extras["overlapping unsqueezed clouds that look squeezed"].append(seem)


def main(n_apparatus=20):
    table, extras = defaultdict(list), defaultdict(list)
    for apparatus in range(1000, 1000 + n_apparatus):
        measure(apparatus, table, extras)
    print(f"Simulated, with skewed clouds. Median over {n_apparatus} apparatus.")
    print(f"{'':30}noise  worst mean\n{'target':30} 1.03       1.00%")
    for (scene, name), rows in table.items():
        noise, error = np.median(rows, axis=0)
        print(f"{scene:14}{name:16}{noise:5.3f} {error:11.2%}")
    for name, values in extras.items():
        print(f"{name}:", *(f"{x:.1%}" for x in np.ravel(np.mean(values, axis=0))))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
