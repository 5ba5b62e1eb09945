"""Guards that compare a later run, as a whole, with the calibration."""

import numpy as np
from scipy import special

from skcal._calibration.failed_shots import LEAST_SHOTS, stand_out
from skcal._checks.cloud_noise import fit_cloud_noise
from skcal._checks.orientation import misfit, turned_misfits
from skcal._checks.streaks import MOST_EXAMPLES
from skcal._checks.training_range import Envelope, empty_shots
from skcal._findings import Finding, Message, Option
from skcal._frames.reading import evenly_spaced
from skcal._frames.shapes import is_picture, leftover, shape_changes, shape_spread
from skcal._statistics import Floats, Mask, median
from skcal.exceptions import ChangedRunWarning, MirroredFramesWarning

# The least misfit that aligning cannot leave by itself, and how many times better the
# run must fit when turned back. Clouds that cover few superpixels align poorly.
_EVIDENCE, _COARSE_EVIDENCE = (0.01**2, 3.0), (0.04**2, 12.0)
_CELLS_FOR_SHAPE = 5.0
_CELLS_FOR_ALIGNING = 8  # With fewer for each cloud, any frame can be made to fit.
# Of the jitter in two means, about this share can pass for a mirror image.
_OWN_JITTER = 0.15
# A day with 40% fewer atoms is ordinary. A camera's gain changes in steps of 2.
# Where N scatters, the limit grows by two errors of the means, up to the second.
_ATOM_NUMBER_FACTOR, _MOST_ATOM_NUMBER_FACTOR = 1.75, 1.9
# Between runs at one gain, the two measures of noise never both change by this much.
_GAIN_FACTOR = 1.3
_CELLS_FOR_NOISE = 24  # On fewer, a cloud's smooth changes leave no noise to see.
_QUIETEST = 0.1  # This share of the superpixels holds next to no atoms.
# Failed shots are fewer than this share of a run that is worth keeping.
_MOST_OUTSIDE = 0.25
# A map has aged if it lets the clouds' jitter make this share of the variance, beyond
# what its errors do: the second number over its training shots. By chance, seldom.
_AGED_SHARE, _SHOTS_FOR_JITTER, _AGED_CHANCE = 0.06, 8, 1e-3
_CHANGED = 3.0  # Times the squared change of the mean frame that jitter leaves.
_STEADY = 0.01  # Shares that scatter by more hold a signal, which may swell the clouds.
_BRIGHT = 0.05  # Of a cloud's peak. Fainter superpixels show mostly the camera's noise.

_RECALIBRATE = Message(
    Option("skcal.recalibrate"), " corrects the map from ten or more of these shots"
)


def check_camera(counts: Floats, envelope: Envelope) -> list[Finding | None]:
    """Return the findings on the orientation and the gain of ``(shots, cells)``."""
    counts = counts[~empty_shots(counts, envelope)]
    if not (len(counts) and is_picture(envelope.mean, envelope.clouds)):
        return [None, None]
    return [_check_orientation(counts, envelope), _check_gain(counts, envelope)]


def _check_orientation(counts: Floats, envelope: Envelope) -> Finding | None:
    """Find shots whose mean fits the calibration's better if it is turned."""
    clouds, usual = envelope.clouds, envelope.mean
    frames = counts.mean(axis=0).reshape(clouds.grid), usual.reshape(clouds.grid)
    covered = usual.sum() ** 2 / (usual @ usual or np.inf) / clouds.count
    if not covered or clouds.used.sum() < _CELLS_FOR_ALIGNING * clouds.count:
        return None
    least, better = _EVIDENCE if covered > _CELLS_FOR_SHAPE else _COARSE_EVIDENCE
    if (as_given := misfit(*frames, clouds)) < least:
        return None
    how, turned = min(turned_misfits(*frames, clouds).items(), key=lambda item: item[1])
    jitter = np.sum(envelope.spread**2) / (usual @ usual)
    chance = _OWN_JITTER * jitter * (1 / len(counts) + 1 / envelope.n_shots)
    if as_given < better * turned + chance:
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


def _check_gain(counts: Floats, envelope: Envelope) -> Finding | None:
    """Find another gain, from the noise of ``(shots, cells)`` that all hold atoms.

    Fewer atoms leave the noise per atom, and the noise of empty pixels, as they were.
    Another gain changes both, even if N happens to look right.
    """
    clouds = envelope.clouds
    few_cells = clouds.used.sum() < _CELLS_FOR_NOISE * clouds.count
    if few_cells or min(len(counts), envelope.n_shots) < LEAST_SHOTS:
        return None
    counts = counts[evenly_spaced(len(counts), MOST_EXAMPLES)]
    if _dark_noise_is_alike(counts, envelope) or not (noise := envelope.camera_noise()):
        return None
    noises = fit_cloud_noise(counts, clouds, counts.mean(axis=0))
    before, after = noise.terms, np.array([(one.dark, one.gain) for one in noises])
    if not (len(before) and len(after) and before.all() and after.all()):
        return None
    if clouds.panels == 1 or len(before) != len(after):  # Panels have their own gains.
        before, after = (
            np.median(one, axis=0, keepdims=True) for one in (before, after)
        )
    dark, gain = ratios = max(after / before, key=lambda one: abs(np.log(one)).min())
    if not (ratios.min() > _GAIN_FACTOR or ratios.max() < 1 / _GAIN_FACTOR):
        return None
    return Finding(
        "other_gain",
        ChangedRunWarning,
        "The noise says that an atom now gives about {gain:.2g} times the counts that "
        "it gave in the calibration. N and Jz are off by that factor, and so the "
        "squeezing is wrong.",
        "Restore the gain, the exposure and the imaging light, or calibrate again.",
        numbers={"gain": float(gain), "dark_variance": float(dark)},
    )


def _dark_noise_is_alike(counts: Floats, envelope: Envelope) -> bool:
    """Look at each cloud's quietest superpixels, which settles most runs."""
    spread = shape_spread(counts, envelope.clouds, counts.mean(axis=0))
    usual, ratios = envelope.spread, []
    for region in filter(np.any, envelope.clouds.members * usual > 0):
        quiet = region & (usual <= np.quantile(usual[region], _QUIETEST))
        ratios.append(median(spread[quiet] / usual[quiet]) ** 2)
    return all(1 / _GAIN_FACTOR < ratio < _GAIN_FACTOR for ratio in ratios)


def check_aged(
    counts: Floats, populations: Floats, envelope: Envelope, *, was_good: bool
) -> Finding | None:
    """Find a map whose shares follow the jitter of the clouds, which it should cancel.

    It may always have done so, and so the mean frame must have changed too: unless the
    map ``was_good``, by more than an ordinary day's move.
    """
    clouds, total = envelope.clouds, populations.sum(axis=1, keepdims=True)
    enough = len(total) >= 2 * LEAST_SHOTS and total.min() > 0
    if not (enough and is_picture(envelope.mean, clouds)):
        return None
    good, mean = ~stand_out(populations / total, total[:, 0]), counts.mean(axis=0)
    bright = mean > _BRIGHT * clouds.paint((clouds.members * mean).max(axis=1))
    jitter = shape_changes(counts * bright, clouds, mean * bright)
    x, y = (
        (one / total)[good] for one in (jitter.reshape(len(total), -1), populations)
    )
    x, y = x - x.mean(axis=0), y - y.mean(axis=0)
    fit, _, n_terms, _ = np.linalg.lstsq(x, y, rcond=1e-6)
    freedom = len(y) - n_terms - 1
    if not (0 < y.std() < _STEADY and 0 < n_terms < freedom):
        return None
    left = max((y - x @ fit).var() / y.var(), 1e-300)
    share = 1 - left * (len(y) - 1) / freedom
    frames = mean.reshape(clouds.grid), envelope.mean.reshape(clouds.grid)
    change, scales = leftover(mean[None], clouds, envelope.mean)
    scatter = np.sum((clouds.paint(scales) * envelope.spread) ** 2)
    if not (
        share > _AGED_SHARE + _SHOTS_FOR_JITTER / envelope.n_shots
        and special.betainc(freedom / 2, n_terms / 2, left) < _AGED_CHANCE
        and np.sum(change**2) > _CHANGED * scatter * (1 / len(y) + 1 / envelope.n_shots)
        and (was_good or misfit(*frames, clouds) > _EVIDENCE[0])
    ):
        return None
    return Finding(
        "aged_map",
        ChangedRunWarning,
        "The map no longer cancels the jitter of the clouds, which makes up "
        "{share:.0%} of the variance of these shots. The efficiency has changed, or "
        "the clouds have moved, so the mean is probably off too.",
        Message(_RECALIBRATE, "."),
        numbers={"share": float(share)},
    )


def check_atom_number(
    atom_numbers: Floats, usual: float, n_trained: int
) -> Finding | None:
    """Find a run's N far from ``usual``, the mean of ``n_trained`` like shots."""
    if not usual > 0:
        return None
    ratio = atom_numbers.mean() / usual
    scatter = atom_numbers.std() / (abs(atom_numbers.mean()) or np.inf)
    chance = 2 * scatter * np.sqrt(1 / len(atom_numbers) + 1 / n_trained)
    limit = min(_ATOM_NUMBER_FACTOR * (1 + chance), _MOST_ATOM_NUMBER_FACTOR)
    if 1 / limit < ratio < limit:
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
        "so it may count them wrongly."
        + " The clouds have moved by up to {moved:.2f} of their width, and changed in "
        "size by up to {resized:.0%}." * bool(moved),
        Message(
            "Look at the frames for stray light or damage. If the change is to stay, ",
            _RECALIBRATE,
            ".",
        ),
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
