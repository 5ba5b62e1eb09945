"""How often clean runs draw any warning, and how often faults in time are found.

python examples/benchmarks/guards.py [apparatus]

A run is a fit, its evaluation in five folds, and the evaluation of 200 further shots
and their comparison with the calibration. A real-like scan is only fitted.
"""

import sys
import warnings
from collections import Counter, defaultdict
from functools import partial
from itertools import chain

import numpy as np
import real_scans
from scipy.signal import lfilter
from sklearn.pipeline import make_pipeline

from skcal import (
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedDifferenceRegressor,
    NeighborPenalizedEllipseRegressor,
    NeighborPenalizedFringeRegressor,
    NeighborPenalizedPopulationRegressor,
    SuperpixelBinner,
    compare_run,
)
from skcal.datasets import make_shots
from skcal.io import side_by_side
from skcal.metrics import evaluate, population_noise

CONTRAST, HELD_OUT = 0.92, 200
TRACE = {"layout": "trace", "grid_shape": (1, 40)}
# The simulator's options, and the numbers of training shots.
SCENES = {
    "default": ({}, (60, 120, 500)),
    "N scattered by 30%": ({"atom_number_jitter": 0.3}, (60, 200)),
    "skewed clouds": ({"skew": 1.0}, (60, 200)),
    "deliberate": ({"displacement": 4, "imbalance": 0.02}, (30, 120)),
    "raw frames": ({"frame_shape": (48, 64)}, (120,)),
    "↑, then all": ({"readout": "up_total"}, (200,)),
    "traces": (TRACE, (200,)),
    "traces of ↑, then all": (TRACE | {"readout": "up_total"}, (120,)),
    "two detectors": (TRACE | {"grid_shape": (1, 2)}, (120,)),
}
SECOND_DAY = {"atom_number": 240_000, "angle": 0.025, "cloud_shift": (0.008, -0.004)}
ADVICE = {"phase_noise"}  # It says truly that a noisy scan gives a poor map.
PHASE = np.linspace(0, 6 * np.pi, 120)
SCANS = {
    "fringe with 0.2 rad of phase noise": {"phase_noise": 0.2},
    "fringe of ↑, then all": {"readout": "up_total", "phase_noise": 0.01},
    "decaying flop": {"phase_offset": np.pi, "decay_time": 15, "decay_to": 0.4},
}


def listen(call, *arguments, **options):
    """Return the findings of a call by kind. A refusal counts as one."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            call(*arguments, **options)
        except ValueError as error:
            return {str(error)[:40]: None}
    found = (record.message.finding for record in caught)
    return {one.kind: one for one in found if one.kind not in ADVICE}


def findings(model, X, y, n):
    found = listen(model.fit, X[:n], y[:n])
    found |= listen(evaluate, model, X[n:], y[n:], contrast=CONTRAST)
    found |= listen(evaluate, model, X[:n], y[:n], contrast=CONTRAST, cv=5)
    return found | listen(compare_run, model, X[n:])


def calibrations(shoot):
    for scene, (options, sizes) in SCENES.items():
        run, readout = (
            shoot(max(sizes) + HELD_OUT, **options),
            options.get("readout", "down_up"),
        )
        for n in sizes:
            models = {"angle": NeighborPenalizedAngleRegressor(readout=readout)}
            if n >= 200:
                models["paper"] = NeighborPenalizedDifferenceRegressor(
                    cutoff=200, readout=readout
                )
            for name, model in models.items():
                if "frame_shape" in options:
                    model = make_pipeline(SuperpixelBinner(4), model)
                X, y = run.X[: n + HELD_OUT], run.y[: n + HELD_OUT]
                yield f"{scene}, {name}, {n} shots", findings(model, X, y, n)

    run, model = shoot(320), NeighborPenalizedAngleRegressor()
    panels = side_by_side(run.X[..., :8], 2.5 * run.X[..., 8:])
    panel_model = make_pipeline(SuperpixelBinner(1), model)
    yield "panels of unequal gain", findings(panel_model, panels, run.y, 120)
    X, model = (
        shoot(320, atom_number=300, jz_spread=1).X,
        NeighborPenalizedAngleRegressor(atom_number=300),
    )
    yield "300 atoms", findings(model, X, np.zeros(320), 120)
    model = NeighborPenalizedAngleRegressor(atom_number=390_000)
    X = shoot(400, jz_spread=1).X
    yield "no reference", findings(model, X, np.zeros(400), 200)
    for scene, options in {
        "three clouds": {},
        "three clouds of 1000 atoms": {"atom_number": 1000},
    }.items():
        X = shoot(320, shares=[0.25, 0.5, 0.25], **options).X
        model = NeighborPenalizedPopulationRegressor(clouds=3)
        found = listen(model.fit, X[:120]) | listen(population_noise, model, X[120:])
        yield scene, found | listen(compare_run, model, X[120:])


def later_runs(shoot, rng):
    run = shoot(200)
    model = NeighborPenalizedAngleRegressor().fit(run.X, run.y)
    lasting = lfilter([1e-3], [1, -0.7], rng.normal(size=HELD_OUT))
    for scene, options in {
        "a sorted sweep of ±20 mrad": {"imbalance": 0.004},
        "displaced by 4 after a passive fit": {"displacement": 4},
        "displaced by 8 after a passive fit": {"displacement": 8},
        "noise that correlates by 0.7": {"angle": lasting},
        "the second day": SECOND_DAY,
        "a noisy reference": {"reference_noise": 40},
    }.items():
        run = shoot(HELD_OUT, **options)
        order = np.argsort(run.y[:, 0]) if "sorted" in scene else slice(None)
        yield (
            scene,
            listen(evaluate, model, run.X[order], run.y[order], contrast=CONTRAST),
        )
    run = shoot(HELD_OUT + 120, imbalance=0.004)
    order = np.r_[np.argsort(run.y[:120, 0]), 120 + np.argsort(run.y[120:, 0])]
    yield "sorted from the fit on", findings(model, run.X[order], run.y[order], 120)
    model = NeighborPenalizedFringeRegressor(atom_number=390_000)
    found = listen(model.fit, shoot(120, phase=PHASE).X, PHASE)
    X = shoot(HELD_OUT, phase=np.full(HELD_OUT, np.pi / 2)).X
    found |= listen(evaluate, model, X) | listen(compare_run, model, X)
    yield "a sorted fringe, then mid-fringe", found


def scans(shoot, seed):
    for scene, options in SCANS.items():
        readout = options.get("readout", "down_up")
        model = NeighborPenalizedFringeRegressor(frequency="auto", readout=readout)
        yield scene, listen(model.fit, shoot(120, phase=PHASE, **options).X, PHASE)
    for scene in real_scans.fringe, real_scans.flop:
        scan = scene(seed)
        model = NeighborPenalizedFringeRegressor(frequency=scan.stated)
        if not scan.n_failed:
            yield f"real-like {scene.__name__}", listen(model.fit, scan.X, scan.y)


def ellipses(shoot):
    for scene, options in {
        "two ensembles": {},
        "two ensembles, N scattered by 20%": {"atom_number_jitter": 0.2},
    }.items():
        model = NeighborPenalizedEllipseRegressor(atom_number=390_000)
        found = listen(model.fit, shoot(200, differential_phase=0.8, **options).X)
        X = shoot(HELD_OUT, differential_phase=2, **options).X
        found |= listen(compare_run, model, X)
        phase = np.random.default_rng(0).normal(np.pi / 2, 0.05, HELD_OUT)
        X = shoot(HELD_OUT, differential_phase=0, phase=phase, **options).X
        yield scene, found | listen(evaluate, model, X)


def false_alarms(apparatus, heard):
    rng = np.random.default_rng(apparatus)
    shoot = partial(make_shots, apparatus=apparatus, random_state=rng)
    for scene, found in chain(
        calibrations(shoot),
        later_runs(shoot, rng),
        scans(shoot, apparatus),
        ellipses(shoot),
    ):
        heard[scene].append(found)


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
    print(f"That is {sum(map(bool, heard['all']))} of {len(heard['all'])} runs.")
    print("Faults found:")
    for name, runs in found.items():
        print(f"{np.mean(runs):7.1%}  {name}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
