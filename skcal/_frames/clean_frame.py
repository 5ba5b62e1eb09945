"""A mean frame without its hot pixels, noise, offset and fringes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from skcal._statistics import Floats

# With fewer pixels than this, nothing can be learnt of the empty field.
_FEWEST_PIXELS = 24
# A field needs this many pixels, and half the frame, to fix its slope and fringes.
_FEWEST_FOR_SHAPE = 100
# A fit to the field gains nothing from more pixels than this.
_MOST_FITTED = 5000
_MOST_FRINGES = 5
# Fringes are never quite straight, so this share of them may be left in places.
_MISFIT = 0.2
# Only on a grid with fewer pixels than this can one pixel be a whole cloud.
_COARSE_GRID = 1024
# Pixels more than this many standard deviations above the field are not part of it.
_CLIP = 3.0


class CleanFrame(NamedTuple):
    """What rises above the empty field, and how rough that field is."""

    height: Floats  # (rows, cols)
    noise: float  # The field's standard deviation.
    misfit: float = 0.0  # What may be left of the fringes that were subtracted.

    @property
    def spread(self) -> float:
        return float(np.hypot(self.noise, self.misfit))


def clean_frames(image: Floats) -> Iterator[CleanFrame]:
    """Yield ways to read a frame: over its empty field, and as if it had none."""
    if image.size >= _FEWEST_PIXELS:
        # On fewer rows or columns, a lone pixel may well be a cloud or a valley.
        resolved = min(image.shape) >= 5 or max(image.shape) >= 128
        if resolved:  # Dead pixels.
            image = np.maximum(image, ndimage.rank_filter(image, 1, 3, mode="mirror"))
        rough = _above_field(image)
        clean = _without_hot_pixels(rough) if resolved else rough.height
        # Smoothing may bring out fringes that the noise hid.
        fine = _above_field(_smoothed(clean))
        yield fine._replace(misfit=max(rough.misfit, fine.misfit))
        image = image - rough.height + clean
    if (filled := _filled(image)) is not None:
        yield filled


def _without_hot_pixels(frame: CleanFrame) -> Floats:
    """Replace pixels that are far sharper than the clouds by their surroundings."""
    image = frame.height
    bottom, middle, third, top = (
        ndimage.rank_filter(image, rank, 3, mode="mirror") for rank in (0, 4, -3, -1)
    )
    if ndimage.minimum_filter(middle, 3).max() > 0.8 * middle.max():
        return middle  # Clouds over 2 pixels wide survive it; clusters and lines go.
    # How flat a cloud's top is: 0.1 for a width of 0.35 pixels, and 0.6 for 1 pixel.
    bright = middle > max(middle.max() / 2, 2 * frame.noise)
    flatness = np.max(
        (middle[bright] - frame.noise) / top[bright],
        initial=0.3 if image.size > _COARSE_GRID else 0.0,
    )
    if flatness < 0.05:
        return image  # The clouds are single pixels too.
    # A cloud's peak lifts its sides above its corners, and two neighbours well up.
    corners = np.array([[1, 0, 1], [0, 0, 0], [1, 0, 1]]) / 4
    sides = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / 4
    for _ in range(2):  # One hot pixel can hide another beside it.
        rise = image - ndimage.convolve(image, corners, mode="mirror")
        skirt = ndimage.convolve(image, sides - corners, mode="mirror")
        hot = (image == ndimage.maximum_filter(image, 3)) & (
            skirt < rise * flatness / 4
        )
        hot |= third - bottom < (image - bottom) * flatness / 3
        image = np.where(hot, middle, image)
    return image


def _smoothed(image: Floats) -> Floats:
    """Blur by about a third of the clouds' width, which keeps their valleys."""
    scales = 2.0 ** np.arange(-1, np.log2(max(image.shape) / 8), 0.5)
    responses, blurred = [], ndimage.gaussian_filter(image, 0.5)
    for scale in scales:  # A blob answers most to the difference at its own width.
        wider = ndimage.gaussian_filter(blurred, scale, truncate=3)
        band, blurred = blurred - wider, wider
        responses.append(band.max() + 1.3 * band.min())  # Noise goes down as well.
    if not responses or max(responses) <= 0:
        return image
    # The answer reaches half its greatest at about 0.4 of the width.
    first = int(np.argmax(np.array(responses) >= max(responses) / 2))
    return ndimage.gaussian_filter(image, 0.6 * scales[first]) if first else image


def _above_field(image: Floats) -> CleanFrame:
    """Subtract the empty field's level, slope, curvature and straight fringes."""
    empty, misfit = _empty(image), 0.0
    height = image - image[empty].mean()
    down, across = np.meshgrid(
        *(np.linspace(-1, 1, n) for n in image.shape), indexing="ij"
    )
    plane = [np.ones(image.shape), down, across]
    terms = [*plane, down**2, down * across, across**2]
    for _ in range(_MOST_FRINGES + 1):
        if empty.sum() < max(_FEWEST_FOR_SHAPE, 8 * len(terms), image.size / 2):
            break
        fitted = np.flatnonzero(empty)
        fitted = np.random.default_rng(0).permutation(fitted)[:_MOST_FITTED]
        design = np.array([term.ravel()[fitted] for term in terms]).T
        weights = np.linalg.lstsq(design, image.ravel()[fitted], rcond=1e-6)[0]
        height = image - sum(w * term for w, term in zip(weights, terms, strict=True))
        misfit = _MISFIT * float(np.std(design[:, 6:] @ weights[6:]))
        empty = _empty(height)
        if (phase := _strongest_fringe(height, empty)) is None:
            break
        # The slopes let the fringe's amplitude and spacing change over the frame.
        terms += [wave(phase) * term for wave in (np.cos, np.sin) for term in plane]
    return CleanFrame(height - height[empty].mean(), float(height[empty].std()), misfit)


def _filled(image: Floats) -> CleanFrame | None:
    """Read a frame that the clouds fill, so that no empty field shows, from 0 up."""
    low, high = image.min(), image.max()
    if not -0.1 * high < low < 0.7 * high:
        return None  # Noise about 0, or ripples on an offset.
    noise = 0.0
    if image.size >= 100:  # Fourth differences are blind to a smooth cloud.
        steps = np.diff(image, 4, axis=int(np.argmax(image.shape))) / np.sqrt(70)
        noise = np.quantile(np.abs(steps), 0.25) / 0.32  # That of a normal variable.
        if low > high / 4 or np.median(image) > (low + high) / 2:
            return None  # Fringes or shadows in a bright field.
    return CleanFrame(image - low, max(noise, -low / 2))


def _empty(image: Floats) -> NDArray[np.bool_]:
    """Return the pixels without a cloud, growing from the darkest third."""
    values = np.sort(image, axis=None)
    shifted, counts = values - values[values.size // 6], np.arange(1, values.size + 1)
    means = np.cumsum(shifted) / counts
    spreads = np.sqrt(np.maximum(np.cumsum(shifted**2) / counts - means**2, 0))
    # The field ends at the first pixel that is too bright for all the darker ones.
    ends = np.append(shifted[1:] > (means + _CLIP * spreads)[:-1], True)
    ends[: max(values.size // 3, _FEWEST_PIXELS // 2)] = False
    return image <= values[ends.argmax()]


def _strongest_fringe(height: Floats, empty: NDArray[np.bool_]) -> Floats | None:
    """Return the phase of a plane wave that makes up much of the field's variance."""
    field = np.where(empty, height - height[empty].mean(), 0)
    padded = [2 * n for n in field.shape]
    power = np.abs(fft.rfft2(field, padded)) ** 2
    # Noise alone gives its strongest wave about 20 / pixels of the variance.
    least = max(0.1, 40 / empty.sum())
    if 2 * power.max() <= least * empty.sum() * np.sum(field**2):
        return None
    wave = np.divide(np.unravel_index(power.argmax(), power.shape), padded)
    down, across = np.indices(field.shape)
    return 2 * np.pi * (wave[0] * down + wave[1] * across)
