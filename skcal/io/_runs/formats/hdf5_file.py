"""Opening an HDF5 file without locking it, and finding what is in it."""

import os
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import islice
from typing import IO, Any, NamedTuple

import numpy as np

from skcal._optional import require
from skcal.io._errors import FormatError
from skcal.io._files import open_shared
from skcal.io._runs.formats.layout import MAX_SHOTS, parse_time

# Links between groups can multiply the paths of a small file without end.
_MOST_PATHS = 4 * MAX_SHOTS
_OPEN_TO_WRITE, _ALLOWS_READERS = 1, 4
_TIMES = "run time", "start_time", "timestamp"  # The first is labscript's.


@cache
def h5py() -> Any:
    """Return the library, which comes with an extra."""
    return require("h5py", extra="io", purpose="Reading HDF5 files")


@contextmanager
def open_hdf5(path: str) -> Iterator[Any]:
    """Open a file for reading, such that its writer may open it at any time.

    HDF5 reads through our own file object, and so takes no lock. It would look for
    linked files in that same object: reach nodes by `descend` or `walk`.
    """
    with open_shared(path) as stream:
        flags = _writer_flags(stream)
        if (opened := _open_to_write_here(path)) is not None:
            opened = opened.reopen()  # It alone shows what is not yet flushed.
        elif flags & _ALLOWS_READERS:
            opened = _unlocked(_open_by_name, path, h5py().h5f.ACC_SWMR_READ)
        elif flags & _OPEN_TO_WRITE:
            raise FormatError(
                "is marked as open for writing. If its writer has died, run h5clear -s "
                "on it"
            )
        else:
            # Unlike h5py.File, this names the file, beside which linked ones may lie.
            access = h5py().h5p.create(h5py().h5p.FILE_ACCESS)
            access.set_fileobj_driver(h5py().h5fd.fileobj_driver, stream)
            opened = _open_by_name(access, path)
        with h5py().File(opened) as file:
            yield file


def _writer_flags(file: IO[bytes]) -> int:
    """Return the marks that a writer leaves in a superblock of version 3 or later."""
    head, start = file.read(12), 512
    if head.startswith(b"\x0e\x03\x13\x01"):
        raise FormatError("is an HDF4 file. Convert it with h4toh5")
    while head and not head.startswith(b"\x89HDF"):
        file.seek(start)
        head, start = file.read(12), 2 * start
    return head[11] if len(head) == 12 and head[8] >= 3 else 0


def _open_here() -> dict[tuple[str, Any], Any]:
    """Return something open in each HDF5 file of this process, by name and number."""
    h5f, found = h5py().h5f, {}
    for one in h5f.get_obj_ids(types=h5f.OBJ_FILE | h5f.OBJ_DATASET):
        with suppress(ValueError, RuntimeError):  # Another thread has just closed it.
            found[os.fsdecode(h5f.get_name(one)), one.fileno] = one
    return found


def _open_to_write_here(path: str) -> Any:
    """Return the file's identifier, if this very process has it open to write."""
    for (name, _), one in _open_here().items():
        with suppress(OSError, ValueError, RuntimeError):
            file = h5py().h5i.get_file_id(one) if os.path.samefile(name, path) else None
            if file and file.get_intent() & h5py().h5f.ACC_RDWR:
                return file
    return None


def _open_by_name(access: Any, path: str, flags: int = 0) -> Any:
    return h5py().h5f.open(os.fsencode(path), flags, access)


def _follow_link(access: Any, group: Any, key: bytes) -> Any:
    links = h5py().h5p.create(h5py().h5p.LINK_ACCESS)
    links.set_elink_fapl(access)
    return h5py().h5o.open(group.id, key, links)


def _unlocked(action: Callable[..., Any], *arguments: Any, lock: bool = False) -> Any:
    """Let HDF5 open a file itself, without a lock unless this process has one on it."""
    access = h5py().h5p.create(h5py().h5p.FILE_ACCESS)
    if not lock:
        access.set_file_locking(False, True)
    try:
        return action(access, *arguments)
    except (OSError, KeyError) as error:
        # HDF5 opens no file in two ways at once. It says so, or else names the file.
        signs = ["flag values", *(f"{os.path.basename(n)}'" for n, _ in _open_here())]
        if lock or not any(sign in str(error) for sign in signs):
            raise
    return _unlocked(action, *arguments, lock=True)


def _member(group: Any, key: bytes) -> Any:
    """Return a group's member, or None if it lies behind a broken link."""
    h5 = h5py()
    try:
        opened = _unlocked(_follow_link, group, key)
    except (KeyError, OSError, RuntimeError):
        if not _target(group, key):
            raise
        return None
    kinds = {h5.h5g.GroupID: h5.Group, h5.h5d.DatasetID: h5.Dataset}
    node = kinds.get(type(opened), h5.Datatype)(opened)
    if is_dataset(node) and node.is_virtual and node.file.driver == "fileobj":
        # HDF5 opens the sources in the way that the file was opened.
        sources = {os.path.basename(one.file_name) for one in node.virtual_sources()}
        theirs = {os.path.basename(name) for name, _ in _open_here()}
        file = _unlocked(_open_by_name, node.file.filename, lock=bool(sources & theirs))
        return h5.Dataset(h5.h5d.open(file, h5.h5i.get_name(opened)))
    return node


def _target(group: Any, key: bytes) -> str:
    """Return where a soft or external link points, or "" for any other member."""
    if group.id.links.get_info(key).type == h5py().h5l.TYPE_HARD:
        return ""
    return ":".join(map(decoded, np.ravel(group.id.links.get_val(key))))


def descend(file: Any, name: str) -> list[Any]:
    """Return the file and each node on the way to ``name``. None ends a dead end."""
    nodes = [file]
    for part in filter(None, name.split("/")):
        group, key = nodes[-1], part.encode(errors="replace")
        if not hasattr(group, "keys"):
            return [*nodes, None]
        if not group.id.links.exists(key):
            key = next((one for one in group.id if decoded(one) == part), b"")
        nodes.append(_member(group, key) if key else None)
    return nodes


class Member(NamedTuple):
    """What one path of a file leads to. ``node`` is None where a link is broken."""

    node: Any
    target: str  # Where a soft or external link on the way points, or "".
    original: str | None  # Another path to the same node, which takes precedence.


def walk(file: Any, skip: Container[str] = ()) -> dict[str, Member]:
    """Return every group and dataset by each of its paths, without the first slash."""
    paths = list(islice(_paths(file["/"], "", "", (), skip), _MOST_PATHS))
    if len(paths) == _MOST_PATHS:
        raise FormatError(f"has {_MOST_PATHS:,} paths. Give the frames' whole path")
    direct_first = sorted(paths, key=lambda path: bool(path[2]))
    first = {node: name for name, node, _ in direct_first[::-1] if node is not None}
    return {
        name: Member(node, target, None if first.get(node) == name else first.get(node))
        for name, node, target in paths
    }


def _paths(
    group: Any, prefix: str, through: str, above: tuple[Any, ...], skip: Container[str]
) -> Iterator[tuple[str, Any, str]]:
    above = (*above, group.id)
    keys: list[bytes] = []
    group.id.links.iterate(keys.append)  # Far quicker than asking for each by number.
    for key in (key for key in keys if prefix + decoded(key) not in skip):
        name, node = prefix + decoded(key), _member(group, key)
        target = _target(group, key) or through
        if node is None or node.id not in above:
            yield name, node, target
            if hasattr(node, "keys"):
                yield from _paths(node, f"{name}/", target, above, skip)


def is_dataset(node: Any) -> bool:
    """Tell an h5py dataset from a group, without importing h5py."""
    return hasattr(node, "read_direct") and hasattr(node, "attrs")


def decoded(text: Any) -> str:
    """Return a name or a value as text, be it in UTF-8 or in Windows' code page."""
    if not isinstance(text, bytes):
        text = str(text).encode(errors="surrogateescape")
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", errors="backslashreplace")


def text_attribute(node: Any, key: str, between: str = "") -> str:
    """Return an attribute as text, also from an array, or "" if there is none."""
    if key not in node.attrs or isinstance(value := node.attrs[key], h5py().Empty):
        return ""
    return between.join(map(decoded, np.ravel(value))).strip()


def recorded_time(nodes: list[Any]) -> float | None:
    """Return the time that the innermost of a file's nested nodes records, if any."""
    owners = ((n, key) for n in nodes[::-1] for key in _TIMES if key in n.attrs)
    text = next((text_attribute(node, key) for node, key in owners), "")
    if nodes[0].id.links.exists(b"artiq_version") and "start_time" in nodes[0]:
        text = decoded(nodes[0]["start_time"][()])
    with suppress(ValueError):
        # A number is a date only if it counts from 1970, and not within the sequence.
        return float(text) if float(text) > 1e9 else None
    return parse_time(text)
