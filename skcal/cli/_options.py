"""Which options go together, and how to repeat them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import click
from click.core import ParameterSource

from skcal.cli._console import quote
from skcal.cli._flags import Options
from skcal.cli._wording import as_typed, flag

Rules = Mapping[str, Sequence[str]]
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d\d?)?\s*")


def settle(options: Options, clashes: Rules, needs: Rules) -> None:
    """Refuse options that contradict each other, or would have no effect.

    One from --config gives way to the command line, and what was taken is printed.
    ``needs`` lists for an option those of which it needs one. The coefficients of each
    --named-contrast are added as "contrasts".
    """
    given = {name for name, value in _given(options).items() if value is not False}
    dropped: set[str] = set()
    for name, other in ((a, b) for a, others in clashes.items() for b in others):
        if {name, other} <= given - dropped:
            if _from_config(name) == _from_config(other):
                raise click.UsageError(
                    f"{flag(other)} does not work with {flag(name)}."
                )
            dropped.add(name if _from_config(name) else other)
    for name, others in needs.items():
        if name in given - dropped and not (given - dropped).intersection(others):
            if not (_from_config(name) and dropped.intersection(others)):
                wanted = " or ".join(map(flag, others))
                raise click.UsageError(f"{flag(name)} needs {wanted}.")
            dropped.add(name)
    options.update(dict.fromkeys(dropped))
    taken = {name: options[name] for name in filter(_from_config, options)}
    if words := " ".join(_words(click.get_current_context().command, taken)):
        click.echo(f"From --config: {words}")
    options["contrasts"] = {}
    for text in options.get("named_contrast") or ():
        name, _, listed = text.partition("=")
        numbers = listed.split(",")
        sound = re.fullmatch(r"\w+", name) and all(map(_NUMBER.fullmatch, numbers))
        if not sound or name in options["contrasts"]:
            raise click.UsageError(
                "--named-contrast takes a new name of letters and digits, and a number "
                f'for each cloud, as in "m=-1,0,1"; got {text!r}.'
            )
        options["contrasts"][name] = list(map(float, numbers))


def _from_config(name: str) -> bool:
    source = click.get_current_context().get_parameter_source(name)
    return source is ParameterSource.DEFAULT_MAP


def _given(options: Options) -> Options:
    source_of = click.get_current_context().get_parameter_source
    return {
        name: value
        for name, value in options.items()
        if source_of(name) is not ParameterSource.DEFAULT and value != ()
    }


def command_line(options: Options, command: click.Command | None = None) -> str:
    """Return a command with these options, which any shell runs without --config.

    By default it is the running one, with those of its options that were given.
    """
    if command is None:
        command, options = click.get_current_context().command, _given(options)
    return " ".join(["skcal", str(command.name), *_words(command, options)])


def _words(command: click.Command, options: Options) -> Iterable[str]:
    for parameter in command.params:
        value: Any = options.get(str(parameter.name))
        if value is True or (value is False and parameter.default is None):
            yield (parameter.opts if value else parameter.secondary_opts)[0]
        elif value is not None and value is not False:
            for item in value if parameter.multiple else [value]:
                yield from parameter.opts[:1] * isinstance(parameter, click.Option)
                yield from map(
                    quote, map(as_typed, item if type(item) is tuple else [item])
                )
