"""FITS images and cubes, with rows in the order in which they are stored."""

import os
import warnings
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal._optional import require
from skcal.io._errors import FormatError
from skcal.io._frames.formats.layout import MAX_PIXELS, Index, Layout, Raw

_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


def _fits() -> Any:
    return require("astropy.io.fits", extra="io", purpose="Reading FITS files")


def list_fits(path: str, wanted: str | None) -> dict[str, Layout]:
    with warnings.catch_warnings(), open(path, "rb") as file:
        # Cameras bend the standard in harmless ways, and lengths are checked here.
        warnings.simplefilter("ignore")
        with _fits().open(file, memmap=False) as units:
            images = [(n, u) for n, u in enumerate(units) if u.is_image and u.shape]
            uses = Counter(unit.name for _, unit in images)
            return {
                (u.name if u.name and uses[u.name] == 1 else f"{u.name or 'HDU'}{n}"): (
                    _describe(path, u, n)
                )
                for n, u in images
            }


def _describe(path: str, unit: Any, number: int) -> Layout:
    header, place = unit.header, unit.fileinfo()
    bits, zero = header["BITPIX"], header.get("BZERO", 0)
    if header.get("BSCALE", 1) == 1 and not isinstance(unit, _fits().CompImageHDU):
        if zero == 0 and "BLANK" not in header:
            return Raw(path, unit.shape, _DTYPES[bits], place["datLoc"])
        if bits > 8 and zero == 2 ** (bits - 1):
            return _Unsigned(path, unit.shape, f">u{bits // 8}", place["datLoc"])
    if place["datLoc"] + place["datSpan"] - 2880 >= os.path.getsize(path):
        raise FormatError("is truncated")
    if np.prod(unit.shape[-2:], dtype=float) > MAX_PIXELS:
        raise FormatError(f"claims frames beyond the limit of {MAX_PIXELS:,} pixels")
    corner = unit.section[(slice(0, 1),) * len(unit.shape)]
    return _Section(path, unit.shape, corner.dtype, number)


class _Unsigned(Raw):
    """Unsigned counts, which FITS stores less half of their range."""

    def read(self, index: Index) -> NDArray[Any]:
        frame = super().read(index)
        frame ^= self.dtype.type(1 << (8 * self.dtype.itemsize - 1))
        return frame


class _Section(Layout):
    """A scaled or tile-compressed image, which astropy decodes."""

    def __init__(self, path: str, shape: Any, dtype: Any, number: int) -> None:
        super().__init__(path, shape, dtype)
        self.number = number

    def read(self, index: Index) -> NDArray[Any]:
        with open(self.path, "rb") as file, _fits().open(file, memmap=False) as units:
            return units[self.number].section[index].astype(self.dtype)
