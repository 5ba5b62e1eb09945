"""How often damaged shots are flagged and changed runs are noticed, and clean ones not.

python examples/benchmarks/later_runs.py [apparatus]

The flags here come from the superpixels alone, without the check of the raw frames.
"""

import sys
import warnings
from collections import defaultdict

import numpy as np

from skcal import (
    NeighborPenalizedAngleRegressor,
    SuperpixelBinner,
    compare_run,
    flag_out_of_range,
)
from skcal.datasets import make_shots

SECOND_DAY = {"atom_number": 240_000, "angle": 0.025, "cloud_shift": (0.008, -0.004)}
CLEAN = {  # The options of the calibration, and what differs later.
    "the same day": ({}, {}),
    "the second day": ({}, SECOND_DAY),
    "N scattered by 30%": ({"atom_number_jitter": 0.3}, {}),
    "skewed, the second day": ({"skew": 1}, SECOND_DAY),
    "displaced, 30 shots": ({"displacement": 4, "imbalance": 0.02, "n_shots": 30}, {}),
    "displaced and skewed, then passive": (
        {"displacement": 4, "imbalance": 0.02, "n_shots": 30, "skew": 1},
        {"displacement": 0, "imbalance": 0},
    ),
}
CHANGES = {  # To the second day's shots: the finding that is due, and the change.
    "mirrored left to right": ("mirrored_frames", lambda X: X[:, :, ::-1]),
    "mirrored top to bottom": ("mirrored_frames", lambda X: X[:, ::-1]),
    "rotated by 180°": ("mirrored_frames", lambda X: X[:, ::-1, ::-1]),
    "gain × 0.7": ("other_gain", lambda X: 0.7 * X),
    "gain × 1.5": ("other_gain", lambda X: 1.5 * X),
}
DAMAGE = ["zeros along rows", "zeros along columns", "a block of zeros", "dimmed rows"]
HARM = [3, 10, 30, 100, np.inf]  # The shift of Jz, over its noise.


def clean_and_changed(apparatus, clean, noticed):
    for name, (options, later) in CLEAN.items():
        options = {"n_shots": 100, "apparatus": apparatus} | options
        run = make_shots(**options, random_state=0)
        model = NeighborPenalizedAngleRegressor().fit(run.X, run.y)
        X = make_shots(**options | later | {"n_shots": 100}, random_state=1).X
        warned = bool(compare_run(model, X).findings)
        clean[name].append([flag_out_of_range(model, X).mean(), warned])
        if name == "the second day":
            for how, (kind, change) in CHANGES.items():
                found = compare_run(model, change(X)).findings
                noticed[how].append(kind in [finding.kind for finding in found])
            for aging in 0.2, 0.5:
                X = make_shots(300, apparatus=apparatus, aging=aging, random_state=1).X
                found = " ".join(map(str, compare_run(model, X).findings))
                noticed[f"aged by {aging} rad"].append("recalibrate" in found)


def spoil(frame, kind, rng):
    length = int(np.exp(rng.uniform(np.log(3), np.log(1000))))
    start, side = rng.integers(frame.size - length), rng.integers(1, 16)
    row, column = rng.integers(20, 76), rng.integers(10, 118)
    if kind == "zeros along rows":
        frame.flat[start : start + length] = 0
    elif kind == "zeros along columns":
        frame.T.flat[start : start + length] = 0
    elif kind == "a block of zeros":
        frame[row : row + side, column : column + side] = 0
    else:
        frame[row : row + side] *= rng.uniform(0.5, 1)


def damaged(apparatus, caught):
    run = make_shots(250, frame_shape=(96, 128), apparatus=apparatus, random_state=2)
    binner = SuperpixelBinner(8, check_frames=False)
    counts = binner.fit_transform(run.X)
    model = NeighborPenalizedAngleRegressor().fit(counts[:100], run.y[:100])
    jz, rng = model.predict(counts[100:]), np.random.default_rng(apparatus)
    noise = np.std(jz - run.jz[100:])
    for kind in DAMAGE:
        frames = run.X[100:].astype(float)
        for pair in frames:
            spoil(pair[0], kind, rng)
        X = binner.transform(frames)
        harm = np.abs(model.predict(X) - jz) / noise
        caught[kind].append([harm, flag_out_of_range(model, X)])


def main(n_apparatus):
    warnings.simplefilter("ignore")
    clean, noticed, caught = defaultdict(list), defaultdict(list), defaultdict(list)
    for apparatus in range(n_apparatus):
        clean_and_changed(apparatus, clean, noticed)
        damaged(apparatus, caught)

    print(f"Simulation, {n_apparatus} apparatus.\nClean runs:")
    for name, values in clean.items():
        flagged, warned = np.mean(values, axis=0)
        print(f"  {name}: {flagged:.2%} of shots flagged, {warned:.0%} of runs warn")
    print("Changed runs that draw their warning:")
    for how, values in noticed.items():
        print(f"  {how}: {np.mean(values):.0%}")
    print(f"Damaged shots flagged, by the shift of Jz over its noise, {HARM}:")
    for kind, values in caught.items():
        harm, flags = np.hstack(values)
        bins = [flags[np.digitize(harm, HARM) == k] for k in range(1, len(HARM))]
        print(f"  {kind}:", *(f"{b.mean():.0%} of {b.size};" for b in bins if b.size))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 40)
