"""How labs count their clouds today: sums in boxes, and a Gaussian fit to each.

Both take ``(shots, rows, cols)`` counts and a label for each superpixel, and return
``(shots, clouds)`` counts.
"""

import numpy as np
from scipy.special import ndtr

BOX_WIDTHS = 3.5  # On each side of the centre.
STEPS = 6


def box_sums(X, labels):
    """Sum a fixed box around each cloud of the mean frame."""
    places, sums = np.indices(labels.shape), []
    for cloud in range(labels.max() + 1):
        centre, width = moments(X.mean(axis=0), labels == cloud)
        inside = np.abs(places.T - centre) <= BOX_WIDTHS * width
        sums.append(X[:, inside.all(axis=2).T & (labels == cloud)].sum(axis=1))
    return np.column_stack(sums)


def gaussian_fits(X, labels):
    """Fit area, centre, widths and an offset to each cloud of each shot."""
    areas = []
    for cloud in range(labels.max() + 1):
        counts, places = X[:, labels == cloud], np.argwhere(labels == cloud)
        shape = np.concatenate(moments(X.mean(axis=0), labels == cloud))
        # Gauss–Newton for all shots at once: one by one they would take minutes.
        fit = np.c_[counts.sum(axis=1), np.tile([*shape, 0], (len(X), 1))]
        for _ in range(STEPS):
            model, slopes = gaussian(fit, places)
            gradient = slopes @ (counts - model)[..., None]
            fit += np.linalg.solve(slopes @ slopes.swapaxes(1, 2), gradient)[..., 0]
        areas.append(fit[:, 0])
    return np.column_stack(areas)


def moments(frame, region):
    """Return the centre and the widths of the light in a region, in superpixels."""
    places, light = np.argwhere(region), frame[region].clip(0)
    centre = np.average(places, axis=0, weights=light)
    return centre, np.average((places - centre) ** 2, axis=0, weights=light) ** 0.5


def gaussian(fit, places):
    """Return the counts ``(shots, cells)`` and their slopes ``(shots, 6, cells)``."""
    area, offset, profiles = fit[:, :1], fit[:, 5:], []
    for axis, cells in enumerate(places.T):
        centre, width = fit[:, [1 + axis]], fit[:, [3 + axis]]
        z = (np.arange(cells.max() + 2) - 0.5 - centre) / width
        bell = -np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / width
        profiles.append(np.diff([ndtr(z), bell, z * bell])[..., cells])
    (down, *by_down), (across, *by_across) = profiles
    slopes = [down * across]
    for one, other in zip(by_down, by_across, strict=True):
        slopes += [area * one * across, area * down * other]
    slopes.append(np.ones_like(down))
    return area * slopes[0] + offset, np.stack(slopes, axis=1)


RIVALS = {"sums in boxes": box_sums, "Gaussian fits": gaussian_fits}
