"""Time skcal against its peers, in one run and on one thread.

python examples/benchmarks/speed.py [files]

The search writes that many frames of 6 MB to a temporary folder (default 500).
"""

import sys
import tempfile
import timeit
from pathlib import Path
from unittest import mock

import numpy as np
import tifffile
from scipy.optimize import minimize
from skimage.measure import block_reduce
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from threadpoolctl import threadpool_limits

from skcal import (
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedDifferenceRegressor,
    SuperpixelBinner,
    load_model,
    save_model,
)
from skcal.datasets import make_shots
from skcal.io import open_shots
from skcal.metrics import make_delta_theta_scorer

SCORER = make_delta_theta_scorer(contrast=0.92)


def race(label, ours, peer, theirs, target, rounds=9):
    """Time both in turn, so that a busy spell hits both, and compare the best times."""
    times = [
        [timeit.timeit(f, number=1) for f in (ours, theirs)] for _ in range(rounds)
    ]
    mine, other = np.min(times, axis=0)
    verdict = (
        f"{other / mine:.1f}x faster"
        if mine < other
        else f"{mine / other:.2f}x the time"
    )
    print(f"{label}: {1e3 * mine:.1f} ms; {peer}: {1e3 * other:.1f} ms")
    print(f"    {verdict} (target: {target})", flush=True)


def spread_over_pixels(counts):
    """Return a 1536×2048 frame with these superpixel sums: quicker than simulating."""
    whole, rest = np.divmod(np.rint(counts).astype(np.int64) + 100 * 128**2, 128**2)
    place = np.arange(128**2).reshape(1, 128, 1, 128)
    frame = whole.astype(np.uint16)[:, None, :, None] + (place < rest[:, None, :, None])
    return frame.reshape(1536, 2048)


def binning(run, folder):
    frames = np.array([spread_over_pixels(counts) for counts in run.X[:60]])
    binner = SuperpixelBinner(background=100).fit(frames)

    def ours():
        return binner.transform(frames)

    def reduce():
        return block_reduce(frames, (1, 128, 128))

    assert np.array_equal(ours(), reduce() - 100.0 * 128**2)
    race("Binning 60 frames", ours, "block_reduce", reduce, "5x faster")
    race("Binning 60 frames", ours, "frames.max()", frames.max, "1.5x the time")
    with mock.patch("skcal._numerics.blocks._compiled_kernel", return_value=None):
        assert np.array_equal(ours(), reduce() - 100.0 * 128**2)
        race("Binning without numba", ours, "block_reduce", reduce, "faster")

    regressor = NeighborPenalizedAngleRegressor().fit(run.X, run.y)
    save_model(Pipeline([("bin", binner), ("reg", regressor)]), folder / "model.joblib")
    model, frame = load_model(folder / "model.joblib"), frames[0]
    race(
        "Predicting one frame",
        lambda: model.predict(frame),
        "block_reduce",
        lambda: block_reduce(frame, 128),
        "faster",
        rounds=100,
    )


def scipy_bfgs(run):
    """The paper's route: the same cost, an analytic gradient, tolerance 1e-7."""
    counts = run.X.reshape(500, 192) / 65
    a = counts * (np.tile(np.repeat([-1, 1], 8), 12) - run.y[:, 1:]) / 2
    penalty = 20 * (np.abs(counts).sum(axis=1).mean() / 2000) ** 2
    unit = np.eye(192).reshape(192, 12, 16)
    steps = np.hstack([np.diff(unit, axis=axis).reshape(192, -1) for axis in (1, 2)])
    laplacian = steps @ steps.T

    def cost(x):
        residual, pull = x[0] + a @ x[1:] - run.y[:, 0], penalty * laplacian @ x[1:]
        gradient = np.r_[residual.sum(), residual @ a + pull]
        return (residual @ residual + x[1:] @ pull) / 1000, gradient / 500

    return lambda: minimize(
        cost, np.r_[0, np.ones(192)], jac=True, method="BFGS", tol=1e-7
    )


def fitting(run):
    paper, angle = (
        NeighborPenalizedDifferenceRegressor(),
        NeighborPenalizedAngleRegressor(),
    )

    def fit(model, shots):
        return lambda: model.fit(shots.X, shots.y)

    def ridge(shots):
        return lambda: Ridge().fit(shots.X.reshape(500, -1), shots.y[:, 0])

    race("Fit, 500 x 192", fit(paper, run), "BFGS", scipy_bfgs(run), "50x faster")
    race("Fit, 500 x 192", fit(paper, run), "Ridge", ridge(run), "1.5x the time", 200)
    race("Angle fit, 500 x 192", fit(angle, run), "Ridge", ridge(run), "none", 50)
    search = GridSearchCV(angle, {"alpha": angle.alphas_}, scoring=SCORER)
    race(
        "alpha='auto'",
        fit(angle, run),
        "GridSearchCV",
        fit(search, run),
        "20x faster",
        3,
    )
    fine = make_shots(500, grid_shape=(96, 128), random_state=0)
    race("Fit, 500 x 12,288", fit(paper, fine), "Ridge", ridge(fine), "5x the time")
    race(
        "Angle fit, 500 x 12,288", fit(angle, fine), "Ridge", ridge(fine), "5x the time"
    )


def searching(run, folder, n_files):
    for shot, counts in enumerate(run.X[:n_files]):
        tifffile.imwrite(folder / f"shot_{shot}.tif", spread_over_pixels(counts))
    y, regressor = run.y[:n_files], NeighborPenalizedDifferenceRegressor()
    grid = {"alpha": np.geomspace(0.2, 200, 7), "cutoff": [0, 50, 100, 150, 200]}

    def whole():
        pipe = Pipeline([("bin", SuperpixelBinner(background=100)), ("reg", regressor)])
        nested = {f"reg__{name}": values for name, values in grid.items()}
        GridSearchCV(pipe, nested, scoring=SCORER).fit(open_shots(folder / "*.tif"), y)

    def by_hand():
        counts = SuperpixelBinner(background=100).fit_transform(
            open_shots(folder / "*.tif")
        )
        GridSearchCV(regressor, grid, scoring=SCORER).fit(counts, y)

    label = f"Search of the Pipeline, {n_files} files"
    race(label, whole, "bin once, then search", by_hand, "1.5x the time", 7)


def main(n_files=500):
    run = make_shots(500, random_state=0)
    with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        binning(run, Path(folder))
        fitting(run)
        searching(run, Path(folder), n_files)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
