"""The noise of a cloud: what is left of a shot when the cloud may move and swell.

Jitter changes a superpixel by ten times its shot noise, and would hide damage of that
size. But jitter is smooth. So a cloud's counts are given the covariance

    Σ = diag(dark + gain · mean) + Mᵀ M

whose rows M are the smooth changes of the mean cloud, and Σ⁻¹ filters those out.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, optimize

from skcal._frames.clouds import Clouds
from skcal._frames.shapes import cloud_moments, derivative
from skcal._statistics import Floats

# The size of a smooth change, as a share of the cloud: a few times any jitter.
_SMOOTH_CHANGE = 0.2
_FINER_CHANGE = 0.03  # Of that, for the third and fourth powers that follow with it.
_NOISE_STEPS = 4
_LARGEST_SQUARE = 25.0  # In fitting the noise, no superpixel counts for more than 5σ.
_ROUNDING = 1e-6  # Of the brightest superpixel: the noise of noiseless counts.


@dataclass(frozen=True, eq=False)
class CloudNoise:
    """Σ for one cloud. Frames are cut to its ``box``, as ``(..., rows, cols)``."""

    box: tuple[slice, slice]
    inside: NDArray[np.bool_]  # The cloud's own superpixels.
    mean: Floats
    changes: Floats  # M, as (changes, rows, cols)
    dark: float  # In counts²: the camera and the stray light.
    gain: float  # In counts: about what one atom gives.

    @classmethod
    def of(
        cls, mean: Floats, region: NDArray[np.bool_], dark: float = 0, gain: float = 0
    ) -> Self:
        """Describe the cloud in a region of the whole ``mean`` map."""
        (box,) = ndimage.find_objects(region.astype(np.intp))
        changes = _smooth_changes(mean, region)[:, *box] * region[box]
        return cls(box, region[box], (mean * region)[box], changes, dark, gain)

    def fitted(self, maps: Floats) -> Self:
        """Find ``dark`` and ``gain`` from whole maps that scatter about the mean."""
        inside, left = self.inside, self.leftover(maps)[0]
        squares = np.mean(left**2, axis=0)[inside]
        dark, gain = np.quantile(squares, 0.1), squares.sum() / self.light.sum()
        for _ in range(_NOISE_STEPS):
            cloud = replace(self, dark=dark, gain=gain)
            expected = cloud.precision(np.ones(inside.shape), 1, -1)[inside]
            squares = cloud.filter(left)[:, inside] ** 2 / expected
            terms = (
                np.array([inside, self.light])[:, inside].T
                / cloud.variance[inside, None]
            )
            sizes = np.linalg.norm(terms, axis=0)  # Older solvers stall on tiny ones.
            seen = squares.clip(max=_LARGEST_SQUARE).mean(axis=0)
            dark, gain = optimize.nnls(terms / sizes, seen, maxiter=100)[0] / sizes
        return replace(self, dark=float(dark), gain=float(gain))

    @cached_property
    def light(self) -> Floats:
        return self.mean.clip(0)

    @cached_property
    def variance(self) -> Floats:
        return self.dark + self.gain * self.light + (_ROUNDING * self.light.max()) ** 2

    @cached_property
    def _smooth(self) -> Floats:
        """W, for which Σ⁻¹ = diag(1/variance) − Wᵀ W."""
        root = np.sqrt(self.variance)
        whitened = (self.changes / root).reshape(len(self.changes), -1)
        _, sizes, directions = np.linalg.svd(whitened, full_matrices=False)
        directions *= (sizes / np.hypot(sizes, 1))[:, None]
        return directions.reshape(-1, *root.shape) / root

    def leftover(self, maps: Floats) -> tuple[Floats, Floats]:
        """Return whole maps less the mean cloud scaled to each, and those scales."""
        counts = maps[:, *self.box] * self.inside
        scales = counts.sum(axis=(1, 2), keepdims=True) / self.mean.sum()
        return counts - scales * self.mean, scales

    def filter(self, left: Floats) -> Floats:
        """Return Σ⁻¹ times each shot's leftover."""
        amounts = np.tensordot(left, self._smooth, axes=((1, 2), (1, 2)))
        return left / self.variance - np.tensordot(amounts, self._smooth, axes=1)

    def precision(self, pattern: Floats, length: int, axis: int) -> Floats:
        """Return tᵀ Σ⁻¹ t, where t is ``pattern`` within each window of `line_sums`."""
        whole = line_sums(pattern**2 * self.inside / self.variance, length, axis)
        smooth = line_sums(pattern * self._smooth, length, axis)
        return np.maximum(whole - np.sum(smooth**2, axis=0), 1e-12 * whole)


def lit_regions(clouds: Clouds, mean: Floats) -> list[NDArray[np.bool_]]:
    """Return the superpixels of each cloud that has any counts in the mean map."""
    regions = (clouds.labels == k for k in range(clouds.count))
    return [one for one in regions if mean.reshape(clouds.grid)[one].sum() > 0]


def fit_cloud_noise(counts: Floats, clouds: Clouds, mean: Floats) -> list[CloudNoise]:
    """Fit the noise of each cloud that has any counts, to ``(shots, cells)``."""
    maps, mean = counts.reshape(-1, *clouds.grid), mean.reshape(clouds.grid)
    return [CloudNoise.of(mean, one).fitted(maps) for one in lit_regions(clouds, mean)]


def line_sums(values: Floats, length: int, axis: int) -> Floats:
    """Sum over ``length`` superpixels in a line, around each superpixel."""
    return ndimage.correlate1d(values, np.ones(length), axis, mode="constant")


def _smooth_changes(mean: Floats, region: NDArray[np.bool_]) -> Floats:
    """Return how a cloud's counts change as it grows, moves, swells and turns.

    Derivatives follow any shape that the grid resolves. Polynomials follow a Gaussian
    cloud on any grid, and leave the camera's uneven efficiency in its place.
    """
    light = mean.clip(0) * region
    _, (centre,), (widths,) = cloud_moments(light.ravel(), Clouds(region - 1))
    widths = np.sqrt(np.nan_to_num(widths) ** 2 + 1 / 12)
    down, across = (np.indices(mean.shape) - centre[:, None, None]) / widths[
        :, None, None
    ]
    slopes = [width * derivative(mean, axis) for axis, width in enumerate(widths)]
    changes = [
        *(
            mean
            * down**i
            * across ** (degree - i)
            * (_FINER_CHANGE if degree > 2 else 1)
            for degree in range(1, 5)
            for i in range(degree + 1)
        ),
        *slopes,
        *(place * slope for place in (down, across) for slope in slopes),
        np.full(mean.shape, light[region].mean()),  # Stray light that drifts.
    ]
    return np.array([mean, *(_SMOOTH_CHANGE * change for change in changes)])
