"""How often the error bars hold the truth, and failed shots are found.

python examples/benchmarks/error_bars.py [apparatus]
"""

import sys
import warnings
from collections import defaultdict

import numpy as np

from skcal import (
    NeighborPenalizedAngleRegressor,
    flag_out_of_range,
)
from skcal.datasets import make_shots
from skcal.metrics import evaluate


def measure(apparatus, tally):
    train = make_shots(500, apparatus=apparatus, random_state=0)
    test = make_shots(3000, apparatus=apparatus, random_state=1)
    for n in 60, 120, 500:
        model = NeighborPenalizedAngleRegressor().fit(train.X[:n], train.y[:n])
        lit = model.mean_counts_ > 0.05 * model.mean_counts_.max()
        errors = np.abs(model.coef_ - 1 / train.efficiency.ravel()) / model.coef_std_
        tally[f"weights under the clouds within 1.96 sigma, {n} shots"].append(
            np.mean(errors[lit] < 1.96)
        )
    tally["good shots rejected"].append(model.outlier_mask_.mean())
    tally["good shots flagged out of range"].append(
        flag_out_of_range(model, test.X).mean()
    )
    truth = evaluate(model, test.X[1000:], test.y[1000:], contrast=0.92).delta_theta
    for n in 20, 50:
        for start in range(0, 500, 50):
            some = slice(start, start + n)
            result = evaluate(model, test.X[some], test.y[some], contrast=0.92)
            low, high = result.interval
            tally[f"95% interval holds Δθ, {n} shots"].append(low < truth < high)
            bias = result.atom_number / test.atom_number[some].mean()
            tally[f"response within 2 errors of N's bias, {n} shots"].append(
                abs(result.response - bias) < 2 * result.response_error
            )
    run = make_shots(500, apparatus=apparatus, failed_fraction=0.03, random_state=2)
    found = model.fit(run.X, run.y).outlier_mask_
    tally["failed shots found"].append(found[run.failed].mean())


def main(n_apparatus=100):
    tally = defaultdict(list)
    with warnings.catch_warnings(action="ignore"):
        for apparatus in range(1000, 1000 + n_apparatus):
            measure(apparatus, tally)
    print(f"Simulated. Mean over {n_apparatus} apparatus.")
    for name in sorted(tally):
        print(f"{np.mean(tally[name]):8.3%}  {name}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
