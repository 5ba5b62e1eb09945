"""Write small files in each format, as the programs that own them do."""

import struct
from zlib import crc32

import h5py
import imagecodecs
import numpy as np
import scipy.io
import tifffile
from astropy.io import fits


def counts(*shape, seed=0):
    """Counts that use all 16 bits, so that a cut or a sign error shows."""
    return np.random.default_rng(seed).integers(0, 2**16, shape, dtype=np.uint16)


def tagged(*tags, shape=(6, 8)):
    """One frame for each tag, filled with it, so that a frame names its shot."""
    return np.stack([np.full(shape, tag, np.uint16) for tag in tags])


def tags(stack):
    return np.asarray(stack)[..., 0, 0].tolist()


def hdf5(path, array, name="frames", **options):
    with h5py.File(path, "a") as file:
        file.create_dataset(name, data=array, **options)


def virtual(source):
    """Lay out a virtual dataset of the two frames in the file ``source``."""
    layout = h5py.VirtualLayout((2, 6, 8), "u2")
    layout[:] = h5py.VirtualSource(source, "frames", (2, 6, 8))
    return layout


def labscript(path, failed=False, **frames):
    with h5py.File(path, "w") as file:
        camera = file.create_group("images/side")
        camera.attrs["failed_shot"] = failed
        for name, array in frames.items():
            camera.create_dataset(f"my probe/{name}", data=array, compression="gzip")


def mat73(path, **variables):
    """Write v7.3, with a dict as a struct, a list as a cell array and None as []."""

    def put(parent, name, value):
        if isinstance(value, dict):
            node = parent.create_group(name)
            for field, item in value.items():
                put(node, field, item)
        elif isinstance(value, list):
            pool = parent.file.require_group("#refs#")
            cells = [put(pool, f"n{len(pool)}", item).ref for item in value]
            node = parent.create_dataset(name, data=[cells], dtype=h5py.ref_dtype)
        elif value is None:
            node = parent.create_dataset(name, data=[0, 0], dtype="u8")
            node.attrs["MATLAB_empty"] = 1
        else:
            node = parent.create_dataset(name, data=np.atleast_2d(value).T)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def mat5(path, **variables):
    """Write v5, from the same values as ``mat73``."""

    def convert(value):
        if isinstance(value, dict):
            return {field: convert(item) for field, item in value.items()}
        if isinstance(value, list):
            cells = np.empty(len(value), object)
            for number, item in enumerate(value):
                cells[number] = convert(item)
            return cells
        return np.zeros((0, 0)) if value is None else value

    scipy.io.savemat(path, convert(variables))


def png(path, frame, **chunks):
    data = imagecodecs.png_encode(frame)
    header = 33  # The signature and IHDR.
    for kind, body in chunks.items():
        chunk = kind.encode() + body
        chunk = struct.pack(">I", len(body)) + chunk + struct.pack(">I", crc32(chunk))
        data = data[:header] + chunk + data[header:]
    path.write_bytes(data)


def pages(path, frames, **options):
    with tifffile.TiffWriter(path) as tiff:
        for frame in frames:
            tiff.write(frame, **options)


def pgm(path, frame, maximum=65535):
    header = f"P5\n# camera\n{frame.shape[1]} {frame.shape[0]}\n{maximum}\n"
    path.write_bytes(header.encode() + frame.astype(">u2").tobytes())


def asc(path, frames, delimiter="\t"):
    rows = [
        delimiter.join(map(str, [number, *row])) + delimiter
        for frame in frames.reshape(-1, *frames.shape[-2:])
        for number, row in enumerate(frame, 1)
    ]
    path.write_text("\n".join(rows) + "\n\n\nTemperature (C):   -60\n")


def spe(path, frames, stamp_bytes=None, kind=3):
    """Write SPE 2, or SPE 3 with a time stamp of so many bytes after each frame."""
    frames = frames.reshape(-1, *frames.shape[-2:])
    count, height, width = frames.shape
    data = b"".join(f.tobytes() + b"\xff" * (stamp_bytes or 0) for f in frames)
    header, footer = bytearray(4100), ""
    fields = [
        ("H", 42, width),
        ("h", 108, kind),
        ("H", 656, height),
        ("i", 1446, count),
    ]
    if stamp_bytes is not None:
        fields += [("f", 1992, 3.0), ("Q", 678, 4100 + len(data))]
        footer = (
            '<SpeFormat xmlns="urn:spe"><DataFormat>'
            f'<DataBlock type="Frame" count="{count}" stride="{len(data) // count}">'
            f'<DataBlock type="Region" width="{width}" height="{height}" '
            f'stride="{frames[0].nbytes}"/></DataBlock></DataFormat></SpeFormat>'
        )
    for code, offset, value in fields:
        struct.pack_into("<" + code, header, offset, value)
    path.write_bytes(bytes(header) + data + footer.encode())


def ibw(path, wave, order=">", seconds=0):
    header = bytearray(384)
    struct.pack_into(order + "hhl", header, 0, 5, 0, 320 + wave.nbytes)
    struct.pack_into(order + "Llh", header, 72, int(seconds), wave.size, 0x50)
    struct.pack_into(f"{order}{wave.ndim}l", header, 132, *wave.shape)
    path.write_bytes(bytes(header) + wave.astype(order + "u2").tobytes("F"))


def _last(array):
    return np.moveaxis(array, 0, -1) if array.ndim == 3 else array


# Each takes a frame, or a run with its shots on the first axis.
RUN_WRITERS = {
    "plain.npy": np.save,
    "fortran.npy": lambda path, a: np.save(path, np.asfortranarray(a)),
    "big-endian.npy": lambda path, a: np.save(path, a.astype(">u2")),
    "plain.npz": lambda path, a: np.savez(path, frames=a, jz=np.arange(5)),
    "packed.npz": lambda path, a: np.savez_compressed(path, frames=a),
    "plain.h5": hdf5,
    "packed.hdf5": lambda path, a: hdf5(path, a, compression="gzip"),
    "plain.tif": tifffile.imwrite,
    "packed.tiff": lambda path, a: tifffile.imwrite(path, a, compression="lzw"),
    "imagej.tif": lambda path, a: tifffile.imwrite(path, a, imagej=True, byteorder=">"),
    "series.tif": lambda path, a: pages(path, a.reshape(-1, *a.shape[-2:])),
    "bare.tif": lambda path, a: pages(
        path, a.reshape(-1, *a.shape[-2:]), metadata=None
    ),
    "plain.fits": fits.writeto,
    "plain.ome.tif": lambda path, a: tifffile.imwrite(path, a, ome=True),
    "zipped.fits.gz": fits.writeto,
    "packed.fits": lambda path, a: fits.CompImageHDU(a).writeto(path),
    "v5.mat": lambda path, a: scipy.io.savemat(path, {"img": _last(a), "gain": 2.0}),
    "v73.mat": lambda path, a: mat73(path, img=_last(a), gain=2.0),
    "tabs.asc": asc,
    "commas.asc": lambda path, a: asc(path, a, ","),
    "v2.spe": spe,
    "v3.spe": lambda path, a: spe(path, a, stamp_bytes=8),
    "big.ibw": lambda path, a: ibw(path, _last(a)),
    "little.ibw": lambda path, a: ibw(path, _last(a), "<"),
}
FRAME_WRITERS = RUN_WRITERS | {
    "grey.png": png,
    "rgb.png": lambda path, a: path.write_bytes(
        imagecodecs.png_encode(np.dstack([a] * 3))
    ),
    "binary.pgm": pgm,
}


def save_each(folder, frames, pattern="shot_{}.npy", numbers=None):
    """Save one npy file a frame, numbered from 1, and return the paths."""
    folder.mkdir(exist_ok=True)
    paths = [folder / pattern.format(n) for n in numbers or range(1, len(frames) + 1)]
    for path, frame in zip(paths, frames, strict=True):
        np.save(path, frame)
    return paths


def truncate(path, keep=0.6):
    data = path.read_bytes()
    path.write_bytes(data[: int(len(data) * keep)])
