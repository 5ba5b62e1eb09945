"""Files of one frame each that are the exposures in turn, as ``0::3`` asks for."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from skcal._findings import Message
from skcal.io._errors import BadFileError, Keyword, refusal
from skcal.io._numbering import gaps_among, numbers_in_names
from skcal.io._paths import natural_key, short_names, stem
from skcal.io._runs.entries import Entry
from skcal.io._runs.headers import shots_in_file, shots_in_files
from skcal.io._runs.select import Choice


def files_per_shot(paths: Sequence[str], choices: Sequence[Choice]) -> int | None:
    """Return the step of the slices if they count files, and None if they do not."""
    steps = {c.page.step if isinstance(c.page, slice) else None for c in choices}
    if len(paths) > 1 and len(steps) == 1 and ((step := steps.pop()) or 0) > 1:
        for path in paths:
            with suppress(BadFileError, OSError):
                first, *more = shots_in_file(
                    path, "", [choices[0]._replace(page=None)], True
                )
                single = not more and len(first.in_order()) == choices[0].split
                return step if single else None
    return None


def with_lost_files(paths: Sequence[str], step: int) -> list[str | None]:
    """Put None where the names show a lost file, which would shift all later turns."""
    endings = [re.split(r"[\W_]+", stem(path))[-1] for path in paths]
    if len(cycle := sorted(set(endings), key=natural_key)) == step:
        # As in shot_7_0, shot_7_1, shot_8_0.
        turns: list[str | None] = []
        for path, ending in zip(paths, endings, strict=True):
            turns += [*[None] * ((cycle.index(ending) - len(turns)) % step), path]
        return turns
    numbers = numbers_in_names(short_names(paths)) or ()
    gaps = gaps_among(numbers)
    # Numbers that skip more than they count are clock times.
    if not 0 < sum(map(len, gaps)) < len(paths):
        return list(paths)
    by_number = dict(zip(numbers, paths, strict=True))
    return [by_number.get(n) for n in sorted([*numbers, *(n for g in gaps for n in g)])]


def in_turn(
    turns: list[str | None], step: int, choices: Sequence[Choice]
) -> Iterator[tuple[list[str | None], list[str | None]]]:
    """Yield all the files of each shot, and the one for each choice. None is lost."""
    for places in zip(*(range(len(turns))[c.page] for c in choices), strict=False):
        start = places[0] - places[0] % step
        yield turns[start : start + step], [turns[place] for place in places]


def shots_in_turn(
    paths: Sequence[str], step: int, choices: Sequence[Choice], patient: bool
) -> list[Entry]:
    """List the shots of a run in which each takes ``step`` files."""
    turns = with_lost_files(paths, step)
    if len(turns) % step and any(c.page.stop is None for c in choices):
        raise refusal(
            f"The {len(paths)} files do not make whole shots of {step}, and if one was "
            "lost at the start, every frame would be mistaken. If only the last shot "
            f"is incomplete, end the slices at {len(turns) // step * step}."
        )
    found: dict[str | None, Entry] = {}
    for choice in choices:
        own = [path for path in turns[choice.page] if path]
        entries = shots_in_files(own, [choice._replace(page=None)], patient)
        found.update(zip(own, entries, strict=True))
    shots, names = [], dict(zip(paths, short_names(paths), strict=True))
    for cycle, files in in_turn(turns, step, choices):
        # While any of its files is left, a shot keeps its place in every state.
        if left := next(filter(None, files + cycle), None):
            shots.append(shot := found.get(left) or Entry(names[left]))
            for choice, path in zip(choices, files, strict=True):
                lost = (
                    f"{shot.name} lacks its partner file for ",
                    Keyword(choice.argument),
                )
                shot.attach(found.get(path) or Entry("", fault=Message(*lost, ".")))
    return shots
