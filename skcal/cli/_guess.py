"""A first guess at the options for some files, from their names and shapes."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from skcal._stack.stack import ShotStack, run_of
from skcal.cli._flags import Options
from skcal.cli._source import EXPOSURES
from skcal.io import join_reference
from skcal.io._frames.describe import Holding, common_pattern

_ROLE_WORDS = {
    "dark": "dark",
    "probe": "probe|light|flat|ref|reference|no.?atoms?|without.?atoms?",
    "background": "bg|bkg|back|background",
}
# Frames take turns if their totals differ by turn this many times more than otherwise.
_TURNS_STAND_OUT, _FRAMES_FOR_TURNS = 10.0, 12
_PARITIES = ("02468", "13579")
_LEAST_SIDE = 3  # A narrower array is a table.
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_MOST_TABLES_TRIED = 5


def short_path(path: str) -> str:
    """Return a path from the current folder, if it lies there."""
    here = Path.cwd()
    return (
        str(Path(path).relative_to(here)) if Path(path).is_relative_to(here) else path
    )


def _role(holding: Holding, by_folder: bool) -> str:
    path = Path(holding.files)
    for text in holding.name, path.name, path.parent.name * by_folder:
        for role, words in _ROLE_WORDS.items():
            if re.search(f"(?<![a-z])({words})(?![a-z])", text.lower()):
                return role
    return "frame"


def guess_layout(holdings: list[Holding]) -> Options:
    """Return SOURCE and its selectors: the most numerous frames, and their partners."""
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
            guess |= _pick_pages(guess.get("frame"), map(str, range(pages)))
            guess["shot_axis"] = signal.shape.index(pages) or None
        elif pages > 1 and signal.arrays > 1:
            guess["shot_axis"] = signal.shape.index(pages)
    return guess


def _pick_pages(name: str | None, pages: Iterable[str]) -> Options:
    picks = (f"{name}[{page}]" if name else page for page in pages)
    return dict(zip(EXPOSURES, picks, strict=False))


def guess_turns(shots: ShotStack, name: str | None) -> Options:
    """Return the pages or the files of each exposure, if they take turns."""
    if shots.ndim == 3 and len(shots) >= _FRAMES_FOR_TURNS:
        totals = np.array([one.sum(dtype=float) for one in shots[:_FRAMES_FOR_TURNS]])
        files = list(dict.fromkeys(shot.path for shot in run_of(shots)))
        for period in 2, 3:
            turns = totals.reshape(-1, period)
            steps = np.abs(np.diff(turns.mean(axis=0))).max()
            if not steps > _TURNS_STAND_OUT * turns.std(axis=0).mean():
                continue
            if len(files) == len(shots):
                return _pick_files(files, period)
            if len(files) == 1 and not len(shots) % period:
                return _pick_pages(name, (f"{k}::{period}" for k in range(period)))
    return {}


def _pick_files(files: list[str], period: int) -> Options:
    """Return a pattern for each exposure: by its own index, or by even and odd."""
    before, _, after = common_pattern(files).rpartition("*")
    patterns = []
    for turn in range(period):
        own = files[turn:_FRAMES_FOR_TURNS:period]
        last = {path.removesuffix(after)[-1] for path in own}
        if len(last) == 1 and "*" in before:
            patterns.append(f"{before}{last.pop()}{after}")
        elif period == 2:
            patterns += [f"{before}*[{d}]{after}" for d in _PARITIES if last <= set(d)]
    if len(set(patterns)) < period:
        raise ValueError(
            f"The files take turns as {period} exposures of each shot, starting with "
            f"{short_path(files[0])}. Name them by shot and exposure, as in "
            "atoms_7.tif and bg_7.tif, and give their patterns as SOURCE and "
            "--background."
        )
    source, *others = map(short_path, patterns)
    return {"source": (source,), **dict(zip(EXPOSURES[1:], others, strict=False))}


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
