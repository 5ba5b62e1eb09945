"""What the simulated cameras share: the frame, smooth fields and random streams.

Lengths are in units of 1/16 of the frame's width, on a frame of 12 by 16 units.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from skcal._statistics import Floats

EXTENT = (12.0, 16.0)
# The optics resolve no more cells than this, however fine the sensor is.
OPTICAL_CELLS = (96, 128)
PAPER_ATOMS = 390_000

# Of a hundred seeds, this one has the baselines nearest to the paper's.
_FIRST_APPARATUS = 38


def pixel_centres(shape: tuple[int, int]) -> tuple[Floats, Floats]:
    """Return the coordinates of the rows and of the columns."""
    down, across = (
        (np.arange(n) + 0.5) * extent / n
        for n, extent in zip(shape, EXTENT, strict=True)
    )
    return down, across


def smooth_field(
    rng: np.random.Generator, shape: tuple[int, int], length: float
) -> Floats:
    """Draw a field of unit variance and this correlation length.

    It is a sum of plane waves, so every resolution samples the same field.
    """
    n_waves = 60
    k_down, k_across = rng.normal(scale=1 / length, size=(2, n_waves, 1))
    phase = rng.uniform(0, 2 * np.pi, size=(n_waves, 1))
    down, across = pixel_centres(shape)
    waves = np.exp(1j * (k_down * down + phase)).T @ np.exp(1j * k_across * across)
    return np.sqrt(2 / n_waves) * waves.real


def drift(rng: np.random.Generator, n_shots: int, n_series: int = 1) -> Floats:
    """Draw ``(shots, series)`` of unit variance that wander over about ten shots."""
    memory = 0.9
    kicks = rng.normal(size=(n_shots, n_series))
    kicks[1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], kicks, axis=0)


def streams(
    apparatus: int, random_state: int | np.random.Generator | None
) -> tuple[np.random.Generator, np.random.Generator]:
    """Return independent generators for the apparatus and for the shots.

    An option draws from a child that one of them spawns, so it changes no other draw.
    """
    seed = int(np.random.default_rng(random_state).integers(2**63))
    return np.random.default_rng(
        [0, apparatus + _FIRST_APPARATUS]
    ), np.random.default_rng([1, apparatus, seed])


def land(
    rng: np.random.Generator,
    atoms: float,
    down: Floats,
    across: Floats,
    resolved: tuple[int, int],
    brightness_spread: float = 0.0,
) -> Floats:
    """Let each atom of a cloud land at random, and return a factor for each pixel.

    The factor times the pixel's share of the cloud is the number of atoms in it. The
    optics tell so many rows and columns apart as ``resolved`` says.
    """
    rows, columns = (
        np.arange(len(shares)) * min(cells, len(shares)) // len(shares)
        for cells, shares in zip(resolved, (down, across), strict=True)
    )
    share = np.outer(np.bincount(rows, down), np.bincount(columns, across))
    chances = np.minimum(share.ravel(), 1)  # Rounding can take a lone cell beyond 1.
    landed: Any = rng.multinomial(int(atoms), chances).reshape(share.shape)
    if brightness_spread:
        landed = rng.gamma(landed / brightness_spread**2, brightness_spread**2)
    return (landed / share)[rows][:, columns]


def store(X: NDArray[Any], shot: int, counts: Floats) -> NDArray[Any]:
    """Put a shot into X, widening X if large pixels collect more than 16 bits hold."""
    if X.dtype == np.uint16 and counts.max() >= 2**16:
        X = X.astype(np.uint32)
    X[shot] = counts
    return X
