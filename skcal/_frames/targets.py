"""What a Pipeline's ``y`` means to a step that does not know the regressor.

Unless the user has marked it, its meaning has to be told from the numbers.
"""

import numpy as np
from numpy.typing import ArrayLike

from skcal._calibration.columns import meaning_of
from skcal._calibration.curve import Curve, best_frequency
from skcal._calibration.failed_shots import find_empty
from skcal._calibration.fringe_model import FREE, Fringe
from skcal._calibration.reference import JzReference, SharesReference
from skcal._statistics import Floats, Mask, deviations, median
from skcal._validation import as_real_array, wrong_shares

# Plain counting reads two equal clouds as no further from balance than this.
_NEARLY_BALANCED = 0.15
# Jz is N/2 times the imbalance, and a phase about as large as the imbalance. So a
# reading that would make N smaller than this is not Jz.
_FEWEST_ATOMS = 30
# Nor is one in which a sinusoid is this much more likely than a line, in natural
# logarithms. The best of a thousand frequencies gains about 7 by chance.
_SINUSOID_GAIN = 20
# Uneven efficiency bends a line too, but leaves less of its variance than this.
_LEAST_BEND = 0.01
_FAR_SIGMAS = 6.0


def read_settings(y: ArrayLike | None, totals: Floats) -> Floats | None:
    """Return None if ``y`` is a reference Jz, or stands for balanced shots.

    Otherwise it holds shares or a scanned phase, and the result is ``(shots, any)``:
    columns of which the plain counts are a linear function. ``totals`` is
    ``(shots, 2)``, the plain counts on either side of the frame.
    """
    n_shots, total = len(totals), totals.sum(axis=1)
    usable = ~find_empty(total) & (total != 0)
    imbalance = np.diff(totals).ravel() / np.where(usable, total, np.inf)
    values = np.zeros(n_shots) if y is None else as_real_array(y, "y").astype(float)
    meaning = meaning_of(y)
    if meaning == "shares" or (not meaning and _are_shares(values, n_shots)):
        shares = SharesReference.read(values, n_shots, values.shape[-1]).shares
        return _with_curvature(shares, imbalance, usable)

    x = JzReference.read(values, n_shots).jz
    if not x.any():
        balanced = median(np.abs(imbalance)) < _NEARLY_BALANCED
        return None if balanced else np.empty((n_shots, 0))
    usable &= np.maximum(deviations(x), deviations(imbalance)) < _FAR_SIGMAS
    if meaning == "jz" or values.shape[1:] == (2,) or not usable.any():
        return None
    fringe = _scanned_fringe(x[usable], imbalance[usable], meaning == "phase")
    return (
        None if fringe is None else _with_curvature(fringe.waves(x), imbalance, usable)
    )


def _are_shares(values: Floats, n_shots: int) -> bool:
    if values.ndim not in (1, 2) or (len(values) == n_shots) != (values.ndim == 2):
        return False
    several = values.shape[1:] > (2,)  # Only shares have so many columns.
    return several or (
        values.shape[-1] > 1 and not wrong_shares(np.atleast_2d(values)).any()
    )


def _scanned_fringe(x: Floats, imbalance: Floats, surely: bool) -> Fringe | None:
    """Return the fringe of the imbalance in x, or None if x may well be Jz."""
    plain = Curve(x, (1 + imbalance) / 2, np.ones(len(x)), Fringe(origin=x.mean()))
    plain = plain.varied(frequency=best_frequency(plain), n_free=FREE).fitted()
    if surely or 2 * x.std() <= _FEWEST_ATOMS * imbalance.std():
        return plain.fringe
    line = 1 - np.corrcoef(x, imbalance)[0, 1] ** 2 if np.ptp(imbalance) else 0
    needed = max(2, np.exp(2 * _SINUSOID_GAIN / len(x)))
    return plain.fringe if line > max(needed * plain.misfit(), _LEAST_BEND) else None


def _with_curvature(columns: Floats, imbalance: Floats, usable: Mask) -> Floats:
    """Add products with the expected imbalance, as uneven efficiency bends it."""
    fit = np.linalg.lstsq(columns[usable], imbalance[usable], rcond=1e-9)[0]
    return np.column_stack([columns, columns * (columns @ fit)[:, None]])
