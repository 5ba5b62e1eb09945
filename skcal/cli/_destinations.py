"""Which files a command may replace: its own earlier output, and nothing else."""

import io
import os
import pickletools
import zipfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import click
from scipy.io import whosmat

from skcal._storage.atomic import check_destination
from skcal.cli._table import is_results

PICTURE_MARK = "Drawn by skcal inspect"
# Each mark of skcal's lies within this many bytes of one end of its file.
_GLANCE = 2**16

force_option = click.option(
    "--force/--no-force", help="Replace a file that skcal did not write."
)


class Kind(NamedTuple):
    """A kind of output, and how to know one from any release without running it."""

    noun: str
    recognise: Callable[[Path], bool]


def _ends(path: Path) -> bytes:
    with path.open("rb") as file:
        start = file.read(_GLANCE)
        file.seek(max(_GLANCE, path.stat().st_size - _GLANCE))
        return start + file.read()


def _is_model(path: Path) -> bool:
    """Look for a pickle of an estimator that has a part from skcal."""
    packages = []
    with suppress(ValueError):  # joblib puts raw arrays between the instructions.
        for _, value, _ in pickletools.genops(io.BytesIO(_ends(path))):
            if isinstance(value, str):
                packages.append(value.split(".")[0].split(" ")[0])
    return "skcal" in packages and packages[0] in ("skcal", "sklearn")


def _is_export(path: Path) -> bool:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            names = {name.removesuffix(".npy") for name in archive.namelist()}
    else:
        names = {name for name, *_ in whosmat(path)}
    return {"format_version", "weights", "count_spread"} <= names


MODEL = Kind("a model", _is_model)
EXPORT = Kind("an export", _is_export)
REPORT = Kind("a report", lambda path: b">Written by skcal " in _ends(path))
RESULTS = Kind("a table of results", is_results)
PICTURE = Kind("a picture", lambda path: PICTURE_MARK.encode() in _ends(path))

Outputs = Iterable[tuple[Path | None, Kind]]


def check_outputs(
    outputs: Outputs, inputs: Iterable[str | Path | None], *, force: bool
) -> None:
    """Fail before the work if an output cannot be written, or would destroy a file."""
    taken = {Path(path).expanduser().resolve() for path in set(inputs) if path}
    for output, kind in outputs:
        if output is None:
            continue
        if (target := check_destination(output)) in taken:
            raise ValueError(
                f"{output} is also an input or another output. Choose another name."
            )
        taken.add(target)
        if not force and (objection := _objection(target, kind)):
            raise FileExistsError(
                f"{output} {objection}. Choose another name, or replace it with "
                "--force."
            )


def _objection(target: Path, kind: Kind) -> str | None:
    if not target.exists() or not target.stat().st_size:
        return None
    if not os.access(target, os.W_OK):
        return "is write-protected"
    with suppress(Exception):  # Each library has its own errors for foreign bytes.
        if kind.recognise(target):
            return None
    return f"exists, and is not {kind.noun} that skcal wrote"
