"""A first guess at the options for some files, from their names, shapes and frames."""

import math
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from difflib import get_close_matches
from fnmatch import fnmatch
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import click
import numpy as np
from scipy.ndimage import uniform_filter

from skcal._frames.stack import ShotStack
from skcal._statistics import Floats
from skcal.cli._flags import Options
from skcal.cli._source import EXPOSURES, SELECTORS, open_source
from skcal.io import join_reference
from skcal.io._runs.describe import Holding

# What a picture shows, by the words in its name. The first that fits decides.
_ROLE_WORDS = {
    "dark": "dark",
    "probe": "probe|light|flat|ref|reference|no.?atoms?|without.?atoms?",
    "background": "bg|bkg|back|background",
}
_STATE_WORDS = {"down": "down|ground|gnd", "up": "up|excited|exc"}
# Frames take turns if their totals differ by turn this many times more than otherwise.
_TURNS_STAND_OUT, _FRAMES_FOR_TURNS = 10.0, 12
_REPEAT = re.compile(r"\*?_rep[\d*]+(?=\.h5$)")  # labscript's mark of a repeated shot.
_LEAST_SIDE = 3  # A narrower array is a table, or a row of detectors.
MOST_DETECTORS = 8  # So few pixels make no picture.
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_MOST_TABLES_TRIED = 10
# Where the probe has less than this share of its peak, a ratio of frames is noise.
_DIM = 0.05
# A shadow is this much deeper than what moving fringes leave. It covers less than this
# share of the beam, where two unequal clouds would differ over 0.45 of their area.
_SHADOW_DEPTH, _SHADOW_AREA = 3, 0.3


def short_path(path: str) -> str:
    """Return a path from the current folder, if it lies there."""
    return Path(path.removeprefix(os.path.join(os.getcwd(), ""))).as_posix()


def open_by_guess(holdings: list[Holding], options: Options) -> ShotStack:
    """Open the run. If the options do not say how, add a guess to them."""
    options["skip_bad"] = True
    if all(options[name] in (None, ()) for name in SELECTORS):
        source = {"source": options["source"]} if len(holdings) == 1 else {}
        options |= _guess_layout(holdings) | source
        shots = open_source(options)
        if not (exposures := _guess_exposures(shots, options["frame"])):
            return shots
        options |= exposures
    elif options["split"] and options["frame"] is None:
        options |= _pick_pages(None, range(options["split"]))
    return open_source(options)


def _kind(holding: Holding, kinds: dict[str, str], by_folder: bool) -> str | None:
    """Return the first kind whose words are in the name, the file or the folder."""
    path = Path(holding.files)
    texts = holding.name, path.name, path.parent.name * by_folder
    fitting = (
        kind
        for text, (kind, words) in product(texts, kinds.items())
        if re.search(f"(?<![a-z])({words})(?![a-z])", text.lower())
    )
    return next(fitting, None)


def _guess_layout(holdings: list[Holding]) -> Options:
    """Return SOURCE and its selectors: the most numerous frames, and their partners."""
    # Repeats, and the shots that they repeat, get one pattern of files.
    repeats = {_REPEAT.sub("*", h.files) for h in holdings if _REPEAT.search(h.files)}
    holdings = [
        one._replace(
            files=next(filter(partial(fnmatch, one.files), repeats), one.files)
        )
        for one in holdings
    ]
    arrays = [one for one in holdings if 2 <= len(one.shape) <= 4]
    pictures = [one for one in arrays if sorted(one.shape)[-2] >= _LEAST_SIDE]
    if not (frames := pictures or [one for one in arrays if 1 in one.shape[-2:]]):
        raise ValueError(
            "The files hold no array that could be a frame. Save the readings of "
            "detectors with the shape (shots, 1, detectors)."
        )
    kind_of = partial(_kind, by_folder=len({Path(f.files).parent for f in frames}) > 1)
    role = {one: kind_of(one, _ROLE_WORDS) for one in frames}
    signal = max(frames, key=lambda f: (not role[f], f.arrays, math.prod(f.shape)))
    alike = [
        one
        for one in frames
        if (role[one], one.shape) == (role[signal], signal.shape)
        and 2 * one.arrays > signal.arrays
    ]
    named = {kind_of(one, _STATE_WORDS): one for one in reversed(alike)}
    both = named.keys() >= _STATE_WORDS.keys()
    signal, *later = states = [named[k] for k in _STATE_WORDS] if both else [signal]

    def selector(one: Holding) -> str:
        return one.name if one.files == signal.files else short_path(one.files)

    if unused := [selector(one) for one in alike if one not in states]:
        click.echo(
            f"These pictures are not used: {', '.join(unused)}. If they show other "
            "states of the same shots, give --frame, and add each as --next-frame."
        )
    guess: Options = {"source": (short_path(signal.files),)}
    neighbours = sum(one.files == signal.files for one in holdings) > 1
    if signal.name and (neighbours or signal.arrays > len(signal.paths)):
        guess["frame"] = signal.name
    partners = [
        one
        for one in frames
        if one.shape[-2:] == signal.shape[-2:] and role[one] != role[signal]
    ]
    # Beside a probe frame, "background" is the usual name of the dark one.
    probed = "probe" in map(role.get, partners)
    roles = ["probe", "dark", "background"] if probed else ["background", "dark"]
    found = [[selector(f) for f in partners if role[f] == name] for name in roles]
    for exposure, names in zip(EXPOSURES[1:], filter(None, found), strict=False):
        # Each state takes the one whose name is most like its own.
        first, *rest = (get_close_matches(selector(s), names, 1, 0)[0] for s in states)
        guess |= {exposure: first, f"next_{exposure}": (*rest,) * (rest != [first])}
    guess["next_frame"] = tuple(map(selector, later))
    pages = min(signal.shape)
    if len(signal.shape) == 3 and pages > 1 and not (any(found) or later):
        if pages <= len(EXPOSURES):
            guess |= _pick_pages(guess.get("frame"), range(pages))
            guess["shot_axis"] = signal.shape.index(pages) or None
        elif signal.arrays > 1:
            guess["shot_axis"] = signal.shape.index(pages)
    return guess


def _pick_pages(name: str | None, pages: Iterable[object]) -> Options:
    """Return the options that take these pages as the exposures, in their order."""
    picks = (f"{name}[{page}]" if name else str(page) for page in pages)
    return dict(zip(EXPOSURES, picks, strict=False))


def _guess_exposures(shots: ShotStack, name: str | None) -> Options:
    """Return the exposures, if they take turns or lie one above the other."""
    if shots.ndim > 3 or math.prod(shots.shape[1:]) <= MOST_DETECTORS:
        return {}
    frames = np.nan_to_num(np.asarray(shots[:_FRAMES_FOR_TURNS]), posinf=0, neginf=0)
    for count in (2, 3) if len(frames) == _FRAMES_FOR_TURNS else ():
        turns = frames.reshape(-1, count, *frames.shape[1:])
        totals = turns.sum(axis=(2, 3), dtype=float)
        steps = np.abs(np.diff(totals.mean(axis=0))).max()
        unlike = steps > _TURNS_STAND_OUT * totals.std(axis=0).mean()
        if unlike or _casts_shadow(*turns.mean(axis=0)[:2]):
            return _pick_pages(name, (f"{k}::{count}" for k in range(count)))
    mean = frames.mean(axis=0)
    for count in 2, 3:
        if len(mean) % count == 0 and _casts_shadow(*np.split(mean, count)[:2]):
            return _pick_pages(name, range(count)) | {"split": count}
    return {}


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


def _casts_shadow(atoms: Floats, probe: Floats) -> bool:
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


def guess_reference(shots: ShotStack, folder: Path) -> Options:
    """Return the options for a log of Jz or of phases that fits these shots.

    It may be the shots' own attributes, or a table in their folder or named after it.
    """
    inside = sorted(p for p in folder.iterdir() if p.suffix.lower() in _TABLE_SUFFIXES)
    beside = [Path(f"{folder}{suffix}") for suffix in _TABLE_SUFFIXES]
    near = filter(Path.is_file, inside[:_MOST_TABLES_TRIED] + beside)
    columns: list[Options] = [{}, {"phase": "phase"}]
    for table, column in product(["shots", *map(short_path, map(str, near))], columns):
        source: Any = table
        if table == "shots":  # By default, any lone vector in a file would pass.
            source, column = shots, column or {"jz": "Jz"}
        with suppress(ValueError, OSError):
            kept, _ = join_reference(shots, source, skip_bad=True, **column)
            if 2 * len(kept) > len(shots):
                gaps = {"skip_bad": True} if len(kept) < len(shots) else {}
                return {"reference": table, **column, **gaps}
    return {}
