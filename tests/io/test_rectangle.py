"""A table is one rectangle under one header, or is refused where it is not."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skcal.exceptions import SkippedShotWarning
from skcal.io import open_shots

RNG = np.random.default_rng(0)
JZ, HEAT = RNG.normal(0, 170, 30).round(1), RNG.normal(21, 0.1, 30).round(2)
SHOTS = open_shots(np.ones((30, 4, 4)))


def rows(form, shots=range(30)):
    return "".join(form.format(n=n, jz=JZ[n], t=HEAT[n]) + "\n" for n in shots)


def restarted(header, form, first="shot,Jz,heat"):
    earlier = rows("{n},{jz},{t}", range(20))
    return f"{first}\n{earlier}{header}\n{rows(form, range(20, 30))}"


@pytest.mark.parametrize(
    "text",
    [
        restarted("shot,heat,Jz", "{n},{t},{jz}"),
        restarted("run,T,signal", "{n},{t},{jz}"),
        restarted("shot,heat", "{n},{t}"),
        restarted("shot,Jz (mV),heat", "{n},{jz},{t}"),
        restarted(",mV,", "{n},{jz},{t}"),
        restarted("# shot,heat,Jz", "{n},{t},{jz}"),
        restarted("Jz,shot,heat", "{jz},{n},{t}"),
        restarted("heat,Jz,shot", "{t},{jz},{n}"),
        restarted("# shot heat Jz", "{n} {t} {jz}", "# shot Jz heat").replace(",", " "),
    ],
)
@pytest.mark.parametrize("jz", [None, 1])
def test_a_later_header_that_changes_a_chosen_column_is_refused(read, text, jz):
    with pytest.raises(ValueError, match="line 22 is a new header|line 23: 2 cells"):
        read(text, shots=SHOTS, jz=jz, frequency_shift=False)


@pytest.mark.parametrize(
    ("line", "form"),
    [
        ("SHOT, JZ, HEAT", "{n},{jz},{t}"),
        ("shot,Jz,pressure", "{n},{jz},1e-9"),
        ("# Jz recalibrated", "{n},{jz},{t}"),
        ("# relocked, Jz fine", "{n},{jz},{t}"),
        ("lost the lock", "{n},{jz},{t}"),
    ],
)
def test_a_later_line_that_leaves_no_doubt_does_no_harm(read, line, form):
    assert_array_equal(read(restarted(line, form), shots=SHOTS), JZ)


def test_the_rows_above_a_later_header_can_still_be_used(read):
    text = restarted("shot,heat,Jz", "{n},{t},{jz}")
    assert_array_equal(read(text, shots=SHOTS[:20]), JZ[:20])


@pytest.mark.parametrize("note", ["", ",ok"])
@pytest.mark.parametrize("short", [[7], [29], range(10, 30)])
def test_a_row_that_may_lack_a_cell_in_its_middle_is_refused(read, short, note):
    lines = [
        rows(("{n},{t}" if n in short else "{n},{jz},{t}") + note, [n])
        for n in range(30)
    ]
    with pytest.raises(ValueError, match=f"line {short[0] + 2}: . cells for 4"):
        read("shot,Jz,heat,note\n" + "".join(lines), shots=SHOTS)


@pytest.mark.parametrize("last", ["{t}", "relocked"])
@pytest.mark.parametrize("every", [1, 2, 10])
def test_rows_that_only_end_early_are_read(read, last, every):
    full = [n for n in range(30) if n % every == 0 and n != 3]
    lines = [rows("{n},{jz}" + f",{last}" * (n in full), [n]) for n in range(30)]
    assert_array_equal(read("shot,Jz,more\n" + "".join(lines), shots=SHOTS), JZ)


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("shot,Jz,heat", "{n},{jz},{t}"),
        ("shot,heat,Jz", "{n},{t},{jz:.2f}"),
        ("shot;Jz;note", "{n};{jz};ok"),
        ("# Jz", "{jz:.6e}"),
        ("shot Jz heat", "{n} {jz} {t}"),
    ],
)
def test_a_last_row_that_is_cut_anywhere_gives_its_own_jz_or_none(read, header, form):
    above, last = f"{header}\n{rows(form, range(29))}", rows(form, [29])
    refused = 0
    for end in range(1, len(last)):
        try:
            assert_array_equal(read(above + last[:end], shots=SHOTS), JZ)
        except ValueError as error:
            refused += "line 31" in str(error)
    assert refused > 3
    assert_array_equal(read(above + last[:-1], shots=SHOTS), JZ)


def test_a_cut_row_costs_only_its_own_shot(read):
    text = "shot,Jz,heat\n" + rows("{n},{jz},{t}", range(29)) + "29,-1"
    with pytest.warns(SkippedShotWarning, match="breaks off at '-1'"):
        y = read(text, shots=SHOTS, skip_bad=True)
    assert_array_equal(y, [*JZ[:29], np.nan])


@pytest.mark.parametrize("form", ["{!r}", "{:g}"])
def test_numbers_of_varying_length_need_no_last_line_end(read, form):
    for values in np.random.default_rng(1).normal(0, 170, (50, 12)).tolist():
        assert len(read("Jz\n" + "\n".join(map(form.format, values)))) == 12
