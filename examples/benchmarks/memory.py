"""Peak memory, and time, on files of 1536×2048 pixels. Linux only.

python examples/benchmarks/memory.py [few shots] [many shots] [jobs, such as absorption]

Each job fits a Pipeline in a new process, with two workers. The files are links to a
few real ones, so they take little disk and are read from the page cache.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from large_frames import simulate, write_run
from sklearn.pipeline import make_pipeline

import skcal
from skcal.datasets import make_shots
from skcal.io import open_shots

DISTINCT, MOST_MEGABYTES = 64, 400
JOBS = {
    "plain": "fluorescence",
    "predicted background": "fluorescence",
    "absorption": "absorption",
    "absorption, predicted probe": "absorption",
}


def megabytes(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def prepare(name, n_shots, folder):
    """Return the model, the shots and the reference."""
    regressor = skcal.NeighborPenalizedAngleRegressor()
    if name not in JOBS:
        fine = make_shots(n_shots, grid_shape=(96, 128), random_state=0)
        return regressor, fine.X, fine.y
    truth = np.load(folder / f"{JOBS[name]}.npz")
    mask, dark, steps = truth["mask"], None, []
    predictor = (
        skcal.BackgroundPredictor(mask, n_jobs=2) if "predicted" in name else None
    )
    if JOBS[name] == "absorption":
        options = {"atom_mask": mask, "probe": predictor, "n_jobs": 2}
        steps, dark = [skcal.OpticalDensity("auto", **options)], 2
    elif predictor:
        steps = [predictor]
    files = [folder / JOBS[name] / f"shot_{shot}.tif" for shot in range(n_shots)]
    model = make_pipeline(*steps, skcal.SuperpixelBinner(n_jobs=2), regressor)
    shots = open_shots(files, frame=0, background=1, dark=dark)
    return model, shots, np.resize(truth["y"], (n_shots, 2))


def job(name, n_shots, folder):
    warnings.simplefilter("ignore")  # The shots repeat.
    model, X, y = prepare(name, n_shots, folder)
    before, start = megabytes("VmRSS"), time.perf_counter()
    model.fit(X, y)
    print(json.dumps([before, megabytes("VmHWM"), time.perf_counter() - start]))


def measure(name, n_shots, folder):
    command = [sys.executable, __file__, "--job", name, str(n_shots), folder]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    before, peak, seconds = json.loads(output)
    print(
        f"{name:28}{n_shots:5} shots: {peak - before:4.0f} MB above the imports "
        f"({(peak - before) / MOST_MEGABYTES:.2f} of the target), {peak:4.0f} MB in "
        f"all, {1e3 * seconds / n_shots:5.1f} ms a shot",
        flush=True,
    )
    return peak - before


def main(few=500, many=5000, *jobs):
    few, many = int(few), int(many)
    with tempfile.TemporaryDirectory() as folder:
        for scene in {JOBS[name] for name in jobs or JOBS}:
            run = simulate(DISTINCT, absorption=scene == "absorption")
            write_run(run, Path(folder, scene), many)
            np.savez(Path(folder, scene), y=run.y, mask=run.atom_mask)
        for name in jobs or JOBS:
            low, high = (measure(name, n_shots, folder) for n_shots in (few, many))
            print(f"    {high / low:.2f}x the memory for {many / few:g}x the shots")
        measure("12,288 superpixels", few, folder)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--job"]:
        job(sys.argv[2], int(sys.argv[3]), Path(sys.argv[4]))
    else:
        main(*sys.argv[1:])
