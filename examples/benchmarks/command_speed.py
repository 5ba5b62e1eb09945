"""Time the command on files of 1536×2048 pixels, against the least that it must do.

python examples/benchmarks/command_speed.py [shots] [rounds]

It writes 44 MB a shot to a temporary folder (default 200 shots). Each command runs in a
new process, with its default workers and its report, and the best round counts.
"""

import subprocess
import sys
import tempfile
import timeit
from collections import Counter
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from io import StringIO
from pathlib import Path
from unittest import mock

import numpy as np
import tifffile
from large_frames import simulate, write_run
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skcal
from skcal.cli import main as run_command
from skcal.io import open_shots
from skcal.io._runs.shots import FileArray
from skcal.metrics import make_delta_theta_scorer

# For each command: its scene, its flags, and the most times the plain fit it may take.
COMMANDS = [
    ("light", [], 1),
    ("light", ["--predict-background"], 2.5),
    ("shadow", ["--absorption"], 2.5),
    ("shadow", ["--absorption", "--predict-background"], 4),
]
READ_ALL = """
import glob, sys, sklearn, tifffile
for path in glob.glob(sys.argv[1] + "/*.tif"):
    tifffile.imread(path)
"""
MORE = 5  # The cost of a further shot is taken from a run this many times as long.


def write_scene(folder, run, n_files=None):
    paths = write_run(run, folder, n_files)
    tifffile.imwrite(f"{folder}_mask.tif", run.atom_mask.astype(np.uint8))
    jz = np.resize(run.y[:, 0], len(paths))
    jz += np.random.default_rng(0).normal(0, 1, len(jz))  # So that no shot repeats.
    np.savetxt(f"{folder}.csv", jz, header="jz", comments="")
    return paths


def arguments(folder, flags):
    line = ["fit", str(folder), "--frame", "0", "--background", "1", *flags]
    line += ["--reference", f"{folder}.csv", "--contrast", "0.92"]
    line += ["--dark", "2"] * ("--absorption" in flags)
    line += ["--atom-mask", f"{folder}_mask.tif"] * bool(flags)
    return [*line, "-o", f"{folder}.joblib"]


def best_times(jobs, rounds):
    """Time the jobs in turn, so that a busy spell hits them all."""
    times = [[timeit.timeit(job, number=1) for job in jobs] for _ in range(rounds)]
    return np.min(times, axis=0)


def python(*line):
    return partial(
        subprocess.run, [sys.executable, *line], check=True, capture_output=True
    )


def against_imports(folder, rounds):
    run, command = str(folder / "light"), partial(python, "-m", "skcal")
    jobs = {
        "import": python("-c", "import sklearn"),
        "read": python("-c", READ_ALL, run),
        "--help": command("--help"),
        "fit": command(*arguments(run, [])),
        "predict": command("predict", f"{run}.joblib", run, "-o", f"{run}_out.csv"),
    }
    times = dict(zip(jobs, best_times(jobs.values(), rounds), strict=True))
    print(
        "Importing scikit-learn: {import:.2f} s; and reading: {read:.2f} s".format(
            **times
        )
    )
    for name, peer, most in (
        ("--help", "import", 0.2),
        ("fit", "read", 2),
        ("predict", "read", 1.4),
    ):
        ratio = times[name] / times[peer]
        print(f"skcal {name}: {times[name]:.2f} s, {ratio:.2f}x (target: {most}x)")


def commands(folder, rounds):
    lines = [arguments(folder / scene, flags) for scene, flags, _ in COMMANDS]
    times = best_times([python("-m", "skcal", *line) for line in lines], rounds)
    for (_, flags, most), seconds in zip(COMMANDS, times, strict=True):
        ratio = f", {seconds / times[0]:.2f}x the plain fit (target: {most}x)"
        print(f"skcal fit {' '.join(flags)}: {seconds:.1f} s{ratio * bool(flags)}")


def further_shot(folder, paths, n_shots):
    def fit(scene):
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
            try:
                run_command(arguments(folder / scene, []))
            except SystemExit as stop:
                if stop.code:
                    raise

    def read():
        for path in paths[n_shots:]:
            tifffile.imread(path)

    few, many, reading = best_times(
        [partial(fit, "light"), partial(fit, "long"), read], 3
    )
    each = 1e3 / (len(paths) - n_shots)
    print(
        f"A further shot: {each * (many - few):.2f} ms; reading its file: "
        f"{each * reading:.2f} ms; {(many - few) / reading:.2f}x (target: 1.5x)"
    )


def reads_in_a_search(folder, runs):
    light, shadow = runs["light"].atom_mask, runs["shadow"].atom_mask
    for scene, step in [
        ("light", skcal.BackgroundPredictor(light, n_jobs=-1)),
        ("shadow", skcal.OpticalDensity("auto", atom_mask=shadow, n_jobs=-1)),
    ]:
        regressor = skcal.NeighborPenalizedAngleRegressor(atom_number=390_000)
        search = GridSearchCV(
            make_pipeline(step, skcal.SuperpixelBinner(), regressor),
            {"neighborpenalizedangleregressor__alpha": [2, 20, 200]},
            scoring=make_delta_theta_scorer(contrast=0.92),
        )
        dark = 2 if scene == "shadow" else None
        shots = open_shots(folder / scene, frame=0, background=1, dark=dark)
        with mock.patch.object(
            FileArray, "read", autospec=True, side_effect=FileArray.read
        ) as read:
            search.fit(shots, runs[scene].y)
        reads = Counter((c.args[0].path, str(c.args[1])) for c in read.call_args_list)
        print(
            f"A search of 3 candidates in 5 folds after {type(step).__name__} reads a "
            f"frame {read.call_count / len(reads):.2f} times on average, and at most "
            f"{max(reads.values())} (target: a fixed number)"
        )


def main(n_shots=200, rounds=2):
    runs = {
        "light": simulate(n_shots, absorption=False),
        "shadow": simulate(n_shots, absorption=True),
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for scene, run in runs.items():
            write_scene(folder / scene, run)
        paths = write_scene(folder / "long", runs["light"], MORE * n_shots)
        against_imports(folder, rounds)
        commands(folder, rounds)
        further_shot(folder, paths, n_shots)
        reads_in_a_search(folder, runs)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
