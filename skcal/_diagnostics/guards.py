"""Warnings for the mistakes that give a believable, wrong Δθ."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal._findings import list_shots
from skcal._numerics.grid import Floats
from skcal._numerics.robust import median
from skcal.exceptions import (
    BackgroundWarning,
    DividingLineWarning,
    FailedShotWarning,
    ResponseWarning,
    SwappedRegionsWarning,
    UnrelatedReferenceWarning,
)

# Half of the 5% that must be caught, as uneven background is underestimated.
_BACKGROUND_SHARE = 0.025
# A Gaussian cloud is at this share of its peak 2 widths out, beyond which lie 2%.
_DENSITY_AT_LINE = 0.13
# Just beyond the 17% by which the paper's estimator is low when used as published.
_RESPONSE_TOLERANCE = 0.22


def background_share(mean_map: Floats, signs: Floats, noise: float) -> float:
    """Estimate the share of the counts that is a pedestal under the clouds.

    A pedestal shows as a plateau among the dimmest superpixels, whereas the tails of
    clouds fall on towards zero. ``noise`` is the error of a dim superpixel's mean.
    """
    total = mean_map[signs != 0].sum()
    mean_map = np.where(signs == 0, np.nan, mean_map)
    mean_map = mean_map[np.ix_(signs.any(axis=1), signs.any(axis=0))]
    # The last row and column may be remainders, smaller than the other blocks.
    full = mean_map[tuple(slice(-1 if n > 4 else None) for n in mean_map.shape)]
    ordered = np.sort(full[~np.isnan(full)])
    if len(ordered) < 12 or any(1 < n < 5 for n in mean_map.shape):
        return 0.0  # So coarse a grid has no superpixel without atoms.
    dimmest, dim = ordered[len(ordered) // 20], ordered[len(ordered) // 4]
    if dim + 3 * noise < 0:
        level = dim + 3 * noise
    else:
        level = max(dimmest - (dim - dimmest) / 4, 0)
        if min(full.shape) > 6:  # A sloping pedestal is judged by its flat corners.
            level = max(level, np.fmax(*map(_flat_corners, (mean_map, full))).mean())
    return float(level * np.count_nonzero(signs) / abs(total)) if total else 0.0


def _flat_corners(mean_map: Floats) -> Floats:
    """Return what is left of each corner if its slope goes on for one more step."""
    corners = mean_map[np.ix_([0, -1], [0, -1])]
    inner = mean_map[np.ix_([1, -2], [1, -2])]
    return np.fmax(corners - np.abs(inner - corners), 0)


def check_background(
    mean_map: Floats, signs: Floats, spread: Floats, n_shots: int
) -> bool:
    """Warn of background in the counts, and say whether there was any."""
    share = background_share(mean_map, signs, median(spread) / np.sqrt(n_shots))
    if share > _BACKGROUND_SHARE:
        message = (
            f"At least {share:.0%} of the counts look like background. It inflates "
            "N, so Δθ reads too small: squeezing that is not there. Subtract it: give "
            "signal and background pairs, or SuperpixelBinner(background=...)."
        )
    elif share < -_BACKGROUND_SHARE:
        message = (
            f"Empty superpixels are negative, by {-share:.0%} of all counts, which "
            "biases N and Δθ. Check that the background is subtracted only once, and "
            "that the signal frame comes first in each pair."
        )
    else:
        return False
    warnings.warn(message, BackgroundWarning, stacklevel=4)
    return True


def warn_leaning(share: float) -> None:
    """Warn of a map that takes its atom number from where there are few atoms."""
    warnings.warn(
        f"The map draws an extra {share:.0%} of N from the faintest superpixels. It "
        "has probably learned to count leftover background, which fakes squeezing. "
        "Subtract the background more fully, or raise alpha.",
        BackgroundWarning,
        stacklevel=3,
    )


def check_dividing_line(mean_map: Floats, signs: Floats) -> None:
    """Warn if many atoms lie where the ↑ region meets the ↓ region."""
    density = mean_map - max(np.sort(mean_map, axis=None)[mean_map.size // 4], 0)
    density = density.clip(0)
    at_line, peak = 0.0, density[signs != 0].max()
    for d, s in [(density, signs), (density.T, signs.T)]:
        if len(d) >= 6:  # Fewer superpixels cannot show a gap between the clouds.
            touching = np.sqrt(d[:-1] * d[1:])[s[:-1] * s[1:] < 0]
            between = d[1:-1][(s[:-2] * s[2:] < 0) & (s[1:-1] == 0)]
            found = max(touching.max(initial=0), between.max(initial=0))
            # Coarse blocks carry the clouds' tails up to the line.
            if found > _DENSITY_AT_LINE * max(12 / len(d), 1) * peak:
                at_line = max(at_line, found)
    if at_line and peak:
        warnings.warn(
            f"The dividing line cuts through a cloud: the density there is "
            f"{at_line / peak:.0%} of the peak. Atoms are counted on the wrong side, "
            "which weakens the response to Jz. Use regions='auto', another side or an "
            "array of signs, or centre the roi on the gap.",
            DividingLineWarning,
            stacklevel=4,
        )


def check_correlation(t_values: dict[int, float], n_shots: int) -> bool:
    """Warn unless the frames follow the reference, and say whether it warned."""
    if not t_values:
        return False
    aligned = t_values[0]
    lag = max(t_values, key=lambda k: abs(t_values[k]))
    category: type[Warning] = UnrelatedReferenceWarning
    if abs(t_values[lag]) > max(4, 1.25 * abs(aligned) + 1):
        pairing = (
            f"X[:-{lag}] with y[{lag}:]" if lag > 0 else f"X[{-lag}:] with y[:{lag}]"
        )
        message = (
            f"The reference seems shifted by {abs(lag)} shot{'s' * (abs(lag) > 1)}: "
            f"frame i matches row i{lag:+d} of y (t = {t_values[lag]:.1f}) better than "
            f"row i (t = {aligned:.1f}). Look for a dropped frame or row, or pair "
            f"{pairing}."
        )
    elif aligned < -3:
        warn_swapped(f"The frames fall when the reference rises (t = {aligned:.1f})")
        return True
    elif aligned < (2.5 if n_shots >= 40 else 1.5):
        message = (
            f"The reference looks unrelated to the frames (t = {aligned:.1f}), so the "
            "calibration means nothing. Check that y is this run's Jz, in the order of "
            "the shots, and that regions separates the clouds; or take more shots."
        )
    else:
        return False
    warnings.warn(message, category, stacklevel=4)
    return True


def warn_swapped(evidence: str) -> None:
    """Warn that the sign of Jz is the wrong way round."""
    warnings.warn(
        f"{evidence}: ↑ and ↓ are probably swapped. Set regions to the side of the ↑ "
        "cloud, or change the sign of the reference.",
        SwappedRegionsWarning,
        stacklevel=4,
    )


def warn_failed(shots: NDArray[Any], n_shots: int, consequence: str) -> None:
    """Announce failed shots, if there are any, in one warning."""
    if len(shots):
        warnings.warn(
            f"{len(shots)} of {n_shots} shots look failed (lost lock, no atoms or a "
            f"cosmic ray): {list_shots(shots)}. {consequence}",
            FailedShotWarning,
            stacklevel=4,
        )


def check_response(response: float, error: float) -> None:
    """Warn if the slope of Jz on its target is far from 1, beyond its own error."""
    if abs(response - 1) > _RESPONSE_TOLERANCE + 2 * error:
        warnings.warn(
            f"Jz responds to the reference with slope {response:.2f} ± {error:.2f}, "
            "not 1, so N is biased by about that factor, and with it the QPN limit and "
            "the squeezing. Check the reference's units and order, give atom_number, "
            "or use NeighborPenalizedAngleRegressor.",
            ResponseWarning,
            stacklevel=4,
        )
