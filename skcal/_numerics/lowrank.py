"""Filling in the masked part of a frame from a low-rank model of empty frames.

    frame = scale · mean + Σ_k amplitude_k · component_k + white noise

The scale is free. Each component is normalised so that its amplitude has variance 1,
which makes the most probable amplitudes a ridge regression on the unmasked pixels.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from skcal._numerics.grid import Floats

SMOOTHINGS = (0.0, 0.7, 1.2, 2.5, 5.0)
_BLUR_PIECE = 32


def principal_components(frames: NDArray[Any], most: int) -> tuple[Floats, float]:
    """Return the mean stacked on the leading components, and the noise variance."""
    flat = frames.reshape(len(frames), -1)
    mean = flat.mean(axis=0, dtype=np.float64)
    scales = np.array([row @ mean for row in flat]) / (mean @ mean or np.inf)
    changes = np.outer(-scales.astype(flat.dtype), mean.astype(flat.dtype))
    changes += flat
    squares, mixes = np.linalg.eigh((changes @ changes.T).astype(np.float64))
    squares, mixes = squares[::-1], mixes[:, ::-1].astype(flat.dtype)
    spanned = min(len(flat), flat.shape[1]) - 1
    noise = np.median(squares[:spanned]) / max(flat.shape)
    # Noiseless frames still need a ridge that outweighs rounding.
    noise = max(noise, 1e-12 * squares[0] / len(flat), 1e-20 * (mean @ mean), 1e-300)
    components = mixes[:, :most].T @ changes / np.sqrt(len(flat))
    return np.vstack([mean, components]).reshape(-1, *frames.shape[1:]), float(noise)


def smooth(basis: Floats, width: float) -> Floats:
    """Blur the components, which removes their pixel noise. The mean stays sharp."""
    if not width:
        return basis
    blurred = np.empty_like(basis)
    blurred[0] = basis[0]
    down, across = (_blur_pieces(length, width) for length in basis.shape[1:])
    halfway = np.empty(basis.shape[1:])
    for image, out in zip(basis[1:], blurred[1:], strict=True):
        for part, reach, matrix in down:
            np.matmul(matrix, image[reach], out=halfway[part])
        for part, reach, matrix in across:
            np.matmul(halfway[:, reach], matrix.T, out=out[:, part])
    return blurred


def _blur_pieces(length: int, width: float) -> list[tuple[slice, slice, Floats]]:
    """Return a Gaussian blur along one axis, as the blocks of its banded matrix.

    Products with these are several times quicker than ``ndimage``'s own loop.
    """
    radius, pieces = int(4 * width + 0.5), []
    for start in range(0, length, _BLUR_PIECE):
        stop = min(start + _BLUR_PIECE, length)
        low, high = max(start - radius, 0), min(stop + radius, length)
        blur = ndimage.gaussian_filter1d(np.eye(high - low), width, 0, mode="nearest")
        pieces.append(
            (slice(start, stop), slice(low, high), blur[start - low : stop - low])
        )
    return pieces


def amplitudes(gram: Floats, overlaps: Floats, noise: float) -> Floats:
    """Return the scale and the amplitudes, from products over the unmasked pixels."""
    ridge = np.full(len(gram), noise)
    ridge[0] = 0 if gram[0, 0] else 1
    return np.linalg.solve(gram + np.diag(ridge), overlaps).astype(np.float64)


def held_out_errors(
    basis: Floats, noise: float, frames: NDArray[Any], mask: NDArray[np.bool_]
) -> Floats:
    """Return the mean squared error under the mask, ``(smoothings, 1 + rank)``."""
    regions = [np.flatnonzero(~mask), np.flatnonzero(mask)]
    flat = frames.reshape(len(frames), -1)
    # The scale is free, so the mean can go first. That spares the digits.
    changes = [flat.take(places, axis=1) - basis[0].take(places) for places in regions]
    errors = np.full((len(SMOOTHINGS), len(basis)), np.vdot(changes[1], changes[1]))
    for row, width in zip(errors, SMOOTHINGS, strict=True):
        images = smooth(basis, width).reshape(len(basis), -1)
        grams, overlaps = [], []
        for places, change in zip(regions, changes, strict=True):
            part = images.take(places, axis=1)
            grams.append(part @ part.T)
            overlaps.append(part @ change.T)
        del images, part
        for size in range(1, len(basis) + 1):
            fitted = amplitudes(grams[0][:size, :size], overlaps[0][:size], noise)
            gain = 2 * overlaps[1][:size] - grams[1][:size, :size] @ fitted
            row[size - 1] -= (fitted * gain).sum()
    return errors / (len(frames) * len(regions[1]))


def choose_model(errors: Floats, ranks: Sequence[int]) -> tuple[float, int]:
    """Return the smoothing and the least rank whose error is as good as the best."""
    allowed = errors[:, ranks]
    good = allowed <= allowed.min() + 2e-4 * abs(allowed.min()) + 1e-10 * errors.max()
    column = int(good.any(axis=0).argmax())
    return SMOOTHINGS[int(allowed[:, column].argmin())], ranks[column]
