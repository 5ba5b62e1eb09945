"""Held-out Δθ over the simulator's floor, for skcal and what one would otherwise use.

python examples/benchmarks/accuracy.py [apparatus]
"""

import sys
import warnings
from collections import defaultdict

import numpy as np
from rivals import RIVALS
from sklearn.cross_decomposition import PLSRegression
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import GridSearchCV

from skcal import (
    MeanPositionRegressor,
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedDifferenceRegressor,
    PlainCountRegressor,
    predict_atom_number,
)
from skcal.datasets import make_shots
from skcal.metrics import delta_theta, make_delta_theta_scorer

CONTRAST, ATOMS = 0.92, 390_000
TARGETS = {
    "500 shots": 1.02,
    "120 shots": 1.06,
    "60 shots": 1.10,
    "3% failed": 1.03,
    "no reference": 1.05,
    "another day": 1.03,
}


def skcal_methods(has_reference):
    known = {} if has_reference else {"atom_number": ATOMS}
    methods = {
        "angle": NeighborPenalizedAngleRegressor(**known),
        "angle, alpha=20": NeighborPenalizedAngleRegressor(20, **known),
        "mean position": MeanPositionRegressor(**known),
        "plain counting": PlainCountRegressor(**known),
    }
    if has_reference:
        methods["paper, tuned"] = GridSearchCV(
            NeighborPenalizedDifferenceRegressor(),
            {"alpha": [0.2, 2, 20, 200], "cutoff": [0, 100, 200, 250]},
            scoring=make_delta_theta_scorer(contrast=CONTRAST),
        )
    return methods


def generic_methods():
    return {
        "RidgeCV": RidgeCV(np.logspace(4, 13, 28)),
        "PLSRegression": GridSearchCV(
            PLSRegression(scale=False), {"n_components": [3, 6, 9, 12, 16, 22, 30]}
        ),
    }


def generic_delta_theta(model, X, y, test):
    """Δθ of a plain linear model, which knows no N and shrinks its predictions.

    It is given the true N, and scaled to unit response on the test shots: shrinking
    would otherwise pass for low noise.
    """
    model.fit(X.reshape(len(X), -1), y[:, 0] + y[:, 1] * ATOMS / 2)
    jz = model.predict(test.X.reshape(len(test.X), -1)).ravel()
    columns = np.column_stack([test.jz, test.atom_number, np.ones(len(jz))])
    (response, _, offset), *_ = np.linalg.lstsq(columns, jz, rcond=None)
    jz = (jz - offset) / response
    return delta_theta(test.y, jz, test.atom_number, contrast=CONTRAST)


def rival_delta_theta(count, test):
    """Δθ of a way to count that learns nothing. It is scaled to the true mean N."""
    down, up = count(test.X, np.indices(test.X.shape[1:])[1] // 8).T
    gain = test.atom_number.mean() / (down + up).mean()
    jz, atom_number = gain * (up - down) / 2, gain * (up + down)
    return delta_theta(test.y, jz, atom_number, contrast=CONTRAST)


def measure(apparatus, ratios, extras):
    def shoot(n_shots, seed, **day):
        return make_shots(n_shots, apparatus=apparatus, random_state=seed, **day)

    train, test = shoot(500, 0), shoot(2000, 1)
    failed = shoot(500, 2, failed_fraction=0.03)
    moved = shoot(
        2000, 3, atom_number=240_000, angle=0.025, cloud_shift=(0.008, -0.004)
    )
    cases = {
        "500 shots": (train.X, train.y, test),
        "120 shots": (train.X[:120], train.y[:120], test),
        "60 shots": (train.X[:60], train.y[:60], test),
        "3% failed": (failed.X, failed.y, test),
        "no reference": (train.X, None, test),
        "another day": (train.X, train.y, moved),
    }
    for case, (X, y, new) in cases.items():
        for name, model in skcal_methods(y is not None).items():
            jz = model.fit(X, y).predict(new.X)
            atom_number = predict_atom_number(model, new.X)
            spread = np.inf
            if atom_number.min() > 0:
                spread = delta_theta(new.y, jz, atom_number, contrast=CONTRAST)
            ratios[name][case].append(spread / new.floor)
            if case.endswith("shots") and name in ("angle", "paper, tuned"):
                share = atom_number.mean() / new.atom_number.mean()
                extras[f"mean N / true N, {name}, {case}"].append(share)
            if case == "another day" and name in ("angle", "paper, tuned"):
                error = np.mean(
                    (jz / atom_number - new.jz / new.atom_number) * 2 / CONTRAST
                )
                extras[f"|mean angle error| in mrad, {name}"].append(1e3 * abs(error))
        for name, model in generic_methods().items() if y is not None else ():
            ratios[name][case].append(
                abs(generic_delta_theta(model, X, y, new)) / new.floor
            )
    for name, count in RIVALS.items():
        for case, new in ("500 shots", test), ("another day", moved):
            ratios[name][case].append(rival_delta_theta(count, new) / new.floor)


def main(n_apparatus=40):
    warnings.simplefilter("ignore")  # The rivals earn many, and the table shows why.
    ratios, extras = defaultdict(lambda: defaultdict(list)), defaultdict(list)
    for apparatus in range(1000, 1000 + n_apparatus):
        measure(apparatus, ratios, extras)
    print(f"Simulated. Median over {n_apparatus} apparatus.")
    print(f"{'':16}", *(f"{case:>13}" for case in TARGETS))
    print(f"{'target':16}", *(f"{target:13.2f}" for target in TARGETS.values()))
    for name, row in ratios.items():
        cells = (f"{np.median(row[c]):.3f}" if row[c] else "-" for c in TARGETS)
        print(f"{name:16}", *(f"{cell:>13}" for cell in cells))
    extras["Δθ, angle on 60 shots / paper tuned on 500"] = np.divide(
        ratios["angle"]["60 shots"], ratios["paper, tuned"]["500 shots"]
    )
    for name, values in extras.items():
        low, middle, high = np.quantile(values, [0.16, 0.5, 0.84])
        print(f"{name}: {middle:.3f} (68% within {low:.3f} to {high:.3f})")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
