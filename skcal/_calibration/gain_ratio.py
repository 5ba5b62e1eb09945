"""What a scan tells of the gain ratio: an atom's counts in ↑ over those in ↓."""

import numpy as np

from skcal._calibration.curve import GAIN_SPREAD, Curve, error_of_sum
from skcal._checks.rule import matters
from skcal._findings import Finding, Message, Option
from skcal._statistics import Estimate, Floats, LineFit
from skcal.exceptions import FringeWarning

_FAR_BEND = 0.25  # Uneven optics rarely put the logarithm of the ratio further from 0.
_CENTRING = 0.05  # The midpoint of a scan of the phase is ½ to within this share.

_HOLD_IT = Message(
    "If you know the ratio of the gains, give it: ",
    Option("gain_ratio", 1),
    " says that they are equal.",
)


def judge_gains(
    plain: Curve, totals: Floats, picture: bool
) -> tuple[float | None, Finding | None]:
    """Return the ratio of the gains to hold, or None to fit it, and any doubt of it.

    Unequal gains bend the sinusoid, but so does a third level. Only the gains also
    make the ``totals`` of the counts rise and fall with the share.
    """
    bend, drift = plain.bend, np.linspace(0, 1, len(totals))[None]
    line = LineFit(totals / totals.mean(), plain.shares, totals != 0, drift)
    error = line.error * error_of_sum(line.miss) / (np.linalg.norm(line.miss) or 1)
    totals_tell = matters(max(abs(line.slope - bend), abs(line.slope)), error)
    confirmed = totals_tell and line.slope * bend > bend**2 / 2
    clear, usual = matters(bend, plain.error()), abs(bend) < _FAR_BEND
    fitted = (
        usual or confirmed or (clear and not totals_tell)
        if picture  # The smoothness of its map tells of the ratio too.
        else clear and (confirmed or (usual and not totals_tell))
    )
    verdict = (
        "The map rests on that alone, though a third level bends a fringe as much."
        if fitted
        else "The total counts do not bear that out, so the gains were held equal."
    )
    doubt = Finding(
        "gain_ratio",
        FringeWarning,
        "The fringe is bent as if an atom gave {ratio:.2f} times the counts in ↑ that "
        f"it gives in ↓. {verdict} The midpoint and the contrast depend on it.",
        _HOLD_IT,
        numbers={"ratio": float(np.exp(bend))},
    )
    return None if fitted else 1.0, doubt if clear and not (
        usual or confirmed
    ) else None


def guess_gains(
    plain: Curve, of_phase: bool, same_pixels: bool
) -> tuple[Estimate, Finding | None]:
    """Return a camera's gain for ↑ over that for all atoms, and any doubt of it.

    This ratio scales the fringe and bends nothing, so no scan measures it. Either the
    gains are equal, or a scan ``of_phase`` is centred on ½. If both can be true, the
    error spans both, and equal gains are taken where the ``same_pixels`` see the two.
    """
    top, fringe = plain.fringe.share(plain.x).max(), plain.fringe
    if not of_phase:  # A flop need only stay below 1.
        return Estimate(max(1, top), GAIN_SPREAD * max(1, top)), None
    centred = float(np.clip(2 * fringe.midpoint, *np.exp([-_FAR_BEND, _FAR_BEND])))
    apart = abs(centred - 1) * (top < 1 + plain.sigma())
    ratio = 1.0 if apart and same_pixels else centred
    doubt = Finding(
        "gain_ratio",
        FringeWarning,
        "The fringe of ↑ over all atoms is centred on {midpoint:.2f}, and not on ½. "
        "Either it truly is, and its contrast is {equal:.2f}; or the camera counts an "
        "atom {ratio:.2f} times as brightly in ↑ as in the total, and the contrast is "
        "{centred:.2f}. No scan can tell which. The "
        + ("first" if ratio == 1 else "second")
        + " was taken, and the atom number and the squeezing depend on that.",
        _HOLD_IT,
        numbers={
            "midpoint": fringe.midpoint,
            "ratio": centred,
            "equal": fringe.contrast,
            "centred": fringe.contrast / centred,
        },
    )
    error = float(np.hypot(_CENTRING, apart))
    return Estimate(ratio, error * ratio), doubt if apart > _CENTRING else None
