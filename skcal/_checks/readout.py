"""A guard on what two regions hold: ↓ and ↑, or all atoms and ↑."""

import numpy as np

from skcal._calibration.cost import Problem, shares_of
from skcal._calibration.curve import error_of_sum
from skcal._calibration.failed_shots import LEAST_SHOTS, find_empty
from skcal._findings import Finding, Message, Option
from skcal._frames.shapes import is_picture
from skcal._statistics import Floats, median
from skcal.exceptions import ResponseWarning

_SAME_SHARES = 0.01  # In the logarithm of their ratio.
_STEADY = 0.03  # Shots whose share scatters by less were prepared alike.
# One camera sees two regions alike to within the first factor, and rarely differs by
# the second.
_ALIKE, _UNLIKE = np.log([1.25, 1.6])
# A share of unsqueezed atoms scatters by 0.22/√N if the total is taken for ↓, and by
# 0.44/√N between two detectors whose gains differ twofold.
_TOO_QUIET = 0.33
_STILL = 0.2  # Through a scan the total changes by less than this share of ↑'s change.


def check_readout(shots: Problem, coef: Floats, atom_number: float) -> Finding | None:
    """Find two regions that hold something else than the ``readout`` says."""
    clouds, two_clouds = shots.clouds, shots.clouds.readout == "down_up"
    regions = clouds.totals(shots.counts)
    used = ~find_empty(regions @ np.ones(clouds.count)) & (shots.weights > 0)
    if clouds.count != 2 or used.sum() < LEAST_SHOTS or not atom_number > 0:
        return None
    share = shares_of(regions := regions[used])[:, 1]
    # The scatter is taken far out, since most shots of a decaying flop are alike too.
    usual = median(share)
    scatter = np.sort(np.abs(share - usual))[int(0.95 * (len(share) - 1))] / 1.96
    if scatter > _STEADY:
        # Atoms that leave one cloud arrive in the other, but a total stays as it is.
        # A slow change of N could make up for them, so none counts.
        mean, both = regions.mean(axis=0).clip(1e-300), np.c_[share, regions]
        slow = np.linalg.qr(np.vander(np.linspace(-1, 1, len(both)), 3))[0]
        share, *changes = (both - slow @ (slow.T @ both)).T
        slopes = changes @ share / (share @ share or np.inf)
        pulls = (changes - np.outer(slopes, share)) * share / (share @ share or np.inf)
        errors = np.array([error_of_sum(one) for one in pulls])
        limits = (
            _STILL * np.abs(slopes[::-1]) * np.minimum(mean, mean[::-1]) / mean[::-1]
        )
        wrong = two_clouds and (np.abs(slopes) + 3 * errors < limits).any()
    else:
        up = median((shots.shares[:, 1] + shots.reference / atom_number)[used])
        up, usual = (min(max(one, 0.01), 0.99) for one in (up, usual))
        # The regions' ratio: of two clouds, of ↑ to all atoms, and of those swapped.
        off = [
            abs(np.log(one * (1 / usual - 1))) for one in (up / (1 - up), up, 1 / up)
        ]
        # Detectors and panels have gains of their own, so there the noise must tell.
        quiet = two_clouds and scatter < _TOO_QUIET / atom_number**0.5
        picture = clouds.panels == 1 and is_picture(shots.mean_counts(), clouds)
        wrong = (
            min(off) < _ALIKE and off[1 - two_clouds] > _UNLIKE and (quiet or picture)
        )
        if off[0] < _SAME_SHARES and not shots.reference.any():
            # The shares are plain counting's own, so only two to one and quiet tells.
            mapped = shares_of(clouds.totals(shots.counts[used] * coef))[:, 1]
            quiet = two_clouds and mapped.std() < _TOO_QUIET / atom_number**0.5
            wrong = quiet and abs(abs(np.log2(1 / usual - 1)) - 1) < 2 * _ALIKE
    if not wrong:
        return None
    return Finding(
        "other_readout",
        ResponseWarning,
        "One region seems to hold all atoms, and the other ↑. Taken for two clouds, "
        "unsqueezed atoms then show up to 6 dB of squeezing."
        if two_clouds
        else "The regions do not seem to hold all atoms and ↑, in that order.",
        Message(
            "Give ",
            Option("readout", "up_total"),
            " if, and only if, one region holds all atoms, and set ",
            Option("regions"),
            " to the side of ↑.",
        ),
    )
