"""The squeezing of unsqueezed atoms under a readout that bends, by how it is found.

python examples/benchmarks/slope.py [apparatus]

The map is learned on 300 balanced shots, and evaluated on 1000 others. The truth is the
map's noise on 12,000 shots over its slope, from two runs 0.1 rad apart.
"""

import sys
import warnings
from collections import defaultdict
from functools import partial
from itertools import count

import numpy as np

from skcal import NeighborPenalizedAngleRegressor
from skcal.datasets import make_shots
from skcal.metrics import evaluate

ATOMS = 390_000
SCANS = {
    "fringe": np.linspace(-np.pi, np.pi, 250),
    "tilts": np.linspace(-0.15, 0.15, 40),
}


def compressed(X):
    """A camera that reads 8% low at the brightest superpixel of a balanced shot."""
    return X / (1 + 0.08 * X / 1.3e6)


def crosstalk(X):
    """5% of each cloud's light appears in the other, as from a ghost image."""
    return 0.95 * X + 0.05 * X[..., ::-1]


# The simulator's options, what then happens to its frames, and the working point.
FLAWS = {
    "none": ({}, None, 0),
    "45° from mid-fringe, C = 0.5": ({"contrast": 0.5}, None, np.pi / 4),
    "width as n^0.2": ({"swelling": 0.2}, None, 0),
    "light as n^0.9": ({"light_exponent": 0.9}, None, 0),
    "smear of 0.6%": ({"smear": 0.006}, None, 0),
    "gain down 18%": ({}, None, 0),
    "camera compresses": ({}, compressed, 0),
    "ghost image": ({}, crosstalk, 0),
}


def measure(flaw, apparatus, rows):
    options, spoil, point = FLAWS[flaw]
    seeds = count(100 * apparatus + 10 * list(FLAWS).index(flaw))
    gain = 0.82 if flaw.startswith("gain") else 1

    def frames(phase, gain=gain):
        """Return shots at these angles from mid-fringe."""
        X = make_shots(
            len(phase),
            phase=phase - np.pi / 2,
            apparatus=apparatus,
            random_state=next(seeds),
            **options,
        ).X
        return gain * (spoil(X) if spoil else X)

    def imbalance(angle, n_shots):
        X = frames(np.full(n_shots, point + angle))
        return 2 * model.predict(X) / model.predict_atom_number(X)

    model = NeighborPenalizedAngleRegressor(atom_number=ATOMS)
    model.fit(frames(np.zeros(300), gain=1))
    slope = (imbalance(0.05, 200).mean() - imbalance(-0.05, 200).mean()) / 0.1
    truth = -20 * np.log10(imbalance(0, 12_000).std() / slope * ATOMS**0.5)
    figure = partial(evaluate, model, frames(np.full(1000, point)), atom_number=ATOMS)
    results = {"assumed": figure(contrast=options.get("contrast", 0.92))}
    for name, steps in SCANS.items():
        results[name] = figure(scan=(frames(point + steps), point + steps))
    for name, one in results.items():
        low, high = one.squeezing_interval
        rows[flaw, name].append([one.squeezing_db - truth, low < truth < high])


def main(n_apparatus=20):
    rows = defaultdict(list)
    print(f"Simulated, {n_apparatus} apparatus: bias in dB, and coverage.")
    print(f"{'':30}" + "".join(f"{name:>22}" for name in ["assumed", *SCANS]))
    for flaw in FLAWS:
        with warnings.catch_warnings(action="ignore"):
            for apparatus in range(3000, 3000 + n_apparatus):
                measure(flaw, apparatus, rows)
        cells = [np.transpose(rows[flaw, name]) for name in ["assumed", *SCANS]]
        print(
            f"{flaw:30}"
            + "".join(
                f"{bias.mean():+10.2f} ± {bias.std() / len(bias) ** 0.5:.2f}"
                f"{covered.mean():5.0%}"
                for bias, covered in cells
            ),
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
