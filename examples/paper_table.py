"""Both rows of the table in arXiv:2109.08221, from the simulator, beside the paper's.

python examples/paper_table.py
"""

from sklearn.model_selection import GridSearchCV

from skcal import (
    MeanPositionRegressor,
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedDifferenceRegressor,
    PlainCountRegressor,
)
from skcal.datasets import make_shots
from skcal.metrics import evaluate, make_delta_theta_scorer

CONTRAST, CUTOFF = 0.92, 200

# The paper tunes on 500 shots, and tests on others that lie within its cutoff.
train = make_shots(500, random_state=0)
search = GridSearchCV(
    NeighborPenalizedDifferenceRegressor(),
    {"alpha": [2, 20, 200], "cutoff": [0, 100, 200]},
    scoring=make_delta_theta_scorer(contrast=CONTRAST, max_abs_jz=CUTOFF),
)
models = {
    "no correction": PlainCountRegressor(atom_number=390_000),
    "mean position": MeanPositionRegressor(atom_number=390_000),
    "learned map": search,
    "least angle variance": NeighborPenalizedAngleRegressor(),
}
for model in models.values():
    model.fit(train.X, train.y)
print(f"Simulated shots; Δθ in mrad. The search chose {search.best_params_}.")

days = {
    "θ = 0, N = 390,000": (
        make_shots(1000, random_state=1),
        ["1.86 ± 0.09", "0.81 ± 0.06", "0.69 ± 0.06", ""],
    ),
    "θ = 25 mrad, N = 240,000, another day, same map": (
        make_shots(
            1000,
            atom_number=240_000,
            angle=0.025,
            cloud_shift=(0.008, -0.004),
            random_state=2,
        ),
        ["2.23 ± 0.15", "1.03 ± 0.06", "0.88 ± 0.06", ""],
    ),
}
for title, (test, published) in days.items():
    qpn = test.atom_number.mean() ** -0.5
    print(f"\n{title}: QPN {1e3 * qpn:.2f}, noise floor {1e3 * test.floor:.2f}")
    print(f"{'':22}{'paper':>12}{'here':>7}{'95% interval':>15}{'mean N':>10}")
    for (name, model), paper in zip(models.items(), published, strict=True):
        result = evaluate(model, test.X, test.y, contrast=CONTRAST, max_abs_jz=CUTOFF)
        interval = " to ".join(f"{1e3 * limit:.2f}" for limit in result.interval)
        print(
            f"{name:22}{paper:>12}{1e3 * result.delta_theta:7.2f}{interval:>15}"
            f"{result.atom_number:10,.0f}"
        )
