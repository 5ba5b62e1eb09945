"""A mean frame without its hot pixels, noise, offset and fringes."""

from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from skcal._statistics import Floats, Mask

# With fewer pixels than this, nothing can be learnt of the empty field.
_FEWEST_PIXELS = 24
_FEWEST_PER_TERM = 10  # Pixels, for each term of a fit to the field.
_MOST_FRINGES = 4
# Fringes are never quite straight, so this share of them may be left in places.
_MISFIT = 0.2
# Only on a grid with fewer pixels than this can one pixel be a whole cloud.
_COARSE_GRID = 1000
# Pixels more than this many standard deviations above the field are not part of it.
_CLIP = 3.0
# Crests are as high as troughs are deep, so the deepest trough counts as at most this
# many standard deviations. That allows for the many chances that a large frame offers.
_TROUGH = 3.5
_CORNERS = np.array([[1, 0, 1], [0, 0, 0], [1, 0, 1]]) / 4
_SIDES = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / 4


def clean_frames(image: Floats) -> Iterator[tuple[Floats, float]]:
    """Yield the ways to read a frame: each pixel's height, and the field's noise.

    The first is over the empty field around the clouds. The second is from the darkest
    pixel up, for a frame that is cropped so tightly that no empty field shows.
    """
    if image.size >= _FEWEST_PIXELS:
        # On so few rows or columns, a lone pixel may well be a cloud or a valley.
        resolved = min(image.shape) > 4 or max(image.shape) > 100
        whole = _full_last_row(_full_last_row(image).T).T
        if resolved:  # Dead pixels.
            whole = np.maximum(whole, ndimage.rank_filter(whole, 1, 3, mode="mirror"))
        rough, noise, misfit = _above_field(whole)
        clean = _without_hot_pixels(rough, noise) if resolved else rough
        # Smoothing may bring out fringes that the noise hid.
        height, noise, more = _above_field(_smoothed(clean))
        yield height, max(np.hypot(noise, max(misfit, more)), -height.min() / _TROUGH)
        image = whole - rough + clean
    low, high = image.min(), image.max()
    bright = low > high / 4 or np.median(image) > (low + high) / 2
    # Not for noise about zero, nor for fringes or shadows in a bright field.
    if -high / 10 < low < 0.7 * high and not (bright and image.size >= 100):
        yield image - low, max(-low / 2, 0)


def _full_last_row(image: Floats) -> Floats:
    """Fill up a last row of superpixels that are smaller than the others.

    They hold only a part of an offset. If that is negative, they look like a cloud.
    """
    if min(image.shape) <= 4 or np.median(image[-2]) >= 0:
        return image
    before, last = image[-2:]
    part = np.median(last / np.where(before, before, np.inf)).clip(0, 1)
    fits = np.median(abs(last - part * before)) < np.median(abs(last - before)) / 2
    return np.vstack([image[:-1], last + fits * (1 - part) * before])


def _without_hot_pixels(image: Floats, noise: float) -> Floats:
    """Replace pixels that are far sharper than the clouds by their surroundings."""
    median = ndimage.median_filter(image, 3, mode="mirror")
    if ndimage.minimum_filter(median, 3).max() > 0.8 * median.max():
        return median  # Clouds over 2 pixels wide survive it; clusters and lines go.
    # How flat a cloud's top is: 0.1 for a width of 0.35 pixels, and 0.6 for 1 pixel.
    bright = median > max(median.max() / 2, 2 * noise)
    flatness = np.max(
        (median - noise)[bright] / ndimage.maximum_filter(image, 3)[bright],
        initial=0.3 if image.size > _COARSE_GRID else 0.0,
    )
    if flatness < 0.05:
        return image  # The clouds are single pixels too.
    for _ in range(2):  # One hot pixel can hide another beside it.
        rise = image - ndimage.convolve(image, _CORNERS, mode="mirror")
        # A cloud's peak lifts the pixels at its sides above those at its corners.
        skirt = ndimage.convolve(image, _SIDES - _CORNERS, mode="mirror")
        peak = image == ndimage.maximum_filter(image, 3)
        image = np.where(peak & (skirt < rise * flatness / 4), median, image)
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


def _above_field(image: Floats) -> tuple[Floats, float, float]:
    """Subtract the empty field's level, slope, curvature and straight fringes.

    Also return its standard deviation, and what may be left of the fringes.
    """
    height, empty, misfit = image, _empty(image), 0.0
    down, across = (2 * np.indices(image.shape).T / image.shape - 1).T
    plane = [np.ones(image.shape), down, across]
    terms = bowl = [*plane, down**2, down * across, across**2]
    for _ in range(_MOST_FRINGES + 1):
        if empty.sum() < max(_FEWEST_PER_TERM * len(terms), image.size / 2):
            break
        design = np.stack(terms, axis=-1)
        weights = np.linalg.lstsq(design[empty], image[empty], rcond=1e-6)[0]
        height = image - design @ weights
        misfit = _MISFIT * np.std(design[empty][:, len(bowl) :] @ weights[len(bowl) :])
        empty = _empty(height)
        if (phase := _strongest_fringe(height, empty)) is None:
            break
        # The slopes let the fringe's amplitude and spacing change over the frame.
        terms = terms + [wave(phase) * t for wave in (np.cos, np.sin) for t in plane]
    return height - height[empty].mean(), height[empty].std(), misfit


def _empty(image: Floats) -> Mask:
    """Return the pixels without a cloud, growing from the darkest third."""
    values = np.sort(image, axis=None)
    shifted, counts = values - values[values.size // 6], np.arange(1, values.size + 1)
    means = np.cumsum(shifted) / counts
    spreads = np.sqrt(np.maximum(np.cumsum(shifted**2) / counts - means**2, 0))
    # The field ends at the first pixel that is too bright for all the darker ones.
    ends = np.append(shifted[1:] > (means + _CLIP * spreads)[:-1], True)
    ends[: max(values.size // 3, _FEWEST_PIXELS // 2)] = False
    return image <= values[ends.argmax()]


def _strongest_fringe(height: Floats, empty: Mask) -> Floats | None:
    """Return the phase of a plane wave that makes up much of the field's variance."""
    field = np.where(empty, height - height[empty].mean(), 0)
    padded = [2 * n for n in field.shape]
    power = np.abs(fft.rfft2(field, padded)) ** 2
    # Noise alone gives its strongest wave about 20 / pixels of the variance.
    least = max(0.1, 40 / empty.sum())
    if 2 * power.max() <= least * empty.sum() * np.sum(field**2):
        return None
    wave = np.divide(np.unravel_index(power.argmax(), power.shape), padded)
    return np.asarray(2 * np.pi * np.tensordot(wave, np.indices(field.shape), 1))
