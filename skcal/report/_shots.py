"""The shots of a page: their names, and which were left out, why and at what gain."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from skcal._calibration.failed_shots import find_empty, find_spikes
from skcal._calibration.interface import unwrap
from skcal._frames.reading import as_frames
from skcal._frames.stack import ArrayShot, ShotStack, shots_of
from skcal._frames.steps import FrameStep
from skcal._frames.superpixels import SuperpixelBinner
from skcal._squeezing.assessment import Assessment
from skcal._squeezing.held_out import Predictions
from skcal._statistics import Floats
from skcal.io._numbering import shot_numbers
from skcal.report._page import Wording, worded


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


class _UnchangingShot(ArrayShot):
    def stamp(self) -> int:
        return 0


def read_once(model: Any, X: Any) -> Any:
    """Present frames in memory as a stack that keeps its sums for the next fold.

    Nothing changes the array while it is evaluated, and the stack goes after that.
    """
    for step in unwrap(model)[0]:
        if not isinstance(step, FrameStep):
            break  # Another library's step may need an array.
        frames = as_frames(X)
        if isinstance(frames, ShotStack) or frames.ndim < 3:
            return X if frames.ndim < 3 else frames
        if isinstance(step, SuperpixelBinner) and step.panels_ == 1:
            shots = [_UnchangingShot(counts, i) for i, counts in enumerate(frames)]
            return ShotStack(shots, frames.shape[1:], frames.dtype)
    return X


def file_names(X: Any) -> list[str]:
    """Return the names of the shots of X, if they come from files."""
    return X.names if isinstance(X, ShotStack) and shots_of(X)[0].path else []


def names_and_numbers(X: Any, n_shots: int) -> tuple[list[str], Any]:
    """Return what the user calls each shot of X, and its number in the whole run."""
    if isinstance(X, ShotStack):
        return X.names, np.array(shot_numbers(X))
    return [f"shot {shot}" for shot in range(n_shots)], np.arange(n_shots)


def skipped_shots(
    X: Any, word: Wording, skipped: Mapping[str, str] | None = None
) -> list[LeftOut]:
    """Return the shots that were skipped: by default, when X was opened."""
    skipped = getattr(X, "skipped", {}) if skipped is None else skipped
    return [LeftOut(name, worded(reason, word)) for name, reason in skipped.items()]


def failed_shots(
    own: Assessment, everything: Predictions, X: Any
) -> tuple[list[LeftOut], WithThem | None]:
    """Say what is wrong with each shot that the fit left out, and put them back."""
    failed, usual = ~np.isin(everything.shots, own.predictions.shots), own.errors()
    if not failed.any():
        return [], None
    # Every shot is held out: the model itself never fitted the failed ones.
    measured, lit = everything.measured, ~(failed & everything.residuals.without_atoms)
    errors = np.full((len(lit), usual.shape[1]), np.nan)
    errors[lit] = own.errors(everything.select(lit))
    errors[~failed] = usual
    noise = [one.noise for one in own.noises.values()][: usual.shape[1]]
    sigmas = (np.abs(errors - usual.mean(axis=0)) / noise).max(axis=1)

    totals = measured.counts @ measured.clouds.in_total
    empty = (find_empty(totals) | ~lit) & failed
    spiked = find_spikes(measured.counts, measured.clouds)
    names, left_out = names_and_numbers(X, len(lit))[0], []
    for shot in np.flatnonzero(failed).tolist():
        what = "angle" if own.angle else "worst share"
        reason = f"its {what} is off by {sigmas[shot]:.1f} times the noise"
        if empty[shot]:
            light = totals[shot] / np.median(totals)
            reason = f"few or no atoms: {light:z.0%} of the usual counts"
        elif spiked[shot]:
            reason = "one superpixel stands far out, as after a cosmic ray"
        left_out.append(LeftOut(names[shot], reason, shot))
    whole, if_lit = (errors[shots].std(axis=0, ddof=1) for shots in (lit, ~empty))
    return left_out, WithThem(whole, int((~lit).sum()), if_lit, int(empty.sum()))
