"""The atom number from projection noise, and the squeezing figure that rests on it.

python examples/benchmarks/projection_noise.py [apparatus]

Every second apparatus scans N in place of stepping it, and has 2% of failed shots.
"""

import sys
import warnings
from collections import defaultdict

import numpy as np

from skcal import (
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedDifferenceRegressor,
    NeighborPenalizedFringeRegressor,
    predict_angle,
    predict_atom_number,
)
from skcal.datasets import make_shots
from skcal.exceptions import FailedShotWarning
from skcal.metrics import evaluate, projection_noise

# The simulator's atoms differ in brightness by 32%, and give 65 photons each.
DETECTION_NOISE = 0.32**2 + 1 / 65
FRINGE = "fringe, in camera counts"


def unsqueezed(apparatus):
    """Return 2000 balanced shots, with 1 mrad of phase noise."""
    scanned = apparatus % 2
    numbers = np.resize(np.geomspace(1e4, 4e5, 2000 if scanned else 5), 2000)
    return make_shots(
        2000,
        atom_number=numbers,
        phase=np.full(2000, np.pi / 2),
        phase_noise=1e-3,
        failed_fraction=0.02 * scanned,
        apparatus=apparatus,
        random_state=2,
    )


def fitted_models(apparatus):
    phase = np.linspace(0, 2 * np.pi, 300)
    scan = make_shots(300, phase=phase, apparatus=apparatus, random_state=0)
    yield FRINGE, NeighborPenalizedFringeRegressor().fit(scan.X, phase)
    run = make_shots(300, apparatus=apparatus, random_state=1)
    yield "angle, with a cavity", NeighborPenalizedAngleRegressor().fit(run.X, run.y)
    paper = NeighborPenalizedDifferenceRegressor(cutoff=200)
    yield "the paper's cost", paper.fit(run.X, run.y)


def squeezing(model, noise, apparatus):
    """Return the error of a figure from 300 shots, and whether its interval holds."""
    run = make_shots(1500, atom_number=300_000, apparatus=apparatus, random_state=3)
    result = evaluate(model, run.X[:300], **noise.for_run(model, run.X[:300]))
    spread = predict_angle(model, run.X[300:], contrast=run.contrast).std(ddof=1)
    truth = -20 * np.log10(spread * np.sqrt(run.atom_number.mean()))
    low, high = result.squeezing_interval
    return result.squeezing_db - truth, (high - low) / 2, low < truth < high


def main(n_apparatus):
    scales, figures, warned = defaultdict(list), [], []
    for apparatus in range(n_apparatus):
        run = unsqueezed(apparatus)
        for name, model in fitted_models(apparatus):
            with warnings.catch_warnings(record=True, action="always") as caught:
                if run.failed.any():
                    warnings.simplefilter("ignore", FailedShotWarning)
                noise = projection_noise(model, run.X, detection_noise=DETECTION_NOISE)
                if name == FRINGE:
                    figures.append(squeezing(model, noise, apparatus))
            warned.append(bool(caught))
            good = ~run.failed
            counted = predict_atom_number(model, run.X[good]).sum()
            truth = run.atom_number[good].sum() / counted
            scales[name].append([noise.scale / truth, noise.scale_error / truth])

    print(f"Simulation, {n_apparatus} apparatus. The scale over the true one:")
    for name, values in scales.items():
        ratio, error = np.transpose(values)
        print(
            f"{name}: {ratio.mean():.3f} ± {ratio.std() / n_apparatus**0.5:.3f}, "
            f"scatter {ratio.std():.3f}, stated error {error.mean():.3f}, "
            f"coverage {np.mean(np.abs(ratio - 1) < 1.96 * error):.0%}"
        )
    miss, width, covered = np.transpose(figures)
    print(
        f"Squeezing by the fringe model: bias {miss.mean():+.2f} dB, scatter "
        f"{miss.std():.2f} dB, interval ±{width.mean():.2f} dB, coverage "
        f"{covered.mean():.0%}"
    )
    print(f"Runs with an uncalled-for warning: {np.mean(warned):.1%}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 60)
