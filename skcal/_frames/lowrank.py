"""Filling in the masked part of a frame from a low-rank model of empty frames.

    frame = scale · mean + Σ_k amplitude_k · component_k + white noise

The scale is free. Each component is normalised so that its amplitude has variance 1,
which makes the most probable amplitudes a ridge regression on the unmasked pixels.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from skcal._statistics import Floats

SMOOTHINGS = (0.0, 0.7, 1.2, 2.5, 5.0)
_BLUR_PIECE = 16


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
    basis = np.empty((1 + min(most, len(flat)), flat.shape[1]))
    basis[0], basis[1:] = mean, mixes[:, :most].T @ changes
    basis[1:] /= np.sqrt(len(flat))
    return basis.reshape(-1, *frames.shape[1:]), float(noise)


def smooth(basis: Floats, width: float, out: Floats) -> None:
    """Blur the components, which removes their pixel noise. The mean stays sharp."""
    for rows, band in _blurred_bands(basis, width):
        out[:, rows] = band


def _blurred_bands(basis: Floats, width: float) -> Iterator[tuple[slice, Floats]]:
    """Yield what `smooth` gives a few rows at a time, which stay in the cache."""
    down, across = (_blur_pieces(length, width) for length in basis.shape[1:])
    for rows, reach, matrix in down:
        if not width:
            yield rows, basis[:, rows]
            continue
        band = np.empty_like(basis[:, rows], order="C")
        band[0] = basis[0, rows]
        halfway = (matrix @ basis[1:, reach]).reshape(-1, basis.shape[2])
        lines = band[1:].reshape(halfway.shape)
        for part, columns, matrix_across in across:
            np.matmul(halfway[:, columns], matrix_across.T, out=lines[:, part])
        yield rows, band


@lru_cache(maxsize=2 * len(SMOOTHINGS))
def _blur_pieces(length: int, width: float) -> list[tuple[slice, slice, Floats]]:
    """Return a Gaussian blur along one axis, as the blocks of its banded matrix.

    Products with these are several times quicker than ``ndimage``'s own loop.
    """
    radius, pieces = int(4 * width + 0.5), []
    for start in range(0, length, _BLUR_PIECE):
        stop = min(start + _BLUR_PIECE, length)
        low, high = max(start - radius, 0), min(stop + radius, length)
        blur = np.eye(high - low)
        if width:
            blur = ndimage.gaussian_filter1d(blur, width, 0, mode="nearest")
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
    # For each smoothing, beyond the mask and under it:
    grams = np.zeros((len(SMOOTHINGS), 2, len(basis), len(basis)))
    overlaps = np.zeros((len(SMOOTHINGS), 2, len(basis), len(frames)))
    errors = np.zeros((len(SMOOTHINGS), len(basis)))
    for bands in zip(*(_blurred_bands(basis, w) for w in SMOOTHINGS), strict=True):
        rows = bands[0][0]
        # The scale is free, so the mean can go first. That spares the digits.
        changes = (frames[:, rows] - basis[0, rows]).reshape(len(frames), -1)
        for under in 0, 1:
            places = np.flatnonzero(mask[rows] == under)
            change = changes.take(places, axis=1)
            errors += under * np.vdot(change, change)
            for index, (_, band) in enumerate(bands):
                part = band.reshape(len(basis), -1).take(places, axis=1)
                grams[index, under] += part @ part.T
                overlaps[index, under] += part @ change.T
    for row, gram, overlap in zip(errors, grams, overlaps, strict=True):
        for size in range(1, len(basis) + 1):
            fitted = amplitudes(gram[0, :size, :size], overlap[0, :size], noise)
            gain = 2 * overlap[1, :size] - gram[1, :size, :size] @ fitted
            row[size - 1] -= (fitted * gain).sum()
    return errors / (len(frames) * np.count_nonzero(mask))


def choose_model(errors: Floats, ranks: Sequence[int]) -> tuple[float, int]:
    """Return the smoothing and the least rank whose error is as good as the best."""
    allowed = errors[:, ranks]
    good = allowed <= allowed.min() + 2e-4 * abs(allowed.min()) + 1e-10 * errors.max()
    column = int(good.any(axis=0).argmax())
    return SMOOTHINGS[int(allowed[:, column].argmin())], ranks[column]
