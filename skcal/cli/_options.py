"""Which options go together, and how to repeat them."""

import shlex
from collections.abc import Iterable, Mapping, Sequence

import click
from click.core import ParameterSource

from skcal.cli._config import from_config
from skcal.cli._source import Options
from skcal.cli._wording import flag


def settle(
    options: Options,
    clashes: Mapping[str, Sequence[str]],
    needs: Mapping[str, Sequence[str]],
) -> None:
    """Refuse options that contradict each other, or would have no effect.

    One from --config gives way to the command line, and what was taken is printed.
    ``needs`` lists for an option those of which it needs one.
    """
    given = {name for name in options if _is_given(name, options[name])}
    dropped: set[str] = set()
    for name, others in clashes.items():
        for other in others:
            if {name, other} <= given - dropped:
                if from_config(name) == from_config(other):
                    raise click.UsageError(
                        f"{flag(other)} does not work with {flag(name)}."
                    )
                dropped.add(name if from_config(name) else other)
    for name, others in needs.items():
        if name in given - dropped and not (given - dropped).intersection(others):
            if not (from_config(name) and dropped.intersection(others)):
                wanted = " or ".join(map(flag, others))
                raise click.UsageError(f"{flag(name)} needs {wanted}.")
            dropped.add(name)
    options.update(dict.fromkeys(dropped))
    if taken := _words(options, filter(from_config, options)):
        click.echo(f"From --config: {shlex.join(taken)}")


def _is_given(name: str, value: object) -> bool:
    source = click.get_current_context().get_parameter_source(name)
    return source is not ParameterSource.DEFAULT and value is not False and value != ()


def command_line(options: Options) -> str:
    """Return the command that these options stand for, with no need of --config."""
    context = click.get_current_context()
    names = [n for n, value in options.items() if _is_given(n, value) or value is False]
    return shlex.join(["skcal", str(context.command.name), *_words(options, names)])


def _words(options: Options, names: Iterable[str]) -> list[str]:
    wanted, words = set(names), []
    for parameter in click.get_current_context().command.params:
        name = str(parameter.name)
        value = options.get(name)
        if name not in wanted or value is None:
            continue
        if isinstance(value, bool):
            if value or parameter.default is None:
                words.append(flag(name if value else f"no_{name}"))
            continue
        opening = [flag(name)] * isinstance(parameter, click.Option)
        for item in value if parameter.multiple else [value]:
            words += [*opening, *map(str, item if isinstance(item, tuple) else [item])]
    return words
