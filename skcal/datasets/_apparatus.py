"""What every simulated camera looks at: the atoms, the cavity and smooth fields.

Lengths are in units of 1/16 of the frame's width, on a frame of 12 by 16 units.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter
from scipy.special import ndtr

from skcal._numerics.grid import Floats
from skcal._validation import check_number
from skcal.metrics import delta_theta

EXTENT = (12.0, 16.0)
CONTRAST = 0.92
# The optics resolve no more cells than this, however fine the sensor is.
OPTICAL_CELLS = (96, 128)

# The paper's run: 390,000 atoms, a cavity that resolves 310 µrad, and 120 of 500
# readings beyond ±200, which is a spread of 170. Noises are given as shares of the
# projection noise √N/2, because the paper's two rows scale that way.
_CAVITY_NOISE = 310e-6 * CONTRAST * np.sqrt(390_000)
_FREQUENCY_DRIFT = 2.4e-4
JZ_SPREAD = 0.553

# These two give the paper's baselines, 1.86 and 0.81 mrad, for the median apparatus.
_POSITION_JITTER = 0.07
_SIZE_JITTER = 0.021
_ATOM_NUMBER_JITTER = 0.03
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


@dataclass(frozen=True)
class Clouds:
    """Two Gaussian clouds in each shot, ↓ on the left and then ↑ on the right."""

    populations: Floats  # (shots, cloud)
    centres: Floats  # (shots, cloud, axis)
    widths: Floats  # (shots, cloud, axis)
    y: Floats  # (shots, 2): the cavity's Jz and δ/Δ

    @property
    def jz(self) -> Floats:
        return (self.populations[:, 1] - self.populations[:, 0]) / 2

    @property
    def atom_number(self) -> Floats:
        return self.populations.sum(axis=1)

    def shrunk(self, factor: float) -> "Clouds":
        """Return the same scene as a camera with a wider view sees it."""
        middle = np.divide(EXTENT, 2)
        centres = middle + (self.centres - middle) / factor
        return replace(self, centres=centres, widths=self.widths / factor)

    def mask(self, shape: tuple[int, int]) -> NDArray[np.bool_]:
        """Return the pixels within 3.6 widths of a cloud, which hold 99.85% of it."""
        centre, width = self.centres.mean(axis=0), self.widths.mean(axis=0)
        down, across = (
            (coordinates - centre[:, axis, None]) / width[:, axis, None]
            for axis, coordinates in enumerate(pixel_centres(shape))
        )
        return (np.hypot(down[:, :, None], across[:, None, :]) < 3.6).any(axis=0)

    def profiles(self, shot: int, shape: tuple[int, int]) -> tuple[Floats, Floats]:
        """Return each cloud's share of atoms in every row, and in every column."""
        shares = []
        for axis, n in enumerate(shape):
            edges = np.linspace(0, EXTENT[axis], n + 1)
            centre, width = self.centres[shot, :, axis], self.widths[shot, :, axis]
            share = np.diff(ndtr((edges - centre[:, None]) / width[:, None])) + 1e-100
            shares.append(share / share.sum(axis=1, keepdims=True))
        return shares[0], shares[1]


def draw_clouds(
    machine: np.random.Generator,
    rng: np.random.Generator,
    n_shots: int,
    *,
    atom_number: float,
    angle: float,
    cloud_shift: tuple[float, float],
    jz_spread: float,
    reference_noise: float,
) -> Clouds:
    """Draw the lasting geometry from ``machine``, and the shots from ``rng``."""
    centres = np.array([[6.0, 4.1], [6.0, 11.9]]) + machine.normal(0, 0.08, (2, 2))
    widths = np.array([1.55, 1.05]) * machine.uniform(0.95, 1.05, (2, 2))
    # The clouds leave one trap, so they share most of their motion and size.
    common, own = (
        rng.normal(size=(2, n_shots, 1, 2)),
        rng.normal(size=(2, n_shots, 2, 2)),
    )
    motion, breathing = 0.8 * common + 0.6 * own

    total = atom_number * np.exp(_ATOM_NUMBER_JITTER * rng.normal(size=n_shots))
    projection_noise = np.sqrt(total) / 2
    # The cavity reading squeezes the state: what remains unknown of Jz is then
    # independent of the reading.
    unknown = min(_CAVITY_NOISE, jz_spread)
    known = np.sqrt(jz_spread**2 - unknown**2) * projection_noise
    target = known * rng.normal(size=n_shots)
    jz = target + unknown * projection_noise * rng.normal(size=n_shots)
    jz += np.sin(angle) * CONTRAST * total / 2
    shift = _FREQUENCY_DRIFT * drift(rng, n_shots)[:, 0]
    reading = target - shift * total / 2 + reference_noise * rng.normal(size=n_shots)
    return Clouds(
        populations=np.maximum(np.rint(total[:, None] / 2 + jz[:, None] * [-1, 1]), 0),
        centres=centres + np.multiply(cloud_shift, EXTENT) + _POSITION_JITTER * motion,
        widths=widths * np.exp(_SIZE_JITTER * breathing),
        y=np.column_stack([reading, shift]),
    )


def streams(
    apparatus: int, random_state: int | np.random.Generator | None
) -> tuple[np.random.Generator, np.random.Generator]:
    """Return independent generators for the apparatus and for the shots."""
    check_number(apparatus, "apparatus", minimum=0, integer=True)
    seed = int(np.random.default_rng(random_state).integers(2**63))
    return np.random.default_rng(
        [0, apparatus + _FIRST_APPARATUS]
    ), np.random.default_rng([1, apparatus, seed])


def land(
    rng: np.random.Generator,
    atoms: float,
    down: Floats,
    across: Floats,
    brightness_spread: float = 0.0,
) -> Floats:
    """Let each atom of a cloud land at random, and return a factor for each pixel.

    The factor times the pixel's share of the cloud is the number of atoms in it.
    """
    rows, columns = (
        np.arange(len(shares)) * min(cells, len(shares)) // len(shares)
        for cells, shares in zip(OPTICAL_CELLS, (down, across), strict=True)
    )
    share = np.outer(np.bincount(rows, down), np.bincount(columns, across))
    landed: Any = rng.multinomial(int(atoms), share.ravel()).reshape(share.shape)
    if brightness_spread:
        landed = rng.gamma(landed / brightness_spread**2, brightness_spread**2)
    return (landed / share)[rows][:, columns]


def store(X: NDArray[Any], shot: int, counts: Floats) -> NDArray[Any]:
    """Put a shot into X, widening X if large pixels collect more than 16 bits hold."""
    if X.dtype == np.uint16 and counts.max() >= 2**16:
        X = X.astype(np.uint32)
    X[shot] = counts
    return X


def count_halves(atoms: Floats) -> Floats:
    """Return the atoms left and right of the middle, which an odd width splits."""
    columns = atoms.sum(axis=0)
    right = np.clip(np.arange(len(columns)) + 1 - len(columns) / 2, 0, 1)
    return np.array([columns @ (1 - right), columns @ right])


def ideal_delta_theta(y: Floats, populations: Floats) -> float:
    """Return Δθ for these ↓ and ↑ counts, or NaN where they define none."""
    total = populations.sum(axis=1)
    if len(y) < 2 or total.min() <= 0:
        return np.nan
    return delta_theta(y, np.diff(populations)[:, 0] / 2, total, contrast=CONTRAST)
