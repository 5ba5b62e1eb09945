"""Two ensembles: the phase beside an algebraic fit, and the map beside plain counting.

python examples/benchmarks/ellipse.py [phase | refusals | map | speed] [runs]

All shots are simulated. Those of `phase` and `refusals` are drawn here, without frames.
"""

import sys
import time
import tracemalloc
import warnings

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from skcal import NeighborPenalizedEllipseRegressor
from skcal.datasets import make_shots
from skcal.metrics import evaluate, fit_ellipse

CASES = [
    *(
        {"phase": phase, "atoms": atoms}
        for phase in (0.15, 0.8, np.pi / 2, np.pi - 0.15)
        for atoms in (200, 10_000, 1_000_000)
    ),
    *(
        {"phase": phase, "atoms": atoms} | flaw
        for flaw in ({"phase_noise": 0.05}, {"failed": 0.03}, {"spread": 1.0})
        for phase, atoms in ((0.15, 200), (0.8, 10_000), (np.pi - 0.15, 1_000_000))
    ),
    {"phase": 0.2, "heavy_tails": 0.008},
    {"phase": 0.2, "shared_noise": 0.02},
    {"shots": 30},
    {"phase": 0.0},
    {"phase": np.pi, "atoms": 1_000_000, "phase_noise": 0.05},
]
NO_ELLIPSE = [
    {"spread": 0.0},
    {"phase_noise": 10.0},
    {"spread": 0.3},
    {"arc": 1.0, "atoms": 1000},
    {"arc": 2.0, "atoms": 1000},
    {"arc": 1.5, "atoms": 300, "phase": 1.5},
    {"arc": 2.0, "atoms": 200, "phase": 0.3},
]


def draw(seed, phase=0.8, atoms=10_000, shots=300, **flaws):
    rng = np.random.default_rng([seed, atoms, round(1000 * phase)])
    common = rng.uniform(0, 2 * np.pi) + rng.uniform(
        0, flaws.get("arc", 2 * np.pi), shots
    )
    if "spread" in flaws:
        common = rng.normal(common[0], flaws["spread"], shots)
    second = rng.normal(common + phase, flaws.get("phase_noise", 0))
    shares = rng.binomial(atoms, 0.5 + 0.4 * np.cos(np.c_[common, second])) / atoms
    shares += flaws.get("heavy_tails", 0) * rng.standard_t(4, (shots, 2)) * [1, 2]
    shares += flaws.get("shared_noise", 0) * rng.normal(size=(shots, 1))
    failed = rng.random(shots) < flaws.get("failed", 0)
    shares[failed] = rng.random((failed.sum(), 2))
    return shares


def algebraic_phase(shares):
    """Fit a x² + b xy + c y² + … = 0 by least squares, with 4ac − b² held fixed."""
    x, y = (shares - shares.mean(axis=0)).T
    square, rest = np.c_[x * x, x * y, y * y], np.c_[x, y, np.ones_like(x)]
    square -= rest @ np.linalg.lstsq(rest, square, rcond=None)[0]
    constraint = [[0, 0, 2], [0, -1, 0], [2, 0, 0]]
    a, b, c = linalg.eigh(constraint, square.T @ square)[1][:, -1]
    return np.arccos(-b * np.sign(a) / (2 * np.sqrt(a * c)))


def fit_all(case, runs):
    """Return the fits that were not refused, and their distances from the truth."""
    fits = []
    for seed in range(runs):
        try:
            fits.append(fit_ellipse(draw(seed, **case)))
        except ValueError:
            continue
    misses = np.array([fit.phase for fit in fits]) - case.get("phase", 0.8)
    return misses, np.array([fit.phase_error for fit in fits])


def name(case):
    return ", ".join(f"{key} {value:.3g}" for key, value in case.items())


def phase(runs=40):
    print(f"In mrad, {runs} runs each: algebraic bias | bias, scatter, error, covered")
    covered = []
    for case in CASES:
        algebraic = np.mean([algebraic_phase(draw(i, **case)) for i in range(runs)])
        misses, errors = fit_all(case, runs)
        covered.extend(abs(misses) < 1.96 * errors)
        figures = 1e3 * np.array([misses.mean(), misses.std(), errors.mean()])
        print(
            f"{name(case):46}{1e3 * (algebraic - case.get('phase', 0.8)):8.1f} |",
            *(f"{figure:7.2f}" for figure in figures),
            f"{np.mean(covered[-len(misses) :]):5.0%}",
            f"{runs - len(misses)} refused" * (len(misses) < runs),
            flush=True,
        )
    print(f"Covered in all: {np.mean(covered):.1%} of {len(covered)}")


def refusals(runs=40):
    for case in NO_ELLIPSE:
        misses, errors = fit_all(case, runs)
        wrong = np.sum(abs(misses) > 3 * errors)
        print(f"{name(case):32}{runs - len(misses)} of {runs} refused, {wrong} wrong")


def up_shares(populations):
    return populations[:, 1::2] / (populations[:, ::2] + populations[:, 1::2])


def noise_across(shares, phase):
    """Return the root-mean-square distance from the true ellipse."""
    common = np.linspace(0, 2 * np.pi, 100_000)
    ellipse = KDTree(0.5 + 0.46 * np.cos(np.c_[common, common + phase]))
    return np.sqrt(np.mean(ellipse.query(shares)[0] ** 2))


def one_apparatus(apparatus, phase, atoms):
    def shoot(n_shots, seed, **state):
        return make_shots(
            n_shots,
            atom_number=atoms,
            atom_number_jitter=0.1,
            skew=apparatus % 2,
            apparatus=apparatus,
            random_state=seed,
            **state,
        )

    model = NeighborPenalizedEllipseRegressor(atom_number=atoms)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model.fit(shoot(300, 0, differential_phase=phase).X).ellipse_
    ratios = []
    for seed, later in enumerate([phase, phase + 0.5], start=1):
        run = shoot(400, seed, differential_phase=later)
        floor = noise_across(up_shares(run.ideal_populations), later)
        ratios.append(noise_across(model.predict(run.X), later) / floor)
    sums = np.array([run.X[:, model.labels_ == k].sum(axis=1) for k in range(4)]).T
    held = shoot(300, 3, differential_phase=0, phase=np.pi / 2)
    return [
        noise_across(up_shares(sums), later) / floor,
        *ratios,
        abs(fit.contrast - 0.92).max(),
        abs(fit.phase - phase) / fit.phase_error,
        evaluate(model, held.X).squeezing_interval[0],
        len(caught) > 0,
    ]


def the_map(runs=8):
    print(f"Median (worst) of {runs} apparatus. Noise is over a perfect camera's.")
    columns = "plain", "map", "at +0.5 rad", "|C − truth|", "|Δ − truth|/error"
    for phase, atoms in (0.15, 200_000), (0.8, 200_000), (1.57, 10**6), (0.8, 5000):
        rows = np.array([one_apparatus(i, phase, atoms) for i in range(runs)])
        figures = zip(columns, np.median(rows, axis=0), rows.max(axis=0), strict=False)
        print(
            f"Δ = {phase}, {atoms} atoms:",
            *(f"{what} {usual:.4f} ({worst:.4f});" for what, usual, worst in figures),
            f"false squeezing {np.sum(rows[:, 5] > 0)}; warned {rows[:, 6].sum():.0f}",
            flush=True,
        )


def speed(runs=3):
    for shots in 300, 50_000:
        for case in CASES[4], CASES[0], CASES[14], CASES[-1]:
            shares, seconds = draw(0, shots=shots, **case), []
            for _ in range(runs):
                start = time.process_time()
                fit_ellipse(shares)
                seconds.append(time.process_time() - start)
            print(f"{shots} shots, {name(case)}: {min(seconds):.2f} s", flush=True)
        tracemalloc.start()
        fit_ellipse(draw(0, shots=shots))
        print(f"{shots} shots: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
        tracemalloc.stop()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"phase": phase, "refusals": refusals, "map": the_map, "speed": speed}
    for part in sys.argv[1:2] or parts:
        parts[part](*map(int, sys.argv[2:]))
