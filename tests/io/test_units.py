"""Phases, shares, and the units that a table states."""

import h5py
import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.table import QTable, Table
from numpy.testing import assert_allclose

from skcal.exceptions import SkippedShotWarning
from skcal.io import open_shots, read_reference
from skcal.io._tables.reference import join_columns
from skcal.io._tables.request import Request
from tests.io import writers


@pytest.mark.parametrize(
    ("header", "name", "cell"),
    [
        ("phase", "phase", np.pi / 2),
        ("Phase (deg)", "phase", 90),
        ("phase [°]", "phase", 90),
        ("phase_deg", "phase_deg", 90),
        ("phaseDeg", "phaseDeg", 90),
        ("phase\n,degrees", "phase", 90),
        ("phase\n#,deg", "phase", 90),
        ("phase\n# -,deg", "phase", 90),
        ("phase\n,deg", 1, 90),
        ("phi (mrad)", "phi", 500 * np.pi),
        ("phi (turns)", 1, 0.25),
        ("phi/2π", "phi/2π", 0.25),
        ("phi (units of π)", "phi", 0.5),
        ("phase [deg.]", "phase", 90),
        ("phase \uff08deg\uff09", "phase", 90),
        ("phase_deg_set", 1, 90),
        ("phase (cyc) [2]", 1, 0.25),
        ("t (pi pulse) (us)", 1, np.pi / 2),
        ("piezo (V)", 1, np.pi / 2),
        ("pulse (us)", "pulse", np.pi / 2),
        ("pulse\n,us", "pulse", np.pi / 2),
        ("phase (deg) (10 MHz)", 1, 90),
        ("phase (second pulse)", 1, np.pi / 2),
        ("t_pi", "t_pi", np.pi / 2),
    ],
)
def test_phases_arrive_in_radians_and_other_units_as_they_are(read, header, name, cell):
    text = f"shot,{header}\n1,{cell}\n2,0\n"
    assert_allclose(read(text, phase=name), [np.pi / 2, 0])


@pytest.mark.parametrize(
    "header",
    [
        "shot phase t\n     deg",
        "shot phase t\n#    deg",
        "# shot phase t\n#      deg   s",
        "% shot phase t\n% - deg s",
        "shot phase t\n# relocked\n- deg",
    ],
)
def test_units_between_spaces_belong_to_the_names_above_them(read, header):
    assert_allclose(read(f"{header}\n1 180 5\n", phase="phase"), [np.pi])


@pytest.mark.parametrize("name", ["kHz offset", "Offset K Hz", "δ/2π (kHz)"])
def test_a_frequency_may_be_spelt_in_many_ways(read, name):
    assert read(f"Jz,{name}\n1,2\n", frequency_shift=1, detuning=1e9)[0, 1] == 2e-6


def test_a_note_may_say_what_was_scanned(read):
    assert read("# pulse in us\npulse\n5\n", phase="pulse") == [5]
    with pytest.raises(ValueError, match="must be an angle"):
        read("# phase in V\nphase\n5\n", phase="phase")


def test_a_phase_needs_no_word_on_other_columns(read):
    assert read("phi,Jz,offset_Hz\n1,5,7\n2,6,8\n", phase="phi").tolist() == [1, 2]


def test_shares_come_in_the_order_asked_for_as_fractions(read, tmp_path):
    shares = [[0.2, 0.3, 0.5], [1, 0, 0]]
    text = "shot,c,a (%),b\n1,0.5,20,0.3\n2,0,100,0\n"
    for wanted in (["a", "b", "c"], "a, b, c", [2, 3, 1]):
        assert_allclose(read(text, shares=wanted), shares)
    assert_allclose(read("a,b\n%,%\n20,80\n", shares="a,b"), [[0.2, 0.8]])
    np.savez(tmp_path / "y.npz", p=shares * 2)
    assert_allclose(read_reference(tmp_path / "y.npz", shares=["p"]), shares * 2)


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ("a,b", {"phase": "a", "jz": "b"}, "phase= takes the place of jz="),
        ("a,b", {"phase": "a", "shares": "b"}, "takes the place of phase="),
        ("a,b", {"phase": "c"}, "no column for phase='c'"),
        ("a,b", {"shares": ["a", "a"]}, "chosen twice"),
        ("a,b", {"shares": 2}, "one column for each cloud"),
        ("Jz (×1000),b", {}, "must be in atoms"),
        ("Jz [1e3 atoms],b", {}, "must be in atoms"),
        ("Jz,b\nV,s", {}, "must be in atoms"),
        ("shot,a\n-,grad", {"phase": "a"}, "unit that is not read"),
        ("Jz (mV),b", {}, "must be in atoms"),
        ("a (mV),b", {"jz": "a"}, "must be in atoms"),
        ("Jz_kHz,b", {}, "must be in atoms"),
        ("a (gon),b", {"phase": "a"}, "unit that is not read"),
        ("a (1e-3 rad),b", {"phase": "a"}, "unit that is not read"),
        ("a (0 to 2π),b", {"phase": "a"}, "unit that is not read"),
        ("a (-π..π),b", {"phase": "a"}, "unit that is not read"),
        ("a (π/2),b", {"phase": "a"}, "unit that is not read"),
        ("a (0.1 deg),b", {"phase": "a"}, "unit that is not read"),
        ("a (rad/2pi),b", {"phase": "a"}, "unit that is not read"),
        ("a (deg) (rad),b", {"phase": "a"}, "one unit only"),
        ("Jz,shift (THz)", {"detuning": 1e9}, "unit that is not read"),
        ("Jz,shift (1e-6)", {}, "unit that is not read"),
        ("Jz,shift (V)", {}, "unit that is not read"),
        ("Jz,shift_Hz (kHz)", {"detuning": 1e9}, "kHz and Hz"),
    ],
)
def test_columns_that_cannot_be_meant_are_refused(read, header, options, message):
    with pytest.raises(ValueError, match=message):
        read(f"{header}\n1,0.02\n", **options)


@pytest.mark.parametrize("jz", ["Jz (mV)", 0])
def test_jz_in_another_unit_is_taken_when_it_is_spelt_out(read, jz):
    assert read("Jz (mV)\n1.5\n", jz=jz).tolist() == [1.5]


@pytest.mark.parametrize("save", [np.savez, writers.mat5])
def test_readings_that_an_aborted_run_left_at_zero_are_no_readings(tmp_path, save):
    path = tmp_path / ("y.npz" if save is np.savez else "y.mat")
    jz = np.random.default_rng(0).normal(0, 300, 30)
    save(path, Jz=np.r_[jz, 0, 0])
    with pytest.warns(SkippedShotWarning, match="2 of 32 shots.*never written"):
        assert_allclose(read_reference(path, skip_bad=True), [*jz, np.nan, np.nan])
    for sound in np.r_[jz, 0], np.r_[jz.round(), 0, 0], np.zeros(30):
        save(path, Jz=sound)
        assert_allclose(read_reference(path), sound)


ROWS = "0,12.5,200.0\n1,-40.1,-150.0\n2,7.3,90.0\n"


@pytest.mark.parametrize(
    "text",
    [
        ",atoms,kHz\nshot,Jz,offset\n" + ROWS,
        "Run 5\nUnits,atoms,kHz\nshot,Jz,offset\n" + ROWS,
        "# -,atoms,kHz\nshot,Jz,offset\n" + ROWS,
        "# units: - atoms kHz\n# shot Jz offset\n" + ROWS.replace(",", " "),
        "shot,Jz,offset\n,cavity,lock\n,atoms,kHz\n" + ROWS,
        "shot,Jz,offset\n# relocked\n#,atoms,kHz\n" + ROWS,
        "# Jz in atoms, offset in kHz, rabi in MHz\nshot,Jz,offset (kHz)\n" + ROWS,
        "shot,Jz,offsetkHz\n" + ROWS,
        "shot,Jz,offset (2π kHz)\n" + ROWS,
    ],
)
@pytest.mark.parametrize("columns", [{}, {"jz": 1, "frequency_shift": 2}])
def test_a_unit_is_applied_wherever_it_stands(read, text, columns):
    assert_allclose(read(text, detuning=1e9, **columns)[:, 1], [2e-4, -1.5e-4, 9e-5])


@pytest.mark.parametrize(
    "text",
    [
        "# All frequencies are in kHz\nshot,Jz,offset\n" + ROWS,
        "Units: atoms, kHz\nshot,Jz,offset\n" + ROWS,
        "shot,Jz,offset\n" + ROWS + ",atoms,kHz\n",
        "# offset in MHz\nshot,Jz,offset (kHz)\n" + ROWS,
        "# Jz in mV\nshot,Jz,offset (kHz)\n" + ROWS,
        "# Jz in atoms, offset in kHz.\nshot,Jz,offset\n" + ROWS,
        "# - {name: offset, unit: kHz, datatype: float64}\nshot,Jz,offset\n" + ROWS,
        "shot,Jz,offset\n" + ROWS + "# offset [kHz]\n",
        "shot,Jz,offset,unit\n" + ROWS.replace("\n", ",kHz\n"),
        "offset_unit,shot,Jz,offset\n" + "".join(f"kHz,{r}\n" for r in ROWS.split()),
        "shot,Jz,offset (10 kHz)\n" + ROWS,
        "shot,Jz,offset (mA)\n" + ROWS,
        "shot,Jz,offset,unit\n" + ROWS.replace("\n", ",kHz\n").replace("kHz", "Hz", 1),
    ],
)
def test_a_unit_that_cannot_be_applied_is_refused(read, text):
    with pytest.raises(ValueError, match="kHz|mV|mA"):
        read(text, detuning=1e9)


@pytest.mark.parametrize(
    "note",
    [
        "Detuning (GHz): 3.417",
        "# Rabi frequency: 25 kHz, offset: 200 kHz at most",
        "# rabi in kHz",
        "Fringes of 3 March, Jz after 5 ms",
        "# temperature (K)",
        "# temperature in deg C",
    ],
)
def test_the_unit_of_something_else_is_left_alone(read, note):
    text = f"{note}\nshot,Jz,offset,rabi\n" + ROWS.replace("\n", ",25\n")
    assert_allclose(read(text, detuning=1e9)[:, 1], [2e-7, -1.5e-7, 9e-8])
    assert read(text, phase="offset").tolist() == [200, -150, 90]


@pytest.mark.parametrize("kind", [dict, Table, QTable])
def test_the_unit_of_a_quantity_is_applied(kind):
    log = {"Jz": [1.0, 2.0], "offset": [3, 4] * u.kHz, "phi": [90, 180] * u.deg}
    assert_allclose(read_reference(kind(log), detuning=1e9), [[1, 3e-6], [2, 4e-6]])
    assert_allclose(read_reference(kind(log), phase="phi"), [np.pi / 2, np.pi])
    with pytest.raises(ValueError, match="in mV"):
        read_reference(kind({"Jz": [1, 2] * u.mV}))
    with pytest.raises(ValueError, match="90.0 deg"):
        read_reference({"phi": list(log["phi"])}, phase="phi")


def test_the_units_among_a_dataframes_attributes_are_applied():
    log = pd.DataFrame({"Jz": [1.0, 2.0], "phi": [90, 180]})
    log.attrs["units"] = {"phi": "deg"}
    assert_allclose(read_reference(log, phase="phi"), [np.pi / 2, np.pi])
    assert read_reference(log).tolist() == [1, 2]


def test_the_units_of_binary_files_are_applied(tmp_path):
    with h5py.File(tmp_path / "y.h5", "w") as file:
        file["phi"], file["p"] = [90, 180], [[20, 80], [50, 50], [0, 100]]
        file["phi"].attrs["Units"], file["p"].attrs["units"] = "deg", "%"
    assert_allclose(read_reference(tmp_path / "y.h5", phase="phi"), [np.pi / 2, np.pi])
    assert read_reference(tmp_path / "y.h5", shares=["p"])[0].tolist() == [0.2, 0.8]


def test_the_unit_of_a_lone_array_or_a_whole_record_is_not_ignored(tmp_path):
    np.savez(tmp_path / "y.npz", phi=[90, 180], phi_units="deg")
    with pytest.raises(ValueError, match="is in deg"):
        read_reference(tmp_path / "y.npz", phase="phi")
    np.savez(tmp_path / "y.npz", Jz_mV=[1.5, 2.5])
    with pytest.raises(ValueError, match="must be in atoms"):
        read_reference(tmp_path / "y.npz")
    with h5py.File(tmp_path / "y.h5", "w") as file:
        file["log"] = np.rec.fromarrays([[1, 2], [3, 4]], names="Jz,freq_shift")
        file["log"].attrs["units"] = ["atoms", "kHz"]
    with pytest.raises(ValueError, match="is in kHz"):
        read_reference(tmp_path / "y.h5", detuning=1e9)


def test_the_unit_in_a_commented_header_reaches_a_column_chosen_by_number(read):
    assert_allclose(read("# t_s phi_deg\n1 180\n2 90\n", phase=1), [np.pi, np.pi / 2])


@pytest.mark.parametrize(
    "header",
    ["phase (V)", "Phase [mV]", "phase_V", "phi (us)", "θ (a.u.)", "phase (DAC steps)"],
)
def test_a_phase_whose_unit_is_no_angle_is_refused(read, header):
    with pytest.raises(ValueError, match="must be an angle"):
        read(f"{header},b\n0.1,2\n", phase=0)


def test_what_was_scanned_is_refused_where_radians_are_needed(table):
    shots, path = open_shots(np.ones((1, 4, 4))), table("piezo (V)\n0.1\n")
    assert join_columns(shots, path, Request(phase="piezo"), False)[1] == [0.1]
    with pytest.raises(ValueError, match="must be an angle"):
        join_columns(shots, path, Request(phase="piezo", angle=True), False)
