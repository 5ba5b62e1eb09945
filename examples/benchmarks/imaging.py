"""Background prediction and absorption imaging, in simulation.

python examples/benchmarks/imaging.py [apparatus]
"""

import sys
import warnings
from collections import defaultdict

import numpy as np
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skcal import (
    BackgroundPredictor,
    NeighborPenalizedAngleRegressor,
    OpticalDensity,
    PlainCountRegressor,
    SuperpixelBinner,
)
from skcal.datasets import make_absorption_shots, make_shots
from skcal.metrics import evaluate, make_delta_theta_scorer

ATOMS, TRAIN = 390_000, 500


def held_out(model, run):
    model.fit(run.X[:TRAIN], run.y[:TRAIN])
    return evaluate(model, run.X[TRAIN:], run.y[TRAIN:], contrast=run.contrast)


def background_share(apparatus, view, results):
    """The background's part of Δθ², with prediction over with a second frame."""

    def shoot(**light):
        return make_shots(
            1500,
            frame_shape=(24 * view, 32 * view),
            field_of_view=view,
            apparatus=apparatus,
            random_state=0,
            **light,
        )

    def variance(run, *first):
        # Both routes bin only the scene, so neither pays for the empty margin.
        roi = (12 * (view - 1), 12 * (view + 1), 16 * (view - 1), 16 * (view + 1))
        regressor = NeighborPenalizedAngleRegressor(atom_number=ATOMS)
        model = make_pipeline(*first, SuperpixelBinner(2, roi=roi), regressor)
        return held_out(model, run).delta_theta ** 2

    dark, bright = (
        shoot(stray_light=0),
        shoot(stray_light=40 * view**2, stray_drift=0.02),
    )
    rest, second_frame = variance(dark), variance(bright)
    predicted = variance(bright, BackgroundPredictor(bright.atom_mask))
    label = f"field of view {view}: "
    results[label + "share of the frame under the mask"].append(bright.atom_mask.mean())
    results[label + "background's part of Δθ²"].append(1 - rest / second_frame)
    results[label + "that part, predicted / second frame"].append(
        (predicted - rest) / (second_frame - rest)
    )


def absorption(apparatus, results):
    run = make_absorption_shots(1500, apparatus=apparatus, random_state=0)

    def pipeline(i_sat, regressor=None, **options):
        density = OpticalDensity(i_sat, atom_mask=run.atom_mask, **options)
        regressor = regressor or NeighborPenalizedAngleRegressor()
        return make_pipeline(density, SuperpixelBinner(4), regressor)

    models = {
        "plain Beer-Lambert counting": pipeline(
            None, PlainCountRegressor(atom_number=ATOMS)
        ),
        "learned map, no I_sat term": pipeline(None),
        "learned map, I_sat by Δθ search": GridSearchCV(
            pipeline(None),
            {"opticaldensity__i_sat": np.geomspace(3e3, 3e5, 7)},
            scoring=make_delta_theta_scorer(contrast=run.contrast),
            cv=3,
        ),
        "learned map, i_sat='auto'": pipeline("auto"),
        "the same, probe predicted": pipeline(
            "auto", probe=BackgroundPredictor(run.atom_mask)
        ),
    }
    for name, model in models.items():
        results[f"Δθ / floor, {name}"].append(
            held_out(model, run).delta_theta / run.floor
        )
        if "I_sat by" in name or "auto" in name:
            i_sat = getattr(model, "best_estimator_", model)[0].i_sat_
            results[f"I_sat / truth, {name}"].append(i_sat / run.i_sat)


def main(n_apparatus=20):
    warnings.simplefilter("ignore")
    results = defaultdict(list)
    for apparatus in range(1000, 1000 + n_apparatus):
        for view in 1, 2, 3, 4:
            background_share(apparatus, view, results)
        absorption(apparatus, results)
    print(
        f"Simulated. Median over {n_apparatus} apparatus, and the range of 68% of them."
    )
    for name, values in results.items():
        low, middle, high = np.quantile(values, [0.16, 0.5, 0.84])
        print(f"{middle:7.3f} ({low:.3f} to {high:.3f})  {name}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
