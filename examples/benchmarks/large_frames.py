"""Simulated runs of 1536×2048 uint16 frames, for the benchmarks of speed and memory.

Simulating so many pixels would take longer than the benchmarks. So each pixel of a
small frame is spread over 16×16, and is given noise that sums to zero over them.
"""

import os

import numpy as np
import tifffile

from skcal.datasets import make_absorption_shots, make_shots

SMALL, ZOOM = (96, 128), 16
SHAPE = (SMALL[0] * ZOOM, SMALL[1] * ZOOM)
OFFSET = 2000  # In counts. Above it, a difference of two frames is never negative.


def simulate(n_shots, *, absorption):
    """Return a run of small frames, whose ``atom_mask`` is that of the large ones."""
    if absorption:
        run = make_absorption_shots(n_shots, frame_shape=SMALL, random_state=0)
    else:
        run = make_shots(n_shots, frame_shape=SMALL, stray_drift=0.02, random_state=0)
    run.atom_mask = run.atom_mask.repeat(ZOOM, 0).repeat(ZOOM, 1)
    return run


def enlarge(small_shots):
    """Yield each shot as large frames."""
    rng = np.random.default_rng(0)
    noise = np.rint(rng.normal(0, 8, (2 * SMALL[0], ZOOM, SMALL[1], ZOOM // 2)))
    noise = rng.permuted(np.concatenate([noise, -noise], axis=3), axis=3)
    noise = noise.astype(np.int16).view(np.uint16)  # The sum wraps round as it should.
    for shot in small_shots:
        frames = np.empty((len(shot), SMALL[0], ZOOM, SMALL[1], ZOOM), np.uint16)
        for large, small in zip(frames, shot, strict=True):
            wide = (
                small.astype(np.uint16).repeat(ZOOM, 1).reshape(-1, 1, SMALL[1], ZOOM)
            )
            np.add(wide, noise[rng.integers(SMALL[0]) :][: SMALL[0]], out=large)
        yield frames.reshape(-1, *SHAPE)


def write_run(run, folder, n_files=None):
    """Write a TIFF a shot, and return the paths. Further files are links to those."""
    folder.mkdir()
    paths = [folder / f"shot_{shot}.tif" for shot in range(n_files or len(run.X))]
    for path, frames in zip(paths, enlarge(run.X), strict=False):
        tifffile.imwrite(path, frames, photometric="minisblack")
    for shot in range(len(run.X), len(paths)):
        os.link(paths[shot % len(run.X)], paths[shot])
    return paths
