"""Guards that compare a later run, as a whole, with the calibration."""

from skcal._diagnostics.envelope import Envelope
from skcal._diagnostics.failed_shots import Mask
from skcal._findings import Finding
from skcal._numerics.grid import Floats
from skcal._numerics.orientation import UNCHANGED, orientation_misfits
from skcal.exceptions import ChangedRunWarning, MirroredFramesWarning

# Turned back, the run must fit this many times better. Chance gives up to 1.5.
_BETTER_TURNED = 3.0
# A misfit below this, 1% in amplitude, can come from the aligning itself.
_LEAST_MISFIT = 1e-4
# A run that fits no better than this either way round is just another scene.
_MOST_MISFIT = 0.2
# A day with 40% fewer atoms is ordinary. A camera's gain changes in steps of 2.
_ATOM_NUMBER_FACTOR = 1.75
# Failed shots are fewer than this share of a run that is worth keeping.
_MOST_OUTSIDE = 0.25


def check_orientation(mean: Floats, envelope: Envelope) -> Finding | None:
    """Find a mean frame, ``(cells,)``, that fits the calibration's better if turned."""
    clouds = envelope.clouds
    misfits = orientation_misfits(
        mean.reshape(clouds.grid), envelope.mean.reshape(clouds.grid), clouds
    )
    how = min(misfits, key=misfits.__getitem__)
    as_given, turned = misfits[UNCHANGED], misfits[how]
    if as_given < max(_BETTER_TURNED * turned, _LEAST_MISFIT) or turned > _MOST_MISFIT:
        return None
    return Finding(
        "mirrored_frames",
        MirroredFramesWarning,
        "The frames look {how}: they differ from the calibration's by {as_given:.1%}, "
        "and by {turned:.1%} when turned back. The weights then lie on the wrong "
        "pixels, and the clouds may be swapped.",
        "Restore the camera's or the file's orientation, or calibrate again.",
        numbers={"how": how, "as_given": as_given**0.5, "turned": turned**0.5},
    )


def check_atom_number(atom_number: Floats, usual: float) -> Finding | None:
    """Find a run whose shots' N is far from ``usual``, the calibration's mean."""
    ratio = atom_number.mean() / usual if usual > 0 else 1.0
    if 1 / _ATOM_NUMBER_FACTOR < ratio < _ATOM_NUMBER_FACTOR:
        return None
    return Finding(
        "other_atom_number",
        ChangedRunWarning,
        "N is {ratio:.2g} times the calibration's. If the gain, the exposure or the "
        "imaging light has changed, N, Jz and the squeezing are wrong.",
        "Restore the calibration's settings, or calibrate again. If only the number of "
        "atoms has changed, the results stand.",
        numbers={"ratio": float(ratio)},
    )


def check_in_range(outside: Mask, moved: float, resized: float) -> Finding | None:
    """Find a run with many shots ``outside`` the calibration's range.

    The clouds have ``moved`` by so many widths, and are ``resized`` by this share.
    """
    if outside.mean() <= _MOST_OUTSIDE:
        return None
    return Finding(
        "run_out_of_range",
        ChangedRunWarning,
        "{n_outside} of {n_shots} shots are unlike any that the map was learned from, "
        "so it may count them wrongly. The clouds have moved by up to {moved:.2f} of "
        "their width, and changed in size by up to {resized:.0%}.",
        "Bring the clouds back, look at the frames for stray light or damage, or "
        "calibrate again.",
        numbers={
            "n_outside": int(outside.sum()),
            "n_shots": len(outside),
            "moved": moved,
            "resized": resized,
        },
    )


def no_atoms(n_shots: int) -> Finding:
    """Describe a run in which every shot is empty."""
    return Finding(
        "run_without_atoms",
        ChangedRunWarning,
        "None of the {n_shots} shots holds atoms, by the calibration's standard.",
        "Check that these are the frames with atoms, that the signal comes before the "
        "background, and that the gain is the calibration's.",
        numbers={"n_shots": n_shots},
    )
