"""Errors that name the file at fault."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class BadFileError(ValueError):
    """A file is damaged or lacks a frame. ``skip_bad`` may skip its shots."""


class FormatError(ValueError):
    """A reader's complaint, worded to follow the name of the file."""


@contextmanager
def blame(path: str) -> Iterator[None]:
    """Turn whatever a format's library raises into an error that names ``path``."""
    try:
        yield
    except (BadFileError, ImportError, FileNotFoundError, PermissionError):
        raise
    except FormatError as error:
        raise BadFileError(f"{path} {error}.") from None
    except Exception as error:
        # On damaged input these libraries raise anything from struct.error to
        # AssertionError, so no narrower clause would do.
        cause = str(error).rstrip(".")[:200] or type(error).__name__
        raise BadFileError(
            f"{path} is truncated, corrupt or not what its suffix says ({cause})."
        ) from error


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items for a message, cutting a long list short."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest or "nothing"
