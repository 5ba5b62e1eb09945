"""The shots that the figures leave out: why, and what the noise is with them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skcal._diagnostics.failed_shots import find_empty, find_spikes
from skcal._numerics.grid import Floats
from skcal._stack.stack import ShotStack
from skcal.io._roster import shot_numbers as numbers_of
from skcal.metrics._evaluate import angles_of
from skcal.metrics._evaluation import Evaluation
from skcal.metrics._held_out import Predictions
from skcal.report._compare import Comparison
from skcal.report._warnings import Wording, worded


class LeftOut(NamedTuple):
    name: str
    reason: str
    shot: int | None = None  # Its index in X. None if it was skipped on opening.


class WithThem(NamedTuple):
    """The noise with failed shots put back: Δθ in radians, or that of each share."""

    noise: Floats  # (1,) or (K,), of all shots with N > 0
    n_without_angle: int  # Those with N ≤ 0, which have no angle and no shares.
    noise_if_lit: Floats  # The same without the empty shots, which swamp it.
    n_empty: int  # Those with N ≤ 0 included.


def shot_names(X: Any, n_shots: int) -> list[str]:
    """Return what the user calls each shot of X."""
    if isinstance(X, ShotStack):
        return X.names
    return [f"shot {shot}" for shot in range(n_shots)]


def shot_numbers(X: Any, n_shots: int) -> NDArray[np.intp]:
    """Return the number in each shot's name, or else its place in the whole run."""
    return np.array(numbers_of(X)) if isinstance(X, ShotStack) else np.arange(n_shots)


def skipped_shots(
    X: Any, word: Wording, skipped: Mapping[str, str] | None = None
) -> list[LeftOut]:
    """Return the shots that were skipped: by default, when X was opened."""
    if skipped is None:
        skipped = X.skipped if isinstance(X, ShotStack) else {}
    return [LeftOut(name, worded(reason, word)) for name, reason in skipped.items()]


def failed_shots(result: Comparison, X: Any) -> tuple[list[LeftOut], WithThem | None]:
    """Say what is wrong with each shot that the fit left out, and put them back."""
    if not result.rejected.size:
        return [], None
    measured, joined = result.everything.measured, _join(result)
    lit = joined.measured.atom_number > 0
    errors = np.full((len(lit), 1), np.nan) * errors_of(result, result.predictions)[0]
    errors[lit] = errors_of(result, joined.select(lit))
    usual = errors[result.predictions.shots]
    sigmas = (np.abs(errors - usual.mean(axis=0)) / usual.std(axis=0)).max(axis=1)

    totals = measured.counts @ measured.clouds.used
    empty, spiked = find_empty(totals), find_spikes(measured.counts, measured.clouds)
    what = "angle" if isinstance(result.headline, Evaluation) else "worst share"
    names, left_out = shot_names(X, len(lit)), []
    for shot in result.rejected.tolist():
        if empty[shot] or not lit[shot]:
            light = totals[shot] / np.median(totals)
            reason = f"few or no atoms: {light:z.0%} of the usual counts"
        elif spiked[shot]:
            reason = "one superpixel stands far out, as after a cosmic ray"
        else:
            reason = f"its {what} is off by {sigmas[shot]:.1f} times the noise"
        left_out.append(LeftOut(names[shot], reason, shot))
    empty = (empty | ~lit) & np.isin(joined.shots, result.rejected)
    noise, if_lit = (errors[shots].std(axis=0, ddof=1) for shots in (lit, ~empty))
    return left_out, WithThem(noise, int((~lit).sum()), if_lit, int(empty.sum()))


def _join(result: Comparison) -> Predictions:
    """Return every shot held out: the model itself never fitted the failed ones."""
    everything, kept = result.everything, result.predictions

    def joined(whole: Floats, part: Floats) -> Floats:
        whole = whole.copy()
        whole[kept.shots] = part
        return whole

    populations = joined(everything.measured.populations, kept.measured.populations)
    measured = replace(everything.measured, populations=populations)
    return replace(everything, measured=measured, regressors=kept.regressors)


def errors_of(result: Comparison, predictions: Predictions) -> Floats:
    """Return each shot's angle as ``(shots, 1)``, or the errors of its shares."""
    if isinstance(result.headline, Evaluation):
        return angles_of(predictions, result.stated)[:, None]
    measured = predictions.measured
    shares = measured.populations / measured.atom_number[:, None]
    return shares - predictions.target.shares
