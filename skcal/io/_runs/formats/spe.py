"""Princeton Instruments SPE files, versions 2 and 3.

Five fields of the header say all that is needed. imageio's reader lacks two of the
number types, and takes the time stamps of version 3 for pixels.
"""

import struct
from xml.etree import ElementTree

import numpy as np

from skcal.io._errors import FormatError
from skcal.io._files import open_shared
from skcal.io._runs.formats.layout import (
    Layout,
    Raw,
    check_nothing_follows,
    parse_time,
)

_HEADER_BYTES = 4100
# Width, number type, height, start of the footer, frames and version.
_HEADER = struct.Struct("<42xH64xh546xH20xQ760xi542xf")
_DTYPES = {0: "<f4", 1: "<i4", 2: "<i2", 3: "<u2", 5: "<f8", 6: "u1", 8: "<u4"}


def list_arrays(path: str, wanted: str | None) -> dict[str, Layout]:
    with open_shared(path) as file:
        header = _HEADER.unpack_from(file.read(_HEADER_BYTES))
        width, kind, height, footer_start, count, version = header
        if kind not in _DTYPES:
            raise FormatError(f"has the number type {kind}, which SPE does not define")
        dtype = np.dtype(_DTYPES[kind])
        if version < 3:
            run = Raw(path, (count, height, width), dtype, _HEADER_BYTES)
            check_nothing_follows(run, run.size - run.end)
            return {"": run}
        file.seek(footer_start)
        if not footer_start or not (footer := file.read()):
            raise FormatError("is truncated: its footer is missing")
    # Only the footer tells of several regions, and of what may follow each frame.
    notes = ElementTree.fromstring(footer)
    frame = notes.findall("{*}DataFormat/{*}DataBlock")[0]
    created = [origin.get("created") for origin in notes.iterfind(".//{*}Origin")]
    regions = frame.findall("{*}DataBlock[@type='Region']")
    arrays: dict[str, Layout] = {}
    offset = _HEADER_BYTES
    for number, region in enumerate(regions, 1):
        height, width = int(region.attrib["height"]), int(region.attrib["width"])
        shape = int(frame.attrib["count"]), height, width
        strides = int(frame.attrib["stride"]), width * dtype.itemsize, dtype.itemsize
        array = Raw(path, shape, dtype, offset, strides)
        # The footer's text must not pass for pixels.
        array.size, array.time = footer_start, parse_time(*created[:1] or [""])
        arrays[f"region{number}" if len(regions) > 1 else ""] = array
        offset += int(region.attrib["stride"])
    return arrays
