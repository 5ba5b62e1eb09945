"""The mean picture of the atoms, which ``skcal inspect`` looks at and draws."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter

from skcal._frames.reading import evenly_spaced
from skcal._frames.stack import ShotStack
from skcal._frames.superpixels import SuperpixelBinner
from skcal._frames.sweep import with_progress
from skcal._statistics import Floats
from skcal._storage.atomic import atomic_write
from skcal.cli._destinations import PICTURE_MARK
from skcal.plot import SuperpixelDisplay
from skcal.plot._axes import matplotlib_module
from skcal.plot._grid import draw_labels, find_layout, join_panels

_SHOTS_AVERAGED = 100
# Where the probe has less than this share of its peak, a ratio of frames is noise.
_DIM = 0.05
# A shadow is this much deeper than what moving fringes leave. It covers less than this
# share of the beam, where two unequal clouds would differ over 0.45 of their area.
_SHADOW_DEPTH, _SHADOW_AREA = 3, 0.3


def mean_shot(shots: ShotStack) -> Any:
    """Return the mean of some shots from all through the run."""
    some = shots[evenly_spaced(len(shots), _SHOTS_AVERAGED)]
    each = with_progress(some, len(some), "Averaging")
    return sum(np.nan_to_num(one, posinf=0, neginf=0) / len(some) for one in each)


def atoms_in(shot: Floats) -> tuple[Floats, bool]:
    """Return the picture of the atoms in a shot, and whether it is of a shadow."""
    if shot.ndim == 2:
        return shot, False
    atoms, probe = shot[:2] - (shot[2] if len(shot) == 3 else 0)
    missing, probe = _missing_light(atoms, probe)
    if missing.max() <= -missing.min():
        return shot[0] - shot[1], False
    dim = _DIM * np.quantile(probe, 0.99)
    return np.log((probe.clip(0) + dim) / (atoms.clip(0) + dim)), True


def casts_shadow(atoms: Floats, probe: Floats) -> bool:
    """Say whether two frames show one beam, with a small shadow in the first."""
    missing, probe = _missing_light(atoms, probe)
    beam = probe > np.quantile(probe, [0.01, 0.99]).mean()
    small = np.sum(missing > missing.max() / 2) < _SHADOW_AREA * beam.sum()
    return bool(small and missing.max() > _SHADOW_DEPTH * abs(missing.min()))


def _missing_light(atoms: Floats, probe: Floats) -> tuple[Floats, Floats]:
    """Return the smoothed shadow, and the probe at the brightness of the first frame.

    Unscaled, a probe that flickers leaves more of its beam than the atoms take out.
    """
    dim = probe <= np.quantile(probe, 0.1)
    floor, beam = np.median(atoms[dim]), probe - np.median(probe[dim])
    lit = beam >= min(beam.mean() / 2, beam.max())
    ratios = np.sort((atoms[lit] - floor) / beam[lit].clip(1e-9))
    # Clouds may cover most of the beam, but only pixels without them agree closely.
    span = len(ratios) // 5
    start = np.argmin(ratios[span:] - ratios[: len(ratios) - span])
    probe = floor + ratios[start + span // 2].clip(0.5, 2) * beam
    size = [1 + 2 * (side // 100) for side in atoms.shape]
    return uniform_filter(probe - atoms, size), probe


def draw_mean_frame(
    path: Path, frame: Floats, binner: SuperpixelBinner, labels: Any, unit: str
) -> None:
    """Draw the frame under its grid, and the superpixels with their clouds."""
    figure = matplotlib_module("figure").Figure((11, 4.2), layout="constrained")
    whole, binned = figure.subplots(1, 2)
    edges: Any = find_layout([binner], binner.grid_shape_).edges
    superpixels = np.asarray(binner.transform(frame[None])[0])
    SuperpixelDisplay(
        superpixels, frame=join_panels(frame, binner), edges=edges, unit=unit
    ).plot(ax=(whole, binned))
    whole.set_title("Mean frame, with the roi and its grid")
    whole.plot(edges[1][[0, -1, -1, 0, 0]], edges[0][[0, 0, -1, -1, 0]], color="cyan")
    draw_labels(binned, labels, superpixels, edges)
    with atomic_write(path) as file:
        kind, marked = path.suffix.lower()[1:], {"Creator": PICTURE_MARK}
        figure.savefig(file, format=kind, dpi=130, metadata=marked)
