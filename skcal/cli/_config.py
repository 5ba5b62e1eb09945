"""``--config lab.toml``: defaults for any option of any command."""

import difflib
import re
import tomllib
from pathlib import Path
from typing import Any

import click

from skcal.cli._flags import EXISTING_FILE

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
    group = context.find_root().command
    assert isinstance(group, click.Group)
    known = {name: _keys(command) for name, command in group.commands.items()}
    tables = {
        name: _checked(given.pop(name), keys, f"{path} [{name}]")
        for name, keys in known.items()
        if isinstance(given.get(name), dict)
    }
    shared = _checked(given, {key for keys in known.values() for key in keys}, path)
    own = _keys(context.command)
    context.default_map = {
        str(own[key].name): _as_typed(value, own[key], f"{key} in {path}")
        for key, value in (shared | tables.get(str(context.command.name), {})).items()
        if key in own
    }


CONFIG = click.Option(
    ["--config"],
    type=EXISTING_FILE,
    is_eager=True,
    expose_value=False,
    callback=_load,
    help="A TOML file with any of these options. The command line overrides it.",
)


def _keys(command: click.Command) -> dict[str, click.Parameter]:
    return {
        str(parameter.name).replace("_", "-"): parameter
        for parameter in command.params
        if parameter.expose_value
    }


def _checked(table: dict[str, Any], known: Any, where: object) -> dict[str, Any]:
    table = {key.replace("_", "-"): value for key, value in table.items()}
    for key in table.keys() - known:
        close = difflib.get_close_matches(key, known, 1)
        advice = f"Did you mean {close[0]!r}?" if close else "--help lists them."
        raise ValueError(f"{where} has {key!r}, which is not an option. {advice}")
    return table


def _as_typed(value: Any, parameter: click.Parameter, where: str) -> Any:
    """Return a value as the text of a command line, so that it is checked alike."""
    if getattr(parameter, "is_flag", False):
        if not isinstance(value, bool):
            raise ValueError(f"{where} must be true or false; got {value!r}.")
        return value
    # No path holds what "\t" or "\r" become.
    if re.search(r"[\0-\x1f]", as_text(value)):
        raise ValueError(f"{where} reads as {value!r}. {_BACKSLASHES}")
    if isinstance(value, dict):
        value = [f"{name}={as_text(item)}" for name, item in value.items()]
    if parameter.multiple or parameter.nargs != 1:
        return [
            as_text(item) for item in (value if isinstance(value, list) else [value])
        ]
    return as_text(value)


def as_text(value: Any) -> str:
    """Return a value as it would be typed."""
    if isinstance(value, list):
        return ",".join(map(as_text, value))
    return "none" if value is False else str(value)
