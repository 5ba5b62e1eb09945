"""``--config lab.toml``: defaults for any option of any command."""

import difflib
import re
import tomllib
from pathlib import Path
from typing import Any, cast

import click

from skcal.cli._flags import EXISTING_FILE
from skcal.cli._wording import as_typed

_BACKSLASHES = (
    "In double quotes, TOML takes backslashes for escapes: write a path with forward "
    "slashes, or in single quotes."
)


def _load(context: click.Context, _: click.Parameter, path: Path | None) -> None:
    """Take the keys at the top that this command has, and then its own table."""
    if path is None:
        return
    try:
        given = tomllib.loads(path.read_text("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise ValueError(
            f"{path} is not TOML in UTF-8: {error}. Text needs quotes. {_BACKSLASHES}"
        ) from None
    context.meta["config"] = str(path)
    commands = cast(click.Group, context.find_root().command).commands
    known = {
        name: {str(p.name): p for p in command.params if p.expose_value}
        for name, command in commands.items()
    }
    tables = {
        name: _checked(given.pop(name), keys, f"{path} [{name}]")
        for name, keys in known.items()
        if isinstance(given.get(name), dict)
    }
    shared = _checked(given, {key for keys in known.values() for key in keys}, path)
    own = str(context.command.name)
    context.default_map = {
        key: _as_words(value, known[own][key], f"{key.replace('_', '-')} in {path}")
        for key, value in (shared | tables.get(own, {})).items()
        if key in known[own]
    }


CONFIG = click.Option(
    ["--config"],
    type=EXISTING_FILE,
    is_eager=True,
    expose_value=False,
    callback=_load,
    help="A TOML file with any of these options. The command line overrides it.",
)


def _checked(table: dict[str, Any], known: Any, where: object) -> dict[str, Any]:
    """Return a table under the names of the parameters, which have underscores."""
    for key in table:
        if key.replace("-", "_") not in known:
            close = difflib.get_close_matches(key, [k.replace("_", "-") for k in known])
            advice = f"Did you mean {close[0]!r}?" if close else "--help lists them."
            raise ValueError(f"{where} has {key!r}, which is not an option. {advice}")
    return {key.replace("-", "_"): value for key, value in table.items()}


def _as_words(value: Any, parameter: click.Parameter, where: str) -> Any:
    """Return a value as the text of a command line, so that it is checked alike."""
    if getattr(parameter, "is_flag", False):
        if not isinstance(value, bool):
            raise ValueError(f"{where} must be true or false; got {value!r}.")
        return value
    # No path holds what "\t" or "\r" become.
    if re.search(r"[\0-\x1f]", as_typed(value)):
        raise ValueError(f"{where} reads as {value!r}. {_BACKSLASHES}")
    if isinstance(value, dict):
        value = [f"{name}={as_typed(item)}" for name, item in value.items()]
    if parameter.multiple or parameter.nargs != 1:
        return list(map(as_typed, value if isinstance(value, list) else [value]))
    return as_typed(value)
