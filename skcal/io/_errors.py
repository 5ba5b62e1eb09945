"""Errors that name the file at fault, and the argument that would help."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from skcal._findings import Finding, Message, Option, announce, listing, message_of
from skcal.exceptions import SkippedShotWarning

FEW = 5  # So many shots stand for the rest in a message.


class Keyword(Option):
    """An argument without a value, which Python's messages spell ``name=``."""

    def __str__(self) -> str:
        return f"{self.name}="


class BadFileError(ValueError):
    """A file is damaged or lacks a frame. ``skip_bad`` may skip its shots."""


class FormatError(ValueError):
    """A reader's complaint, worded to follow the name of the file."""


def refusal(*parts: str | Option) -> ValueError:
    """Return an error whose text names arguments."""
    return ValueError(Message(*parts))


@contextmanager
def blame(path: str) -> Iterator[None]:
    """Turn whatever a format's library raises into an error that names ``path``."""
    try:
        yield
    except (BadFileError, ImportError, FileNotFoundError, PermissionError):
        raise
    except FormatError as error:
        raise BadFileError(Message(f"{path} ", message_of(error), ".")) from None
    except Exception as error:
        # On damaged input these libraries raise anything from struct.error to
        # MemoryError, so no narrower clause would do.
        cause = str(error).rstrip(".")[:200] or type(error).__name__
        raise BadFileError(
            f"{path} is truncated, corrupt or not what its suffix says ({cause})."
        ) from error


def refuse_or_skip(
    reasons: Mapping[str, str],
    total: int,
    skip_bad: bool,
    *,
    kind: str,
    remedy: str,
    shots: Iterable[int] = (),
    hint: str = "",
) -> None:
    """Raise for the shots in ``reasons``, or warn once that they are left out."""
    if not reasons:
        return
    first = next(iter(reasons.values()))
    if len(reasons) == total:
        raise refusal(first, " No other shot is usable either." * (total > 1), hint)
    tally = f"{len(reasons)} of {total} shots: {listing(reasons, FEW)}"
    if not skip_bad:
        raise refusal(
            first, " Pass ", Option("skip_bad", True), f" to leave out {tally}.", hint
        )
    finding = Finding(
        kind,
        SkippedShotWarning,
        "Skipped {count} of {total} shots: {listed}. {first}",
        remedy,
        shots=tuple(shots),
        numbers={
            "count": len(reasons),
            "total": total,
            "listed": listing(reasons, FEW),
            "first": str(first),
            "reasons": {name: str(reason) for name, reason in reasons.items()},
        },
        names=tuple(reasons),
    )
    announce([finding])
