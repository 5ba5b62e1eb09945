"""What holds for any table: however it is saved, and whatever it has lost."""

import csv
import io
import subprocess
import sys
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from skcal.exceptions import SkippedShotWarning
from skcal.io import join_reference, open_shots
from tests.io.writers import save_each, tagged, tags

NUMBERS = list(range(996, 1004))
seeded = settings(
    max_examples=80,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)


@pytest.fixture(scope="module")
def shots(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return open_shots(save_each(folder, tagged(*NUMBERS), numbers=NUMBERS))


@st.composite
def saved(draw, rows):
    """The rows of shot and Jz, as some program would save them."""
    delimiter = draw(st.sampled_from(",;\t|"))
    point = "." if delimiter == "," else draw(st.sampled_from(".,"))
    key = draw(st.sampled_from(["{}", "{:05}", "{}.0", "{:,}", "shot_{}.npy"]))
    order = draw(st.permutations(range(3)))
    notes = st.sampled_from(["", "ok", 'a "good" one', "lost, relocked; März"])
    cells = [["shot", "Jz", "note"]] + [
        [
            key.format(shot),
            jz if isinstance(jz, str) else f"{jz:.17e}".replace(".", point),
            draw(notes),
        ]
        for shot, jz in rows
    ]
    text = io.StringIO()
    ending = draw(st.sampled_from(["\n", "\r\n", "\r\r\n"]))
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    writer = csv.writer(
        text, delimiter=delimiter, lineterminator=ending, quoting=quoting
    )
    writer.writerows([row[column] for column in order] for row in cells)
    title = draw(st.sampled_from(["", "# Jz of run 5\n", "Cavity log\n\n"]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return title + text.getvalue(), encoding


@seeded
@given(st.data())
def test_each_shot_gets_its_own_reading_or_is_named(table, shots, data):
    fates = st.sampled_from(["once", "twice", "missing", "", "nan", "conflict"])
    rows, expected = [], {}
    for shot in NUMBERS:
        jz = data.draw(st.floats(-1e6, 1e6))
        fate = "once" if shot == NUMBERS[3] else data.draw(fates)
        cells = {
            "once": [jz],
            "twice": [jz, jz],
            "missing": [],
            "conflict": [jz, jz + 1],
        }
        rows += [(shot, cell) for cell in cells.get(fate, [fate])]
        if fate in ("once", "twice"):
            expected[shot] = jz
    path = table(*data.draw(saved(data.draw(st.permutations(rows)))))
    with warnings.catch_warnings(action="ignore", category=SkippedShotWarning):
        kept, y = join_reference(shots, path, skip_bad=True)
    assert dict(zip(tags(kept), y.tolist(), strict=True)) == expected
    assert set(kept.skipped) == {f"shot_{n}.npy" for n in NUMBERS if n not in expected}


@seeded
@given(
    st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=6),
    st.sampled_from(["{!r}", "{:.2f}", "{:+.6e}", "{:.0f}", "{:12.4f}"]),
    st.sampled_from(["", "Jz\n", "# Jz\n"]),
)
def test_a_column_of_numbers_is_read_as_written(read, values, form, header):
    cells = [form.format(value) for value in values]
    assert read(header + "\n".join(cells)).tolist() == list(map(float, cells))


@settings(seeded, max_examples=200)
@given(
    st.lists(st.integers(-99_999, 99_999), max_size=5),
    st.integers(-999, 999).filter(bool),
    st.sampled_from([",,", ", ", ";,", ";.", ";'", "\t,", "\t.", "\t ", " ,", " ."]),
    st.booleans(),
)
def test_grouped_thousands_are_read_rightly_or_refused(read, values, low, marks, note):
    (delimiter, group), values = marks, [*values, low]
    rows = [["Jz", "note"]] + [[f"{n:,}".replace(",", group), ""] for n in values]
    try:
        y = read("\n".join(delimiter.join(row[: 1 + note]) for row in rows)).tolist()
    except ValueError:
        assert max(map(abs, values)) >= 1000 or (note and delimiter == " ")
    else:
        assert y == values


@pytest.mark.parametrize("cells", ["1.234 -2.500", "125,000 0", "1,234 250"])
def test_marks_that_may_group_thousands_are_refused_beside_semicolons(read, cells):
    with pytest.raises(ValueError, match="decimal mark"):
        read("shot;Jz\n1;{}\n2;{}\n".format(*cells.split()))


PIECES = ["Jz", "shot", "shift", "nan", "1", "25", "000", "e9", *'.,;\t -#"(\n\n\n²']


@settings(seeded, max_examples=400)
@given(st.lists(st.sampled_from(PIECES), max_size=25), st.booleans())
def test_any_text_gives_finite_numbers_or_an_error_with_the_path(read, pieces, header):
    try:
        sound = np.isfinite(read("shot,Jz\n" * header + "".join(pieces))).all()
    except ValueError as error:
        sound = "y.csv" in str(error)
    assert sound


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory with setrlimit")
def test_input_beyond_the_limits_is_refused_in_little_memory(tmp_path):
    script = """
import os, resource
import h5py, numpy as np
from skcal.io import open_shots, read_reference

with open("/proc/self/statm") as status:
    cap = int(status.read().split()[0]) * resource.getpagesize() + 200 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
texts = {
    "rows.csv": "shot,Jz\\n" + "1000,12.5\\n" * 10**6,
    "cells.csv": "Jz" + ",a" * 999 + "\\n" + ("12," * 999 + "12\\n") * 11_000,
    "line.csv": "1," * 10**6,
    "bytes.csv": "",
}
for name in texts:
    with open(name, "w") as file:
        file.write(texts[name])
os.truncate("bytes.csv", 10**9)
with h5py.File("run.h5", "w") as file:
    file.create_dataset("Jz", (10**9,), float)
    file.create_dataset("frames", (9 * 10**6, 6, 8), "u2")
tables = [(read_reference, name) for name in [*texts, "run.h5"]]
for read, name in [*tables, (open_shots, "run.h5")]:
    try:
        read(name)
    except ValueError as error:
        print(error)
"""
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    units = ["rows", "cells", "characters in one line", "bytes", "rows", "shots"]
    assert not result.stderr
    for unit, line in zip(units, result.stdout.splitlines(), strict=True):
        assert f"{unit}, beyond the limit" in line
