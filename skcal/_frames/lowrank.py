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

from skcal._statistics import Floats

SMOOTHINGS = (0.0, 0.7, 1.2, 2.5, 5.0)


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


def smooth(basis: Floats, width: float) -> Floats:
    """Blur the components, which removes their pixel noise. The mean stays sharp."""
    blurred = basis.copy()
    ndimage.gaussian_filter(basis[1:], (0, width, width), 0, blurred[1:], "nearest")
    return blurred


def amplitudes(gram: Floats, overlaps: Floats, noise: float) -> Floats:
    """Return the scale and the amplitudes, from products over the unmasked pixels."""
    ridge = np.full(len(gram), noise)
    ridge[0] = 0 if gram[0, 0] else 1
    return np.linalg.solve(gram + np.diag(ridge), overlaps).astype(np.float64)


def held_out_errors(
    basis: Floats, noise: float, frames: NDArray[Any], mask: NDArray[np.bool_]
) -> Floats:
    """Return the mean squared error under the mask, ``(smoothings, 1 + rank)``."""
    parts = np.flatnonzero(~mask), np.flatnonzero(mask)
    # The scale is free, so the mean can go first. That spares the digits.
    flat, mean = frames.reshape(len(frames), -1), basis[0].ravel()
    changes = [flat.take(part, axis=1) - mean[part] for part in parts]
    errors = np.full((len(SMOOTHINGS), len(basis)), np.vdot(changes[1], changes[1]))
    for row, width in zip(errors, SMOOTHINGS, strict=True):
        blurred = smooth(basis, width).reshape(len(basis), -1)
        beyond, under = (blurred.take(part, axis=1) for part in parts)
        gram, overlaps = beyond @ beyond.T, beyond @ changes[0].T
        gram_under, overlaps_under = under @ under.T, under @ changes[1].T
        del blurred, beyond, under
        for n in range(1, len(basis) + 1):
            fitted = amplitudes(gram[:n, :n], overlaps[:n], noise)
            gain = 2 * overlaps_under[:n] - gram_under[:n, :n] @ fitted
            row[n - 1] -= (fitted * gain).sum()
    return errors / changes[1].size


def choose_model(errors: Floats, ranks: Sequence[int]) -> tuple[float, int]:
    """Return the smoothing and the least rank whose error is as good as the best."""
    allowed = errors[:, ranks]
    good = allowed <= allowed.min() + 2e-4 * abs(allowed.min()) + 1e-10 * errors.max()
    column = int(good.any(axis=0).argmax())
    return SMOOTHINGS[int(allowed[:, column].argmin())], ranks[column]
