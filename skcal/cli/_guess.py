"""A first guess at the options for some files, from their names and shapes."""

import math
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from fnmatch import fnmatch
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from skcal._frames.stack import ShotStack
from skcal.cli._flags import Options
from skcal.cli._picture import casts_shadow
from skcal.cli._source import EXPOSURES
from skcal.io import join_reference
from skcal.io._runs.describe import Holding

_ROLE_WORDS = {
    "dark": "dark",
    "probe": "probe|light|flat|ref|reference|no.?atoms?|without.?atoms?",
    "background": "bg|bkg|back|background",
}
# Frames take turns if their totals differ by turn this many times more than otherwise.
_TURNS_STAND_OUT, _FRAMES_FOR_TURNS = 10.0, 12
_REPEAT = re.compile(r"\*?_rep[\d*]+(?=\.h5$)")
_LEAST_SIDE = 3  # A narrower array is a table.
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_MOST_TABLES_TRIED = 5


def short_path(path: str) -> str:
    """Return a path from the current folder, if it lies there."""
    return Path(path.removeprefix(os.path.join(os.getcwd(), ""))).as_posix()


def _role(holding: Holding, by_folder: bool) -> str:
    path = Path(holding.files)
    for text in holding.name, path.name, path.parent.name * by_folder:
        for role, words in _ROLE_WORDS.items():
            if re.search(f"(?<![a-z])({words})(?![a-z])", text.lower()):
                return role
    return "frame"


def _with_repeats(holdings: list[Holding]) -> Iterator[Holding]:
    """Give labscript's repeats and the shots that they repeat one pattern of files."""
    patterns = {
        _REPEAT.sub("*", one.files) for one in holdings if _REPEAT.search(one.files)
    }
    for one in holdings:
        fitting = (files for files in patterns if fnmatch(one.files, files))
        yield one._replace(files=next(fitting, one.files))


def guess_layout(holdings: list[Holding]) -> Options:
    """Return SOURCE and its selectors: the most numerous frames, and their partners."""
    holdings = list(_with_repeats(holdings))
    frames = [
        one
        for one in holdings
        if sum(side >= _LEAST_SIDE for side in one.shape) >= 2 and len(one.shape) <= 4
    ]
    if not frames:
        raise ValueError("The files hold no array that could be a frame.")
    folders = {Path(one.files).parent for one in frames}
    role_of = partial(_role, by_folder=len(folders) > 1)
    signal = max(
        frames,
        key=lambda one: (role_of(one) == "frame", one.arrays, math.prod(one.shape)),
    )
    guess: Options = {"source": (short_path(signal.files),)}
    neighbours = sum(one.files == signal.files for one in holdings) > 1
    if signal.name and (neighbours or signal.arrays > len(signal.paths)):
        guess["frame"] = signal.name
    partners = {
        role_of(one): one.name if one.files == signal.files else short_path(one.files)
        for one in reversed(frames)
        if one.shape[-2:] == signal.shape[-2:] and role_of(one) != role_of(signal)
    }
    # Beside a probe frame, "background" is the usual name of the dark one.
    roles = ["probe", "dark", "background"]
    if "probe" not in partners:
        roles = ["background", "dark"]
    found = [partners[role] for role in roles if role in partners]
    guess |= zip(EXPOSURES[1:], found, strict=False)
    if not found and len(signal.shape) == 3:
        pages = min(signal.shape)
        if 1 < pages <= len(EXPOSURES):
            guess |= pick_pages(guess.get("frame"), range(pages))
            guess["shot_axis"] = signal.shape.index(pages) or None
        elif pages > 1 and signal.arrays > 1:
            guess["shot_axis"] = signal.shape.index(pages)
    return guess


def pick_pages(name: str | None, pages: Iterable[object]) -> Options:
    """Return the options that take these pages as the exposures, in their order."""
    picks = (f"{name}[{page}]" if name else str(page) for page in pages)
    return dict(zip(EXPOSURES, picks, strict=False))


def guess_exposures(shots: ShotStack, name: str | None) -> Options:
    """Return the exposures, if they take turns or lie one above the other."""
    if shots.ndim > 3:
        return {}
    frames = np.nan_to_num(np.asarray(shots[:_FRAMES_FOR_TURNS]), posinf=0, neginf=0)
    for count in 2, 3:
        if len(frames) == _FRAMES_FOR_TURNS:
            turns = frames.reshape(-1, count, *frames.shape[1:])
            totals = turns.sum(axis=(2, 3), dtype=float)
            steps = np.abs(np.diff(totals.mean(axis=0))).max()
            unlike = steps > _TURNS_STAND_OUT * totals.std(axis=0).mean()
            if unlike or casts_shadow(*turns.mean(axis=0)[:2]):
                return pick_pages(name, (f"{k}::{count}" for k in range(count)))
    for count in 2, 3:
        if frames.shape[1] % count == 0:
            atoms, probe, *_ = np.split(frames.mean(axis=0), count)
            if casts_shadow(atoms, probe):
                return pick_pages(name, range(count)) | {"split": count}
    return {}


def guess_reference(shots: ShotStack, paths: tuple[str, ...]) -> Options:
    """Return the options for a log of Jz or of phases that fits these shots."""
    columns: list[Options] = [{}, {"phase": "phase"}]
    for table, column in product(_tables_near(Path(paths[0]).parent), columns):
        if table == "shots":  # By default, any lone vector in a file would pass.
            column = column or {"jz": "Jz"}
        with suppress(ValueError, OSError):
            source = shots if table == "shots" else table
            kept, _ = join_reference(shots, source, skip_bad=True, **column)
            if 2 * len(kept) > len(shots):
                gaps = {"skip_bad": True} if len(kept) < len(shots) else {}
                return {"reference": table, **column, **gaps}
    return {}


def _tables_near(folder: Path) -> Iterator[str]:
    """Yield the shots' own attributes, then logs in their folder or named after it."""
    yield "shots"
    inside = sorted(p for p in folder.iterdir() if p.suffix.lower() in _TABLE_SUFFIXES)
    beside = [Path(f"{folder}{suffix}") for suffix in _TABLE_SUFFIXES]
    for path in [*inside[:_MOST_TABLES_TRIED], *beside]:
        if path.is_file():
            yield short_path(str(path))
