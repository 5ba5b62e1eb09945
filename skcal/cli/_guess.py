"""A first guess at the options for some files, from their names and shapes."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from skcal._stack.stack import ShotStack
from skcal.cli._source import Options
from skcal.io import join_reference
from skcal.io._frames.describe import Holding

_ROLE_WORDS = {
    "dark": "dark",
    "background": "bg|bkg|back|background|probe|light|flat|ref|reference|no.?atoms?"
    "|without.?atoms?",
}
_LEAST_SIDE = 3  # A narrower array is a table.
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_MOST_TABLES_TRIED = 5


def short_path(path: str) -> str:
    """Return a path from the current folder, if it lies there."""
    here = Path.cwd()
    return (
        str(Path(path).relative_to(here)) if Path(path).is_relative_to(here) else path
    )


def _role(holding: Holding) -> str:
    for text in holding.name, os.path.basename(holding.files):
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
    frames.sort(key=lambda one: (_role(one) != "frame", -one.arrays, -sum(one.shape)))
    if not frames:
        raise ValueError("None of these arrays is a frame.")
    signal = frames[0]
    guess: Options = {"source": (short_path(signal.files),)}
    if signal.name and sum(one.files == signal.files for one in holdings) > 1:
        guess["frame"] = signal.name
    for other in frames[1:]:
        if _role(other) != "frame" and other.shape[-2:] == signal.shape[-2:]:
            where = other.name if other.files == signal.files else other.files
            guess.setdefault(_role(other), short_path(where))
    if "dark" in guess and "background" not in guess:
        guess["background"] = guess.pop("dark")
    if "background" not in guess and len(signal.shape) == 3 and signal.arrays > 1:
        pages = min(signal.shape)
        if pages > 3:
            guess["shot_axis"] = signal.shape.index(pages)
        elif pages > 1:
            name = guess.get("frame")
            for page, role in enumerate(["frame", "background", "dark"][:pages]):
                guess[role] = f"{name}[{page}]" if name else str(page)
    return guess


def guess_reference(shots: ShotStack, paths: tuple[str, ...]) -> Options:
    """Return the options for a log of Jz or of phases that fits these shots."""
    for table in _tables_near(Path(paths[0]).parent):
        for column in {}, {"phase": "phase"}:
            with suppress(ValueError, OSError):
                source = shots if table == "shots" else table
                kept, _ = join_reference(shots, source, skip_bad=True, **column)  # type: ignore[arg-type]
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
