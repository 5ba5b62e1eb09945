"""Time skcal against its peers, in one run and on one thread.

python examples/benchmarks/speed.py [files] [part ...]

The search writes that many frames of 6 MB to a temporary folder (default 500). Name
some parts to run only those: binning, checking, absorbing, fitting or searching.
"""

import sys
import tempfile
import time
import timeit
import warnings
from contextlib import nullcontext
from functools import partial
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np
import tifffile
from camera import kinds
from large_frames import OFFSET, SHAPE, ZOOM, enlarge, simulate
from scipy.optimize import minimize
from skimage.measure import block_reduce
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from threadpoolctl import threadpool_limits

from skcal import (
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedDifferenceRegressor,
    OpticalDensity,
    SuperpixelBinner,
    load_model,
    save_model,
)
from skcal._frames import compiled
from skcal.datasets import make_shots
from skcal.exceptions import SaturationWarning
from skcal.io import open_shots
from skcal.metrics import make_delta_theta_scorer

SCORER = make_delta_theta_scorer(contrast=0.92)


def race(label, ours, peer, theirs, target, rounds=9):
    """Time both in turn, so that a busy spell hits both, and compare the best times."""
    times = [
        [timeit.timeit(f, number=1, timer=time.process_time) for f in (ours, theirs)]
        for _ in range(rounds)
    ]
    mine, other = np.min(times, axis=0)
    verdict = (
        f"{other / mine:.1f}x faster"
        if mine < other
        else f"{mine / other:.2f}x the time"
    )
    print(f"{label}: {1e3 * mine:.1f} ms; {peer}: {1e3 * other:.1f} ms")
    print(f"    {verdict} (target: {target})", flush=True)


def without_numba():
    # A Mock in its place would itself take time on every call.
    return mock.patch.object(compiled, "_twin", new={}.get)


def signal_frames(run):
    """Yield each shot as one large frame, with no background but ``OFFSET``."""
    signals = run.X[:, :1] - run.X[:, 1:].astype(int) + OFFSET
    return (frame for (frame,) in enlarge(signals))


def binning(folder):
    run = simulate(60, absorption=False)
    frames = np.array(list(signal_frames(run)))
    binner = SuperpixelBinner(background=OFFSET).fit(frames)
    unchecked = SuperpixelBinner(check_frames=False).fit(frames)

    def ours():
        return binner.transform(frames)

    def reduce():
        return block_reduce(frames, (1, 128, 128))

    assert np.array_equal(ours(), reduce() - OFFSET * 128.0**2)
    race("Binning 60 frames", ours, "block_reduce", reduce, "4x faster")
    race("Binning 60 frames", ours, "frames.max()", frames.max, "1.6x the time")
    bare = partial(unchecked.transform, frames)
    race("Binning without checks", bare, "frames.max()", frames.max, "none")
    with without_numba():
        assert np.array_equal(ours(), reduce() - OFFSET * 128.0**2)
        race("Binning without numba", ours, "block_reduce", reduce, "faster")

    regressor = NeighborPenalizedAngleRegressor(atom_number=390_000).fit(ours(), run.y)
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


def checking():
    rng = np.random.default_rng(0)
    warnings.simplefilter("ignore", SaturationWarning)  # One kind is clipped.
    for name, take in kinds(SHAPE, rng).items():
        frames = np.tile(take(8), (4, 1, 1))  # Too many for the processor's cache.
        ours = partial(SuperpixelBinner().fit(frames).transform, frames)
        reduce = partial(block_reduce, frames, (1, 128, 128))
        most = "1.6x the time" if name == "plain" else "3x the time"
        race(f"Binning and checks, {name}", ours, "frames.max()", frames.max, most)
        race(f"Binning and checks, {name}", ours, "block_reduce", reduce, "faster", 3)
    small = kinds((100, 100), rng)
    for name, block in product(["plain", "spots on an EMCCD"], [2, 4, 10]):
        frames = small[name](2000)
        checked, bare = (
            partial(
                SuperpixelBinner(block, check_frames=on).fit(frames).transform, frames
            )
            for on in (True, False)
        )
        label = f"2000 frames of 100 x 100, {name}, in blocks of {block}"
        race(label, checked, "without checks", bare, "2x the time")


def absorbing():
    run = simulate(12, absorption=True)
    absorb(run, np.array(list(enlarge(run.X))), "noisy", [nullcontext, without_numba])
    repeated = run.X.astype(np.uint16).repeat(ZOOM, 2).repeat(ZOOM, 3)
    absorb(run, repeated, "enlarged", [nullcontext])


def absorb(run, frames, kind, each_loops):
    i_sat = run.i_sat

    def by_hand(mask):
        """Single precision throughout, and no check of the frames."""
        binned = []
        for atoms, probe, dark in frames:
            dark = dark.astype(np.float32)
            atoms, probe = atoms - dark, probe - dark
            logs = np.log(probe / atoms)
            if mask is not None:
                offset = logs[~mask].mean()
                logs -= offset
                probe *= np.exp(-offset)
            density = logs + (probe - atoms) / np.float32(i_sat)
            binned.append(density.reshape(12, 128, 16, 128).sum(axis=(1, 3)))
        return np.array(binned)

    for mask, scaled in (None, ""), (run.atom_mask, ", probe scaled"):
        model = make_pipeline(OpticalDensity(i_sat, atom_mask=mask), SuperpixelBinner())
        model.fit(frames)
        for (X, given), loops in product(
            [(open_shots(frames), "a stack"), (frames, "an array")], each_loops
        ):
            how, target = (
                ("", "2x faster") if loops is nullcontext else (", no numba", "none")
            )
            ours, theirs = partial(model.transform, X), partial(by_hand, mask)
            with loops():
                assert np.allclose(ours(), theirs(), rtol=1e-4, atol=0.1)
                label = f"Density and binning, {kind} shots as {given}{scaled}{how}"
                race(label, ours, "float32 NumPy", theirs, target, 3)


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
    race("Fit, 500 x 192", fit(paper, run), "Ridge", ridge(run), "2x the time", 200)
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


def searching(folder, n_files):
    run = simulate(n_files, absorption=False)
    for shot, frame in enumerate(signal_frames(run)):
        tifffile.imwrite(folder / f"shot_{shot}.tif", frame)
    y, regressor = run.y, NeighborPenalizedDifferenceRegressor()
    grid = {"alpha": np.geomspace(0.2, 200, 7), "cutoff": [0, 50, 100, 150, 200]}

    def whole():
        pipe = Pipeline(
            [("bin", SuperpixelBinner(background=OFFSET)), ("reg", regressor)]
        )
        nested = {f"reg__{name}": values for name, values in grid.items()}
        GridSearchCV(pipe, nested, scoring=SCORER).fit(open_shots(folder / "*.tif"), y)

    def by_hand():
        counts = SuperpixelBinner(background=OFFSET).fit_transform(
            open_shots(folder / "*.tif")
        )
        GridSearchCV(regressor, grid, scoring=SCORER).fit(counts, y)

    label = f"Search of the Pipeline, {n_files} files"
    race(label, whole, "bin once, then search", by_hand, "1.5x the time", 3)


def main(arguments):
    n_files = next((int(word) for word in arguments if word.isdigit()), 500)
    with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        parts = {
            "binning": partial(binning, Path(folder)),
            "checking": checking,
            "absorbing": absorbing,
            "fitting": lambda: fitting(make_shots(500, random_state=0)),
            "searching": partial(searching, Path(folder), n_files),
        }
        for name in [word for word in arguments if not word.isdigit()] or parts:
            parts[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
