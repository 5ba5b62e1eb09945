"""The ``skcal`` command."""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Sequence

from skcal._optional import require
from skcal.cli._console import allow_any_encoding
from skcal.cli._wording import describe, one_line

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command. Any failure ends it with one line and a non-zero status."""
    allow_any_encoding()
    try:
        click = require("click", extra="cli", purpose="The skcal command")
    except ImportError as error:
        sys.exit(f"Error: {error}")
    from skcal.cli._commands import skcal

    # Given a list, click leaves patterns alone on Windows, as it does elsewhere.
    words = list(sys.argv[1:] if arguments is None else arguments)
    if os.name == "nt" and any('"' in word for word in words):
        _fail('Windows takes \\" for a quote. End no quoted path with a backslash.', 2)
    if own_process := arguments is None:
        # Imports leave no garbage, yet a fifth of a run would go to looking for it
        # among them. So collection waits for the command's module, and skips the exit.
        gc.disable()
        atexit.register(gc.freeze)
        # `timeout`, a batch queue and a closed terminal would leave drafts behind.
        for stop in signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM):
            if signal.getsignal(stop) == signal.SIG_DFL:  # Not so under nohup.
                signal.signal(stop, _clean_up_and_exit)
    try:
        skcal.main(words, "skcal", standalone_mode=False, obj=own_process)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "skcal"
        _fail(f'{error.format_message()} See "{command} --help".', 2)
    except click.Abort:
        _fail("Interrupted. Files that were not finished are unchanged.", 130)
    except MemoryError:
        _fail("Memory ran out. Raise --block-size, crop with --roi or lower --jobs.", 1)
    except Exception as error:
        foreseen = isinstance(error, ValueError | OSError | ImportError)
        _fail(describe(error) if foreseen else f"{type(error).__name__}: {error}", 1)


def _clean_up_and_exit(number: int, _frame: object) -> None:
    """Unwind the work, and end with the status that a shell gives to this signal."""
    signal.signal(number, signal.SIG_IGN)  # `timeout` sends it twice.
    sys.exit(128 + number)


def _fail(message: str, status: int) -> None:
    print("Error:", one_line(message), file=sys.stderr)
    sys.exit(status)
