"""A map and a contrast from a scan, clean or like a real one, beside least squares.

python examples/benchmarks/fringe.py [apparatus]
"""

import sys
import warnings
from collections import defaultdict
from functools import partial

import numpy as np
import real_scans
from rivals import RIVALS

from skcal import NeighborPenalizedFringeRegressor, predict_populations
from skcal.datasets import make_shots
from skcal.exceptions import UnrelatedReferenceWarning
from skcal.metrics import evaluate

ATOMS, CONTRAST, SHOTS = 390_000, 0.92, 300
SCAN = np.linspace(0, 2 * np.pi, SHOTS, endpoint=False)
SWEEP = np.arccos(np.linspace(-0.9, 0.9, 1000) / CONTRAST)  # Shares from 5% to 95%.
SCANS = {
    "one fringe": {},
    "5 mrad phase noise": {"phase_noise": 0.005},
    "30 mrad phase noise": {"phase_noise": 0.03},
    "100 shots": {"phase": SCAN[::3]},
    "10 phases": {"phase": SCAN[::30].repeat(30)},
    "N scatters 30%": {"atom_number_jitter": 0.3},
    "contrast 0.3, midpoint 0.4": {"contrast": 0.3, "midpoint": 0.4},
    "Rabi, 2.3 cycles": {"phase": 2.3 * SCAN},
}
REAL_LIKE = {
    "noisy fringes": real_scans.fringe,
    "no phase noise": partial(real_scans.fringe, phase_noise=0),
    "1 rad of phase noise": partial(real_scans.fringe, phase_noise=1),
    "decaying flops": real_scans.flop,
}


def share(populations):
    return populations[:, 1] / populations.sum(axis=1)


def over_floor(populations, run, spread):
    """Return the error of the share over that of a perfect map."""
    counted, ideal = share(populations), share(run.ideal_populations)
    return spread(counted - run.shares[:, 1]) / spread(ideal - run.shares[:, 1])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def calibrate(scan, frequency=1):
    """Return a fitted model, and whether it warned."""
    model = NeighborPenalizedFringeRegressor(atom_number=ATOMS, frequency=frequency)
    with warnings.catch_warnings(record=True, action="always") as caught:
        return model.fit(scan.X, scan.y), bool(caught)


def measure(apparatus, table, extras):
    seeds = np.random.default_rng(apparatus)

    def shoot(phase=SCAN, **options):
        options |= {"apparatus": apparatus, "random_state": seeds, "skew": 1}
        return make_shots(len(phase), phase=phase, **options)

    balanced, swept = shoot(np.full(1000, np.pi / 2)), shoot(SWEEP)
    for name, options in SCANS.items():
        scan = shoot(phase_offset=seeds.uniform(-3, 3), **options)
        model, warned = calibrate(scan, "auto" if "Rabi" in name else 1)
        with warnings.catch_warnings(record=True, action="always") as caught:
            evaluate(model, balanced.X)
        error = model.contrast_ - scan.contrast * np.exp(
            -(options.get("phase_noise", 0) ** 2) / 2
        )
        rival = (
            real_scans.least_squares(scan.X, scan.y, model.frequency)[0]
            - model.contrast_
            + error
        )
        table[name].append(
            [
                over_floor(predict_populations(model, balanced.X), balanced, np.std),
                over_floor(predict_populations(model, swept.X), swept, rms),
                abs(error),
                abs(rival),
                abs(error) < 1.96 * model.contrast_error_,
                warned or bool(caught),
            ]
        )
        if name == "one fringe":
            squeezed = make_shots(1000, apparatus=apparatus, skew=1, random_state=seeds)
            with warnings.catch_warnings(action="ignore"):
                noise = evaluate(model, squeezed.X, squeezed.y).delta_theta
            extras["Δθ of squeezed atoms over the floor"].append(noise / squeezed.floor)

    halves = np.indices((12, 16))[1] // 8
    for name, count in RIVALS.items():
        at_balance = over_floor(count(balanced.X, halves), balanced, np.std)
        error = over_floor(count(swept.X, halves), swept, rms)
        table[name].append([at_balance, error, *[np.nan] * 4])

    for separation in 0.8, 0.6, 0.4:
        model, _ = calibrate(shoot(separation=separation))
        unsqueezed = shoot(np.full(1000, np.pi / 2), separation=separation)
        with warnings.catch_warnings(action="ignore"):
            decibels = evaluate(model, unsqueezed.X).squeezing_db
        extras[f"dB of unsqueezed atoms at separation {separation}"].append(decibels)


def real_like(scene, n_scans):
    """Return the figures of a row: ours and least squares' in turn, then ours alone."""
    rows = []
    for scan in map(scene, range(1000, 1000 + n_scans)):
        model = NeighborPenalizedFringeRegressor(frequency=scan.stated)
        with warnings.catch_warnings(record=True, action="always") as caught:
            model.fit(scan.X, scan.y)
        rival = real_scans.least_squares(scan.X, scan.y, scan.stated)
        contrasts, frequencies = np.transpose(
            [(model.contrast_, model.frequency_), rival]
        )
        errors = np.nan_to_num(abs(contrasts - scan.contrast), nan=1)
        right = (errors < 0.05) & (abs(frequencies / scan.frequency - 1) < 0.03)
        slip = any(w.category is UnrelatedReferenceWarning for w in caught)
        rows.append([*errors, *right, errors[0] < 1.96 * model.contrast_error_, slip])
    return *np.median(rows, axis=0)[:2], *np.mean(rows, axis=0)[2:]


def dephasing(cause, n_scans):
    """Return the frequency's miss and error, its coverage, and sound shots lost."""
    rows = []
    for seed in range(1000, 1000 + n_scans):
        flop = (
            real_scans.dephasing_flop(seed, cause) if cause else real_scans.flop(seed)
        )
        with warnings.catch_warnings(action="ignore"):
            model = NeighborPenalizedFringeRegressor(frequency="auto")
            model.fit(flop.X, flop.y)
        miss = abs(model.frequency_ / flop.frequency - 1)
        error = model.frequency_error_ / flop.frequency
        lost = model.outlier_mask_[flop.n_failed :].any()
        rows.append([miss, error, miss < 1.96 * error, miss < 3 * error, lost])
    return *np.median(rows, axis=0)[:2], *np.mean(rows, axis=0)[2:]


def main(n_apparatus=20):
    table, extras = defaultdict(list), defaultdict(list)
    for apparatus in range(1000, 1000 + n_apparatus):
        measure(apparatus, table, extras)
    print(f"Simulated, with skewed clouds. Median over {n_apparatus} apparatus.")
    print(f"{'':28}balance  5-95%   |ΔC|  by l.s. covered warned")
    print(f"{'target':28}  1.05    1.10  0.002")
    for name, rows in table.items():
        columns = np.transpose(rows)
        figures = *np.median(columns[:4], axis=1), *np.mean(columns[4:], axis=1)
        print(
            f"{name:28}"
            + "{:7.3f} {:7.3f} {:7.5f} {:7.5f} {:7.0%} {:7.0%}".format(*figures)
        )
    for name, values in extras.items():
        print(f"{name}: {np.median(values):.2f}, at most {max(values):.2f}")

    print(f"\nScans like real ones, {10 * n_apparatus} of each.")
    print(f"{'':29}|ΔC| by l.s.   right by l.s. covered    slip")
    for name, scene in REAL_LIKE.items():
        figures = real_like(scene, 10 * n_apparatus)
        print(f"{name:26}" + ("{:7.4f} " * 2 + "{:7.1%} " * 4).format(*figures))

    print(f"\nThe mean Rabi frequency of flops that die, {5 * n_apparatus} of each.")
    print(f"{'':29}miss   error covered  in 3 σ  sound shots left out")
    for cause in (*real_scans.CAUSES, None):
        figures = dephasing(cause, 5 * n_apparatus)
        print(f"{cause or 'the flops above':26}" + ("{:7.1%} " * 5).format(*figures))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
