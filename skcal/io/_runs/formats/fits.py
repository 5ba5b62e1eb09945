"""FITS images and cubes, with rows in the order in which they are stored."""

import gzip
import io
import os
import re
import warnings
from collections import Counter
from contextlib import suppress
from functools import partial
from itertools import takewhile
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from skcal._optional import require
from skcal.io._errors import FormatError
from skcal.io._files import open_shared, read_bytes
from skcal.io._runs.formats.layout import (
    COLOUR,
    LOSSY,
    MAX_PIXELS,
    Index,
    Layout,
    Raw,
    check_nothing_follows,
    parse_time,
)

_BLOCK = 2880
_MINUS_ZERO = 0xFFFFFFFF
_PREVIEW = re.compile("PREVIEW|THUMB")


def _fits() -> Any:
    return require("astropy.io.fits", extra="io", purpose="Reading FITS files")


def _unzip(path: str) -> bytes:
    return gzip.decompress(read_bytes(path))


def list_arrays(path: str, wanted: str | None) -> dict[str, Layout]:
    with open_shared(path) as stream, warnings.catch_warnings():
        zipped = stream.peek().startswith(b"\x1f\x8b")
        file = io.BytesIO(_unzip(path)) if zipped else stream
        # Cameras bend the standard in harmless ways, and lengths are checked here.
        warnings.simplefilter("ignore")
        with _fits().open(file, memmap=False) as opened:
            units: list[Any] = []
            with suppress(OSError):  # What follows the readable ones is judged apart.
                units += takewhile(lambda unit: hasattr(unit, "is_image"), opened)
            images = [(n, u) for n, u in enumerate(units) if u.is_image and u.shape]
            uses = Counter(unit.name for _, unit in images)
            arrays = {}
            for number, unit in images:
                array = _describe(path, file, unit, zipped)
                array.rank, array.serial = number, unit.header.get("EXTVER")
                array.time = _time(unit.header) or _time(units[0].header)
                unique = unit.name and uses[unit.name] == 1
                arrays[unit.name if unique else f"{unit.name or 'HDU'}{number}"] = array
            _check_end(file, units, list(arrays.values()))
    if not arrays and not all(unit.is_image for unit in units):
        raise FormatError("holds only tables. Save the frames as images or a cube")
    shots = {n: a for n, a in arrays.items() if n == wanted or not _PREVIEW.match(n)}
    return shots or arrays


def _is_intact(path: str, zipped: bool, place: dict[str, int], sums: Any) -> bool:
    """Check DATASUM, and CHECKSUM, by which header and data add up to zero.

    Both are sums of 32-bit words in ones' complement. astropy would load all frames.
    """
    with open_shared(path) as stream:
        file = gzip.GzipFile(fileobj=stream) if zipped else stream
        file.seek(place["hdrLoc"])
        # The header comes first, and then the data in pieces.
        edges = [*range(0, place["datSpan"], 100 * _BLOCK), place["datSpan"]]
        pieces = map(file.read, [place["datLoc"] - place["hdrLoc"], *np.diff(edges)])
        padded = (piece + bytes(-len(piece) % 4) for piece in pieces)
        head, *data = (
            int(np.frombuffer(p, ">u4").sum(dtype=np.uint64)) for p in padded
        )
    of_data, of_all = sums
    return not (
        (of_data.isdecimal() and (sum(data) - int(of_data)) % _MINUS_ZERO)
        or (of_all.strip("0") and (sum(data) + head) % _MINUS_ZERO)
    )


def _time(header: Any) -> float | None:
    """Return the time of the exposure, which older files give apart from its date."""
    with suppress(_fits().VerifyError):
        date = header.get("DATE-OBS") or header.get("FRAME")  # The latter is Andor's.
        return parse_time(f"{date}T{header.get('TIME-OBS')}") or parse_time(date)
    return None


def _check_end(file: IO[bytes], units: list[Any], arrays: list[Layout]) -> None:
    """Refuse a file with more or fewer frames than astropy would list in silence."""
    place = units[-1].fileinfo()
    end = place["datLoc"] + place["datSpan"]
    rest = file.seek(0, os.SEEK_END) - end
    file.seek(end)
    ahead = file.read(8)
    stated = units[0].header.get("NEXTEND")
    if (ahead and b"XTENSION".startswith(ahead)) or (
        isinstance(stated, int) and stated >= len(units)
    ):
        raise FormatError(f"is truncated after its unit {len(units) - 1}")
    # Writers may pad a file with a block of nothing.
    if arrays and (rest > _BLOCK or ahead.strip(b"\0 ")):
        check_nothing_follows(arrays[-1], rest)


def _describe(path: str, file: IO[bytes], unit: Any, zipped: bool) -> Layout:
    header = stored = unit.header
    place, bits, zero = unit.fileinfo(), header["BITPIX"], header.get("BZERO", 0)
    if tiled := isinstance(unit, _fits().CompImageHDU):
        file.seek(place["hdrLoc"])  # astropy shows the header of the unpacked image.
        stored = _fits().Header.fromfile(file)
    if len(unit.shape) > 2 and "RGB" in (header.get("CTYPE3"), header.get("CSPACE")):
        return Layout(path, unit.shape, obstacle=COLOUR)
    if tiled and _is_lossy(stored):
        return Layout(path, unit.shape, obstacle=LOSSY)
    plain = header.get("BSCALE", 1) == 1 and not (tiled or zipped or "BLANK" in header)
    kind, size = "f" if bits < 0 else "i" if bits > 8 else "u", abs(bits) // 8
    if plain and zero == 0:
        array: Layout = Raw(path, unit.shape, f">{kind}{size}", place["datLoc"])
    elif plain and kind == "i" and zero == 2 ** (bits - 1):
        array = _Unsigned(path, unit.shape, f">u{size}", place["datLoc"])
    elif place["datLoc"] + place["datSpan"] - _BLOCK >= file.seek(0, os.SEEK_END):
        raise FormatError("is truncated")
    else:
        array = _Section(path, unit, zipped)
    if any(
        sums := [str(stored.get(key, "")).strip() for key in ("DATASUM", "CHECKSUM")]
    ):
        offsets = {key: place[key] for key in ("hdrLoc", "datLoc", "datSpan")}
        array.is_intact = partial(_is_intact, path, zipped, offsets, sums)
    return array


def _is_lossy(header: Any) -> bool:
    """Tell whether tiles hold rounded floats, or were scaled down by HCOMPRESS."""
    if "ZSCALE" in header or "ZSCALE" in header["TTYPE*"].values():
        return bool(header["ZBITPIX"] < 0 and header.get("ZQUANTIZ") != "NONE")
    return header.get("ZNAME1") == "SCALE" and header["ZVAL1"] != 0


class _Unsigned(Raw):
    """Unsigned counts, which FITS stores less half of their range."""

    def read(self, index: Index, out: Any = None) -> NDArray[Any]:
        frame = super().read(index, out)
        frame ^= self.dtype.type(1 << (8 * self.dtype.itemsize - 1))
        return frame


class _Section(Layout):
    """A scaled or compressed image, which astropy decodes."""

    def __init__(self, path: str, unit: Any, zipped: bool) -> None:
        if np.prod(unit.shape[-2:], dtype=float) > MAX_PIXELS:
            raise FormatError(
                f"claims frames beyond the limit of {MAX_PIXELS:,} pixels"
            )
        header, self.zipped = unit.header, zipped
        # The value of an undefined pixel, if there is one.
        self.blank = (
            header["BLANK"] + header.get("BZERO", 0) if "BLANK" in header else None
        )
        corner = unit.section[(slice(0, 1),) * len(unit.shape)]
        super().__init__(path, unit.shape, corner.dtype)

    def read(self, index: Index, out: Any = None) -> NDArray[Any]:
        with (
            io.BytesIO(self.hold("", lambda: _unzip(self.path)))
            if self.zipped
            else open_shared(self.path) as file,
            _fits().open(file, memmap=False) as units,
        ):
            frame = units[self.rank].section[index].astype(self.dtype)
        # astropy makes undefined pixels NaN, though not in every version and type.
        if self.blank is not None and np.any(
            np.isnan(frame) if frame.dtype.kind == "f" else frame == self.blank
        ):
            raise FormatError("has pixels that its header marks as undefined (BLANK)")
        return frame
