"""The shots that a fit left out: what is wrong with them, and Δθ if they are kept."""

from typing import NamedTuple

import numpy as np

from skcal._calibration.failed_shots import find_empty, find_spikes
from skcal._squeezing.evaluation import Analysis
from skcal._squeezing.held_out import HeldOutShots
from skcal._statistics import Floats


class WithThem(NamedTuple):
    """The noise with failed shots put back: Δθ in radians, or that of each share."""

    noise: Floats  # (1,) or (K,), of all shots with N > 0
    n_without_angle: int  # Those with N ≤ 0, which have no angle and no shares.
    noise_if_lit: Floats  # The same without the empty shots, which swamp it.
    n_empty: int  # Those with N ≤ 0 included.


def put_back(
    own: Analysis, everything: HeldOutShots
) -> tuple[dict[int, str], WithThem | None]:
    """Return why each shot that ``own`` lacks has failed, and the noise with them."""
    failed, usual = ~np.isin(everything.numbers, own.shots.numbers), own.errors
    if not failed.any():  # The fit of an ellipse may still have left some out.
        off = np.flatnonzero(own.ellipse.failed if own.ellipse else []).tolist()
        return dict.fromkeys(off, "it lies far off the ellipse, or has no atoms"), None
    # Every shot is held out: the model itself never fitted the failed ones.
    measured, lit = everything.measured, ~(failed & everything.residuals.without_atoms)
    errors = np.full((len(lit), usual.shape[1]), np.nan)
    errors[lit] = own.errors_of(everything[lit].residuals)
    errors[~failed] = usual
    sigmas = (np.abs(errors - usual.mean(axis=0)) / usual.std(axis=0, ddof=1)).max(
        axis=1
    )

    totals = measured.counts @ measured.clouds.in_total
    empty = (find_empty(totals) | ~lit) & failed
    spiked, reasons = find_spikes(measured.counts, measured.clouds), {}
    what = "angle" if usual.shape[1] == 1 else "worst share"
    for shot in np.flatnonzero(failed).tolist():
        reasons[shot] = f"its {what} is off by {sigmas[shot]:.1f} times the noise"
        if empty[shot]:
            light = totals[shot] / np.median(totals)
            reasons[shot] = f"few or no atoms: {light:z.0%} of the usual counts"
        elif spiked[shot]:
            reasons[shot] = "one superpixel stands far out, as after a cosmic ray"
    whole, if_lit = (errors[shots].std(axis=0, ddof=1) for shots in (lit, ~empty))
    return reasons, WithThem(whole, int((~lit).sum()), if_lit, int(empty.sum()))
