"""Which files a command may replace: its own earlier output, and nothing else."""

import os
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

import click

from skcal._optional import require
from skcal._storage.atomic import check_destination, drafts_of
from skcal._storage.export import load_export
from skcal.cli._flags import Options
from skcal.cli._source import files_named
from skcal.cli._table import is_results

PICTURE_MARK = "Drawn by skcal inspect"
# Each mark of skcal's lies within this many bytes of one end of its file.
_GLANCE = 2**16
# A file that any other option names is an input.
_WRITTEN = ("output", "report", "export", "json")


def _ends(path: Path) -> bytes:
    with path.open("rb") as file:
        start = file.read(_GLANCE)
        file.seek(max(_GLANCE, path.stat().st_size - _GLANCE))
        return start + file.read()


def is_model(path: Path) -> bool:
    """Look for a pickle that opens with an estimator, and has a part from skcal."""
    opening = rb"(?s)\x80.(\x95.{8})?(c|\x8c.)(skcal|sklearn|builtins)\b"
    return bool(re.match(opening, content := _ends(path))) and b"skcal" in content


# What each kind of output is called, and how to know one from any release safely.
_KINDS: dict[str, tuple[str, Callable[[Path], object]]] = {
    "model": ("a model", is_model),
    "export": ("an export", load_export),
    "report": ("a report", lambda path: b">Written by skcal " in _ends(path)),
    "json": ("a JSON file", lambda path: b'"skcal_version":' in _ends(path)[:30]),
    "table": ("a table of results", is_results),
    "picture": ("a picture", lambda path: PICTURE_MARK.encode() in _ends(path)),
}


class Outputs:
    """The files of one command, by kind. They are checked before the work starts."""

    def __init__(self, options: Options, **paths: Path | None) -> None:
        self.paths = {kind: path for kind, path in paths.items() if path}
        for library in "matplotlib", "jinja2":
            if "report" in self.paths and not find_spec(library):
                require(library, extra="cli", purpose="The report")
        # A watch outwaits a table that is open in a spreadsheet.
        self._targets = [
            check_destination(path, may_be_open=options.get("watch", False))
            for path in self.paths.values()
        ]
        inputs = (value for name, value in options.items() if name not in _WRITTEN)
        config = click.get_current_context().meta.get("config")
        self.spare(files_named((config, *inputs)))
        for kind, path in self.paths.items():
            if not options["force"] and (objection := _objection(path, *_KINDS[kind])):
                check_destination(path)  # A file that is locked cannot be recognised.
                raise FileExistsError(
                    f"{path} {objection}. Choose another name, or replace it with "
                    "--force."
                )

    def spare(self, inputs: Collection[str]) -> None:
        """Refuse to replace any of these files, or to write one file twice."""
        for path, target in zip(self.paths.values(), self._targets, strict=True):
            same = (os.path.samefile(target, one) for one in inputs)
            if self._targets.count(target) > 1 or (target.exists() and any(same)):
                raise ValueError(
                    f"{path} is also an input or another output. Choose another name."
                )

    @contextmanager
    def drafts(self) -> Iterator[dict[str, Path]]:
        """Yield where to write each kind. All files are replaced, or none."""
        with drafts_of(*self.paths.values()) as drafts:
            yield dict(zip(self.paths, drafts, strict=True))


def _objection(
    path: Path, noun: str, recognise: Callable[[Path], object]
) -> str | None:
    if not path.exists() or not path.stat().st_size:
        return None
    if not os.access(path, os.W_OK):
        return "is write-protected"
    with suppress(Exception):  # Each library has its own errors for foreign bytes.
        if recognise(path):
            return None
    return f"exists, and is not {noun} that skcal wrote"
