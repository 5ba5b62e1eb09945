"""How often the checks of the frames cry wolf, on simulated cameras of twelve kinds.

python examples/benchmarks/camera.py [frames a kind] [rows] [columns]

Each camera is learned from eight frames, and then judges up to 3000 others. Simulating
them all would take long, so each pixel is drawn from its own 1000 simulated values.
"""

import sys

import numpy as np

from skcal import SuperpixelBinner
from skcal._frames.steps import frame_faults

POOL_PIXELS, POOL, BATCHES = 2e7, 1000, 3


def kinds(shape, rng):
    """Return, for each kind of camera, a function that takes so many frames."""
    rows, columns = np.ogrid[-1 : 1 : shape[0] * 1j, -1 : 1 : shape[1] * 1j]
    clouds = np.exp(-((rows / 0.22) ** 2 + ((abs(columns) - 0.42) / 0.17) ** 2) / 2)
    probe = 2500 * np.exp(-clouds) * (1 + 0.2 * np.sin(110 * columns + 33 * rows))
    down, across = (np.arange(n) % 6 - 3 for n in shape)
    spots = np.exp(-np.add.outer(down**2, across**2) / 2) * (clouds > 0.05)
    is_hot = rng.random(shape) < max(1e-4, 10 / clouds.size)
    hot = is_hot * rng.uniform(500, 30_000, shape)

    def ccd(light, kind, offset=100, noise=5, low=-np.inf, high=np.inf):
        def take(n):
            counts = rng.poisson(light(n) if callable(light) else light, (n, *shape))
            counts = np.rint(counts + rng.normal(offset, noise, counts.shape))
            return counts.clip(low, high).astype(kind)

        return take

    def emccd(light):
        def take(n):
            electrons = rng.gamma(rng.poisson(0.04 + light, (n, *shape)), 55)
            return rng.normal(950 + electrons, 17).astype(np.uint16)

        return take

    def single_atoms(n):
        return 15 * rng.poisson(13 * clouds, (n, *shape))

    plain = ccd(2500 * clouds, np.uint16)
    return {
        "plain": plain,
        "hot pixels": ccd(2500 * clouds, np.uint16, 100 + hot),
        "EMCCD": emccd(3 * clouds),
        "low counts": ccd(6 * clouds, np.uint16, 2, 0.6, low=0),
        "black clamped": ccd(2500 * clouds, np.uint16, 0, low=0),
        "8 bits": ccd(150 * clouds, np.uint8, 10, 2, low=0, high=255),
        "fringed probe": ccd(probe, np.uint16),
        "subtracted": ccd(2500 * clouds, np.int16, 0),
        "float32": lambda n: plain(n) / np.float32(3.7),
        "clipped": ccd(4500 * clouds, np.uint16, high=4095),
        "spots on an EMCCD": emccd(5 * spots),
        "grainy clouds": ccd(single_atoms, np.uint16, 200, 2),
    }


def main(n_frames=300_000, rows=48, columns=64):
    rng, size = np.random.default_rng(0), rows * columns
    depth = int(np.clip(POOL_PIXELS // size, 16, POOL))
    print(f"Simulated frames of {rows} x {columns} pixels that are said to be faulty:")
    for name, take in kinds((rows, columns), rng).items():
        counts, seen = np.zeros(3, dtype=int), 0
        while seen < n_frames:
            if not seen % (10 * BATCHES * depth):
                pool = take(depth).reshape(depth, size).T.ravel()
            if not seen % (BATCHES * depth):
                binner = SuperpixelBinner().fit(take(8))
            draws = rng.integers(depth, size=(depth, size), dtype=np.int32)
            frames = pool.take(draws + np.arange(0, pool.size, depth, np.int32))
            faults = frame_faults([binner], frames.reshape(depth, rows, columns))
            counts += np.count_nonzero([faults.clipped, faults.wrap, faults.lost], 1)
            seen += depth
        print(
            "{:18} of {}: {} clipped, {} wrapped, {} damaged".format(
                name, seen, *counts
            ),
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
