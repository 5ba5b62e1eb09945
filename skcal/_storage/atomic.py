"""Writing a file so that a failure leaves the earlier one whole."""

import errno
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

NO_ROOM = errno.ENOSPC, errno.EFBIG, errno.EDQUOT


def check_destination(
    path: str | os.PathLike[str], *, may_be_open: bool = False
) -> Path:
    """Return the file that ``path`` names, or say why none can be written there."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {path}: its folder does not exist. Create the folder first."
        )
    if target.exists() and not target.is_file():
        raise OSError(f"{path} is a device or a pipe. Give the name of a file.")
    # Only a trial tells: permissions say nothing of read-only mounts and shares.
    trial = _draft_for(target)
    try:
        trial.touch(exist_ok=False)
    except OSError as error:
        raise type(error)(
            f"Cannot write {path}: no file can be made in its folder "
            f"({error.strerror}). Choose another folder."
        ) from None
    trial.unlink()
    if not may_be_open:
        _check_closed(target)
    return target


def _check_closed(target: Path) -> None:
    """Windows lets no file be replaced that is open elsewhere, as a table in Excel."""
    try:
        if os.access(target, os.W_OK):
            target.open("r+b").close()
            os.rename(target, target)  # Even a mere reader forbids this.
    except PermissionError:
        raise PermissionError(
            f"Cannot write {target}: it is open in another program, such as Excel. "
            "Close it there, or choose another name."
        ) from None


def _draft_for(target: Path) -> Path:
    # A rename is atomic only within one file system, so the draft lies alongside.
    return target.with_name(f".{uuid.uuid4().hex}.part")


@contextmanager
def drafts_of(*paths: str | os.PathLike[str]) -> Iterator[list[Path]]:
    """Yield a name for each path's draft. None takes its place until all are written.

    A draft ends in its path's suffix, for writers that choose the format by it.
    """
    targets = [check_destination(path) for path in paths]
    drafts = [
        Path(f"{_draft_for(target)}{Path(path).suffix}")
        for path, target in zip(paths, targets, strict=True)
    ]
    try:
        yield drafts
        for target in targets:
            _check_closed(target)
        for draft, target in zip(drafts, targets, strict=True):
            if target.exists():
                shutil.copymode(target, draft)
                if os.name == "nt":  # There a write-protected file cannot be replaced.
                    target.chmod(stat.S_IWRITE)
            os.replace(draft, target)
    except OSError as error:
        # The system names the draft, or no file at all. The user knows only the path.
        names = dict(zip(map(str, drafts), map(str, paths), strict=True))
        if error.filename is None and error.errno in NO_ROOM:
            error.filename = " or ".join(names.values())
        elif str(error.filename) in names:
            error.filename = names[str(error.filename)]
        raise
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of ``path`` once it is complete."""
    with drafts_of(path) as (draft,), draft.open("xb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
