"""Phases, shares, and the units that a table states."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcal.exceptions import SkippedShotWarning
from skcal.io import read_reference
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
        ("a (rad/2pi),b", {"phase": "a"}, "unit that is not read"),
        ("a (deg) (rad),b", {"phase": "a"}, "one unit only"),
        ("Jz,shift (THz)", {"detuning": 1e9}, "unit that is not read"),
        ("Jz,shift (1e-6)", {}, "unit that is not read"),
        ("Jz,shift (V)", {}, "unit that is not read"),
        ("Jz,shift_Hz (kHz)", {"detuning": 1e9}, "two units"),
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
