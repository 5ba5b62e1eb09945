"""Peak memory above the imports, and time, on files of 1536×2048 pixels. Linux only.

python examples/benchmarks/memory.py

Each job runs in a new process. The files are links to a few real ones, so they take
little disk and are read from the page cache.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import tifffile
from sklearn.pipeline import make_pipeline
from speed import spread_over_pixels

import skcal
from skcal.datasets import make_shots
from skcal.io import open_shots

DISTINCT = 50
JOBS = [
    ("bin", 500),
    ("bin", 5000),
    ("background", 500),
    ("background", 1500),
    ("absorption", 500),
    ("absorption+probe", 500),
    ("fine-grid", 500),
]


def megabytes(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def job(name, n_shots, folder):
    warnings.simplefilter("ignore")  # The frames repeat, and are no real absorption.
    mask = np.zeros((1536, 2048), dtype=bool)
    mask[128:-128, 128:-128] = True
    first = {
        "background": [skcal.BackgroundPredictor(mask)],
        "absorption": [skcal.OpticalDensity(1000, atom_mask=mask)],
        "absorption+probe": [
            skcal.OpticalDensity(1000, probe=skcal.BackgroundPredictor(mask))
        ],
    }.get(name, [])
    y = np.resize(np.load(folder / "y.npy"), (n_shots, 2))
    fine = (
        make_shots(500, grid_shape=(96, 128), random_state=0)
        if name == "fine-grid"
        else None
    )
    before, start = megabytes("VmRSS"), time.perf_counter()
    regressor = skcal.NeighborPenalizedAngleRegressor()
    if fine:
        regressor.fit(fine.X, fine.y)
    else:
        files = [folder / f"shot_{shot}.tif" for shot in range(n_shots)]
        shots = open_shots(files, frame=0, background=1)
        make_pipeline(*first, skcal.SuperpixelBinner(), regressor).fit(shots, y)
    peak, seconds = megabytes("VmHWM") - before, time.perf_counter() - start
    print(
        f"{name:17}{n_shots:6} shots {peak:6.0f} MB {1e3 * seconds / n_shots:7.1f} ms "
        "a shot"
    )


def main():
    run, rng = make_shots(DISTINCT, random_state=0), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.save(folder / "y.npy", run.y)
        for shot in range(max(n for _, n in JOBS)):
            path = folder / f"shot_{shot}.tif"
            if shot < DISTINCT:
                pair = rng.integers(20, size=(2, 1536, 2048), dtype=np.uint16)
                pair[0] += spread_over_pixels(run.X[shot])
                pair[1] += 100
                tifffile.imwrite(path, pair)
            else:
                os.link(folder / f"shot_{shot % DISTINCT}.tif", path)
        for kind, n_shots in JOBS:
            subprocess.run(
                [sys.executable, __file__, kind, str(n_shots), name], check=True
            )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        job(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]))
    else:
        main()
