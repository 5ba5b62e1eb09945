"""Docstrings that share the description of a parameter."""

import re
from collections.abc import Callable, Mapping
from textwrap import indent
from typing import TypeVar

from skcal._docs.parameters import PARAMETERS

Documented = TypeVar("Documented")


def filler(table: Mapping[str, str]) -> Callable[[Documented], Documented]:
    """Return a decorator that replaces each line ``{name}`` by the table's entry."""

    def entry(line: re.Match[str]) -> str:
        return indent(table[line[2]].strip(), line[1])

    def fill(item: Documented) -> Documented:
        if item.__doc__:  # Python -OO strips them.
            item.__doc__ = re.sub(r"(?m)^( *)\{(\w+)\}$", entry, item.__doc__)
        return item

    return fill


fill_doc = filler(PARAMETERS)
