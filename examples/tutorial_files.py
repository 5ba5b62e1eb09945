"""Write the simulated files of one of the manual's tutorials into the current folder.

python examples/tutorial_files.py cavity|clock|gradiometer|tomography [SEED]

Another seed gives other shots of the same apparatus.
"""

import sys
from itertools import count
from pathlib import Path

import h5py
import numpy as np
import tifffile

from skcal.datasets import make_shots

HALF_SPLITTING = 3.417e9  # Of rubidium 87, in Hz.


def write_log(path, **columns):
    """Write a table whose first column numbers the shots from 1."""
    values = np.column_stack(list(columns.values()))
    table = np.column_stack([np.arange(1, len(values) + 1), values])
    header = ",".join(["shot", *columns])
    np.savetxt(path, table, fmt="%.7g", delimiter=",", header=header, comments="")


def write_tiffs(folder, pairs):
    """Write one file for each shot's atoms, and one for its background."""
    Path(folder).mkdir(exist_ok=True)
    for shot, (atoms, background) in enumerate(pairs, start=1):
        tifffile.imwrite(f"{folder}/atoms_{shot}.tif", atoms)
        tifffile.imwrite(f"{folder}/bg_{shot}.tif", background)


def cavity(seeds):
    """The paper's sensor: 390,000 atoms, squeezed by a cavity that reads their Jz."""
    camera = {"frame_shape": (96, 128)}
    run = make_shots(800, random_state=next(seeds), **camera)
    write_tiffs("run", run.X)
    write_log("cavity.csv", Jz=run.y[:, 0], offset_Hz=run.y[:, 1] * HALF_SPLITTING)

    tilts = np.random.default_rng(next(seeds)).permutation(np.linspace(-0.15, 0.15, 40))
    scan = make_shots(40, angle=tilts, random_state=next(seeds), **camera)
    write_tiffs("tilts", scan.X)
    write_log("tilts.csv", tilt_mrad=1e3 * tilts)


def clock(seeds):
    """A clock that images its two states in turn, each with its own background."""

    def write(path, n_shots, **state):
        camera = {"frame_shape": (24, 32), "contrast": 0.85}
        run = make_shots(n_shots, random_state=next(seeds), **camera, **state)
        ground, excited = np.split(run.X, 2, axis=-1)
        with h5py.File(path, "w") as file:
            file["ground"], file["ground_bg"] = ground[:, 0], ground[:, 1]
            file["excited"], file["excited_bg"] = excited[:, 0], excited[:, 1]

    phase = np.random.default_rng(next(seeds)).uniform(0, 360, 300)
    write("fringe.h5", 300, atom_number=200_000, phase=np.radians(phase))
    write_log("fringe.csv", phase_deg=phase)
    steps = np.resize(np.geomspace(5e3, 3e5, 5), 2000)
    write("unsqueezed.h5", 2000, atom_number=steps, jz_spread=1)
    write("squeezed.h5", 500, atom_number=200_000, jz_spread=0.4)


def gradiometer(seeds):
    """Two interferometers, one above the other, each with its ports side by side."""

    def write(folder, n_shots, **state):
        lab = {"frame_shape": (64, 64), "layout": "grid", "contrast": 0.8}
        run = make_shots(
            n_shots, atom_number=200_000, random_state=next(seeds), **lab, **state
        )
        Path(folder).mkdir(exist_ok=True)
        for shot, pair in enumerate(run.X, start=1):
            tifffile.imwrite(
                f"{folder}/shot_{shot}.tif", pair, photometric="minisblack"
            )

    write("calibration", 300, differential_phase=0.8)
    write("signal", 600, differential_phase=0.9)
    common = np.random.default_rng(next(seeds)).normal(np.pi / 2, 0.05, 300)
    write("locked", 300, differential_phase=0, phase=common, squeezing=8)


def tomography(seeds):
    """A twisted state, whose Jz is quietest after a rotation by 25 degrees."""

    def write(path, n_shots, **state):
        camera = {"frame_shape": (24, 32), "atom_number": 100_000, "contrast": 0.9}
        np.save(
            path, make_shots(n_shots, random_state=next(seeds), **camera, **state).X
        )

    write("unsqueezed.npy", 500, jz_spread=1)
    tilts = np.random.default_rng(next(seeds)).permutation(np.linspace(-0.3, 0.3, 100))
    write("tilts.npy", 100, angle=tilts, jz_spread=0.3)
    write_log("tilts.csv", tilt_rad=tilts)
    for degrees in (0, 10, 15, 20, 25, 30, 35, 40, 55, 85, 115, 145):
        turn = np.radians(degrees - 25)
        spread = np.hypot(0.3 * np.cos(turn), 4 * np.sin(turn))
        write(f"rotation_{degrees}.npy", 150, jz_spread=spread)


LABS = {lab.__name__: lab for lab in (cavity, clock, gradiometer, tomography)}

if __name__ == "__main__":
    if len(sys.argv) not in (2, 3) or sys.argv[1] not in LABS:
        sys.exit(__doc__)
    name, seed = [*sys.argv[1:], "0"][:2]
    LABS[name](count(100 * int(seed)))
