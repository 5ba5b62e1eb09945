import io

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from skcal._frames.stack import shots_of
from skcal.exceptions import SkippedShotWarning
from skcal.io import join_reference, open_shots, read_reference
from tests.io import writers
from tests.io.writers import counts, save_each, tagged, tags, truncate

Y = np.array([[12.5, 1e-4], [-1040.25, -2e-4], [7, 0]])
CLEAN = "shot,Jz,frequency_shift\n1,12.5,1e-4\n2,-1040.25,-0.0002\n10,7,0\n"
BARE = "12.5 1e-4\n-1040.25 -0.0002\n7 0\n"


@pytest.fixture
def shots(tmp_path):
    save_each(tmp_path / "run", counts(3, 4, 6), "2026-03-01_s{}_cam2.npy", [1, 2, 10])
    return open_shots(tmp_path / "run")


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.upper(),
        CLEAN.replace(",", "\t").replace("\n", "\r\n"),
        CLEAN.replace(",", "   ").replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " , ").replace("-", "−"),
        CLEAN.replace("\n", ",\n\n,,\n"),
        CLEAN.replace("-1040.25", '"-1,040.25"'),
        CLEAN.replace("frequency_shift", "δ/Δ").replace("Jz", "J_z (atoms)"),
        CLEAN.replace("\n2", "\n# relocked, Jz fine\nshot,Jz,frequency_shift\n2"),
        "Jz, run 5\nDetuning,3.4\n\n" + CLEAN,
        "sep=,\n" + CLEAN,
        CLEAN.replace("shift\n", "shift\n-,-,\n"),
        CLEAN.replace("shift\n", "shift\nNo.,ħ,1\n"),
        CLEAN.replace("shift\n", "shift\n,whole atoms,-\n") * 2,
        CLEAN + "Total,-1020.75,-1e-4\n",
        CLEAN + "\nMean:,-340.25,\nStd. dev,606.2,\n",
        CLEAN.replace("shift", "shift,note").replace("1e-4", '1e-4,"lost,\nrelocked"'),
        BARE,
        "# jz shift\n" + BARE,
        "# Jz from the cavity\n" + BARE,
        "Calibration of 3 March\n" + BARE,
        BARE.replace(".", ","),
        "# shift,jz\n1e-4,12.5\n-2e-4,-1040.25\n0,7\n",
        ",jz,freq_shift\n0,12.5,1e-4\n1,-1040.25,-2e-4\n2,7,0\n",
    ],
)
def test_tables_as_people_save_them_give_the_clean_result(read, shots, text):
    assert_array_equal(read(text), Y)
    assert_array_equal(read(text, shots=shots), Y)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings_give_the_clean_result(read, encoding):
    assert_array_equal(read("# März\n" + CLEAN, encoding), Y)


@pytest.mark.parametrize("text", ["Jz\n1,5\n-2\n", "1.5\n-2\n", "a;JZ\nx;1,5\ny;-2\n"])
def test_jz_alone_is_one_dimensional(read, text):
    assert read(text).tolist() == [1.5, -2]


@pytest.mark.parametrize("labels", [("sum", "mean", "sum"), ("sum", "raw", "mean")])
def test_shots_labelled_like_a_summary_are_kept(read, labels):
    rows = "".join(f"{label},{jz}\n" for jz, label in enumerate(labels))
    assert read("mode,Jz\n" + rows).tolist() == [0, 1, 2]


def test_columns_are_chosen_by_name_or_number(read):
    assert read("a,b\n0.01,2\n", jz="B", frequency_shift="a").tolist() == [[2, 0.01]]
    assert read("1 5 9\n2 6 8\n", jz=1, frequency_shift=False).tolist() == [5, 6]


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("offset_Hz", "2000"),
        ("Frequency offset (kHz)", "2"),
        ("delta [MHz]", "0.002"),
        ("offset\natoms,kHz", "2"),
        ("frequency_shift", "2000"),
    ],
)
def test_offset_converts_only_with_a_detuning(read, header, cell):
    text = f"jz,{header}\n5,{cell}\n"
    assert_allclose(read(text, detuning=1e9), [[5, 2e-6]])
    assert read(text, frequency_shift=False).tolist() == [5]
    with pytest.raises(ValueError, match="Pass detuning="):
        read(text)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("jz,laser_Hz\n1,5\n2,6\n", {}, "shift in column 'laser_Hz'"),
        ("jz,shift\n1,1e-4\n", {"detuning": 1e9}, "looks like δ/Δ already"),
        ("jz,offset_Hz\n1,500\n", {"detuning": 3.4}, "must be in Hz"),
        ("jz,offset_mhz\n1,5\n", {"detuning": 1e9}, "unit that is not read"),
        ("jz\n1\n", {"detuning": 1e9}, "no frequency shift"),
        ("jz\n1\n", {"detuning": 0}, "detuning must be"),
        ("a,b\n1,2\n", {}, "no column for Jz.*'a', 'b'"),
        ("jz,Jz\n1,2\n", {}, "several columns"),
        ("1,500\n2,300\n", {"detuning": 1e9}, "jz="),
        ("shot,jz\n1,\n2,3\n", {}, "line 2: ''"),
        ("jz\n1\n#N/A\n3\n", {}, "line 3: '#N/A'"),
        ("nan\n1\n3\n", {}, "line 1: 'nan'"),
        ("shot,jz\n1,2,5\n2,3,5\n", {}, "line 2: 3 cells for 2"),
        ("shot\tjz\n1\t1,234\n2\t950\n", {}, "decimal mark of '1,234'"),
        ("shot;jz\n1;1.234\n2;950\n", {}, "decimal mark of '1.234'"),
        ("shot,jz\n1,5\n1,6\n2,7\n", {}, "'1' twice"),
        ("file,jz\ns10.tif,5\ns2.tif,6\n", {}, "not in natural order.*shots="),
        ("shot\tjz\n1\t1.234\n2\t950\n", {}, "decimal mark of '1.234'"),
        ("5.5,\n6.5,1e-4\n7.5,2e-4\n", {}, "line 2: 2 cells for 1"),
        ("5.5,1e-4\n6.5,2e-4\n7.5\n", {}, "line 3: ''"),
        ("shot,jz\n", {}, "no rows"),
        ("", {}, "no rows"),
        ("PK\3\4\0\0" + "x" * 40, {}, "not a text file"),
    ],
)
def test_doubtful_tables_are_refused_with_the_cause(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_key_false_takes_the_rows_as_they_stand(read):
    assert read("shot,jz\n2,5\n1,6\n", key=False).tolist() == [5, 6]


@pytest.mark.parametrize(
    ("header", "key"),
    [
        ("Shot No.", "{:03}"),
        ("shot", "{}.0"),
        ("file", "2026-03-01_s{}_cam2"),
        ("anything", "D:\\data\\2026-03-01_S{}_cam2.NPY"),
    ],
)
def test_rows_join_on_names_or_numbers(read, shots, header, key):
    text = f"{header},jz\n" + "".join(f"{key.format(n)},{n}\n" for n in (10, 7, 1, 2))
    assert read(text, shots=shots).tolist() == [1, 2, 10]
    assert read(text, shots=shots[[2, 0], :2]).tolist() == [10, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("shot,jz\n1,1\n10,3\n", "no row for 2026-03-01_s2_cam2.npy"),
        ("shot,jz\n1,1\n2,2\n2,4\n10,3\n", "several rows for 2026-03-01_s2_cam2.npy"),
        ("jz\n1\n2\n", "2 rows, but the run has 3"),
    ],
)
def test_missing_and_doubled_shots_are_reported(read, shots, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, shots=shots)


def test_numbering_from_zero_against_one_is_refused_even_for_a_view(read, tmp_path):
    stack = open_shots(save_each(tmp_path / "run", counts(3, 4, 6)))
    with pytest.raises(ValueError, match="no row for shot_3.npy"):
        read("shot,jz\n0,5\n1,6\n2,7\n", shots=stack[:2])


@pytest.mark.parametrize("first", [0, 1, 500])
def test_shots_of_one_array_join_in_the_order_of_their_numbers(read, first):
    text = f"shot,jz\n{first + 2},7\n{first},5\n{first + 1},6\n"
    assert read(text, shots=open_shots(counts(3, 4, 6))).tolist() == [5, 6, 7]
    with pytest.raises(ValueError, match="does not number the 2 shots"):
        read(text, shots=open_shots(counts(2, 4, 6)))


@pytest.mark.parametrize("text", ["jz\n5\nnan\n7\n", "shot,jz\n3,7\n1,5\n"])
def test_skipped_shots_drop_out_of_the_reference(read, tmp_path, text):
    truncate(save_each(tmp_path / "run", counts(3, 4, 6))[1])
    with pytest.warns(SkippedShotWarning):
        stack = open_shots(tmp_path / "run", skip_bad=True)
    assert read(text, shots=stack).tolist() == [5, 7]
    paired = open_shots(stack[:, :2], background=stack[:, 2:])
    assert read(text, shots=paired[::-1]).tolist() == [7, 5]


def test_files_sorted_as_text_do_not_meet_a_table_without_keys(read, shots):
    stack = open_shots(sorted(shot.path for shot in shots_of(shots)))
    with pytest.raises(ValueError, match="not listed in natural order"):
        read(BARE, shots=stack)
    assert_array_equal(read(BARE, shots=stack, key=False), Y)


COLUMNS = {"Jz": Y[:, 0], "freq_shift": Y[:, 1], "frames": counts(3, 20, 30)}


def _artiq(path):
    for name, values in COLUMNS.items():
        writers.hdf5(path, values, f"datasets/cavity.{name}")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("y.npy", lambda path: np.save(path, Y)),
        ("y.npy", lambda path: np.save(path, np.rec.fromarrays(Y.T, names="jz,shift"))),
        ("y.npz", lambda path: np.savez(path, **COLUMNS)),
        ("y.npz", lambda path: np.savez(path, y=Y, frames=COLUMNS["frames"])),
        ("y.mat", lambda path: scipy.io.savemat(path, COLUMNS)),
        ("y.mat", lambda path: scipy.io.savemat(path, {"cavity": COLUMNS})),
        ("y.mat", lambda path: scipy.io.savemat(path, {"y": Y})),
        ("y.mat", lambda path: writers.mat73(path, **COLUMNS)),
        ("y.h5", _artiq),
    ],
)
def test_binary_files_give_the_same_reference(tmp_path, name, write):
    write(tmp_path / name)
    assert_array_equal(read_reference(tmp_path / name), Y)


def test_a_name_that_was_given_must_match(tmp_path):
    np.savez(tmp_path / "y.npz", temperature=[20.5, 21.5])
    with pytest.raises(ValueError, match="has no phase.*holds 'temperature'"):
        read_reference(tmp_path / "y.npz", phase="phi")
    np.savez(tmp_path / "y.npz", [20.5, 21.5])
    assert read_reference(tmp_path / "y.npz", phase="phi").tolist() == [20.5, 21.5]


def test_matlab_cell_of_file_names_is_a_key(tmp_path, shots):
    files = np.array(shots.names[::-1], dtype=object)
    scipy.io.savemat(tmp_path / "y.mat", {"files": files, "jz": [3, 2, 1]})
    assert read_reference(tmp_path / "y.mat", shots=shots).tolist() == [1, 2, 3]


@pytest.fixture
def labscript_run(tmp_path):
    for number, (jz, shift) in zip((1, 2, 10), Y, strict=True):
        path = tmp_path / f"run_{number}.h5"
        writers.labscript(path, atoms=counts(20, 30))
        with h5py.File(path, "a") as file:
            file.create_group("results/cavity").attrs["Jz"] = jz
            file.create_group("globals/probe").attrs["probe_offset_Hz"] = "2*kHz"
            file["globals"].attrs.update(probe_offset_Hz=shift * 1e9, offset=3)
    return tmp_path


def test_each_shot_gives_its_own_attributes(labscript_run):
    stack = open_shots(labscript_run)
    assert_allclose(read_reference(labscript_run, detuning=1e9), Y)
    assert_allclose(read_reference(stack[[2, 0]], detuning=1e9), Y[[2, 0]])
    one = read_reference(labscript_run / "run_2.h5", jz="cavity/jz", detuning=1e9)
    assert_allclose(one, Y[1:2])
    with pytest.raises(ValueError, match="probe_offset_Hz.*Pass detuning="):
        read_reference(stack)


def test_unreadable_shot_is_named_unless_it_was_skipped(labscript_run):
    truncate(labscript_run / "run_2.h5")
    with pytest.raises(ValueError, match="run_2.h5 is truncated"):
        read_reference(labscript_run, detuning=1e9)
    with pytest.warns(SkippedShotWarning):
        stack = open_shots(labscript_run, skip_bad=True)
    assert_allclose(read_reference(labscript_run, shots=stack, detuning=1e9), Y[::2])


def test_shot_without_jz_is_named(labscript_run):
    with h5py.File(labscript_run / "run_10.h5", "a") as file:
        del file["results"]
    with pytest.raises(ValueError, match="run_10.h5 has no Jz"):
        read_reference(labscript_run, detuning=1e9)


def test_hdf5_text_may_be_in_a_code_page_or_in_an_array(tmp_path, shots):
    with h5py.File(tmp_path / "y.h5", "w") as file:
        file["Phase_ü".encode("cp1252")] = [180.0, 90.0, 0.0]
        file["Phase_ü".encode("cp1252")].attrs["units"] = np.array([b"\xb0"])
        file.attrs["t_µs".encode("cp1252")] = [1, 2, 3]
        file.attrs["file"] = np.array(shots.names[::-1], "S")
    phase = read_reference(tmp_path / "y.h5", shots=shots, phase="phase_ü")
    assert_allclose(phase, [0, np.pi / 2, np.pi])
    assert read_reference(tmp_path / "y.h5", phase="t_µs", key=False).tolist() == [
        1,
        2,
        3,
    ]


@pytest.mark.parametrize("group", ["shot_{}", "run 3/{:04}", "T{0}h{0}m"])
@pytest.mark.parametrize("owner", ["", "/atoms", "/results"])
def test_each_group_of_one_file_gives_its_own_attributes(tmp_path, group, owner):
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file["camera2/gain"] = 3
        for number in 10, 9, 2, 1:
            file[f"{group.format(number)}/atoms"] = tagged(number)[0]
            node = file.get(name := group.format(number) + owner) or file.create_group(
                name
            )
            if number != 2:
                node.attrs.update(Jz=number, freq_shift=number * 1e-4)
    stack = open_shots(tmp_path / "run.h5", "*/atoms")
    with pytest.warns(SkippedShotWarning, match=f"group {group.format(2)}:"):
        kept, y = join_reference(stack[::-1], stack, skip_bad=True)
    assert tags(kept) == [10, 9, 1]
    assert_allclose(y, np.outer([10, 9, 1], [1, 1e-4]))
    with pytest.warns(SkippedShotWarning):
        y = read_reference(tmp_path / "run.h5", skip_bad=True)
    assert_array_equal(y[:, 0], [1, np.nan, 9, 10])


def test_groups_join_frames_that_lie_elsewhere_by_their_numbers(tmp_path, shots):
    with h5py.File(tmp_path / "y.h5", "w") as file:
        for number, unit in {1: "deg", 2: "deg", 5: "rad", 10: "deg"}.items():
            file[f"shot{number}/phi"] = number
            file[f"shot{number}/phi"].attrs["units"] = unit
    phase = read_reference(tmp_path / "y.h5", shots=shots, phase="phi")
    assert_allclose(phase, np.radians([1, 2, 10]))
    with pytest.raises(ValueError, match="group shot5: '5 in rad'"):
        read_reference(tmp_path / "y.h5", phase="phi")


def test_numbered_routines_and_clouds_are_no_shots(tmp_path):
    with h5py.File(tmp_path / "y.h5", "w") as file:
        file.create_group("globals")
        for n in 1, 2:
            file[f"results/fit{n}/Jz"], file[f"cloud{n}/p"] = n, n / 3
    with pytest.raises(ValueError, match="several columns for Jz"):
        read_reference(tmp_path / "y.h5")
    shares = read_reference(tmp_path / "y.h5", shares=["cloud1/p", "cloud2/p"])
    assert_allclose(shares, [[1 / 3, 2 / 3]])


LOG = {"shot": [10, 1, 2], "Jz": Y[[2, 0, 1], 0], "δ/Δ": Y[[2, 0, 1], 1]}
WITH_UNITS = "shot,Jz,shift\n,atoms,-\n" + CLEAN.partition("\n")[2]


@pytest.mark.parametrize(
    "log",
    [
        LOG,
        pd.DataFrame(LOG),
        pd.DataFrame(LOG).convert_dtypes(),
        pd.DataFrame(LOG).astype(str),
        pd.DataFrame(LOG).set_index("shot"),
        pd.DataFrame(
            Y[::-1], [f"2026-03-01_s{n}_cam2.npy" for n in (10, 2, 1)], ["Jz", "shift"]
        ),
        pd.DataFrame(Y, index=[1, 2, 5]),
        pd.DataFrame(LOG).sort_values("shot"),
        pd.DataFrame(Y, index=pd.date_range("2026-03-01", periods=3)),
        pd.read_csv(io.StringIO(WITH_UNITS)),
        pd.read_csv(io.StringIO(WITH_UNITS), header=[0, 1]),
    ],
)
def test_tables_in_memory_join_as_files_do(shots, log):
    assert_array_equal(read_reference(log, shots=shots), Y)
    assert_array_equal(join_reference(shots[1:], log)[1], Y[1:])


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (LOG | {"shot": [1, 2]}, "one length.*'shot': 2, 'Jz': 3"),
        (pd.DataFrame(LOG).to_dict(), "one length"),
        (pd.DataFrame(LOG)[:0], "a value for each shot"),
        (LOG | {"Jz": [1, None, 3]}, "s1_cam2.npy has no reading.*row 1"),
        (LOG | {"shot": pd.array([10, 1, None])}, "no row for 2026-03-01_s2"),
        (LOG | {"Jz": np.ma.masked_equal([1, 2, 3], 2)}, "s1_cam2.npy has no reading"),
        ({"Jz": np.ones((3, 2))}, "row 0.*not a finite number"),
        (pd.DataFrame(Y).sort_values(0), "index that is out of order"),
        (LOG | {"shot": [1, 1, 2]}, "several rows"),
        ({"Jz (mV)": [1, 2, 3]}, "must be in atoms"),
        ({"phase": [1, 2, 3]}, "no column for Jz"),
        (pd.DataFrame(Y, columns=["Jz", "Jz"]), "several columns"),
        (Y, "array can serve as y"),
    ],
)
def test_tables_in_memory_are_checked_as_files_are(shots, log, message):
    with pytest.raises(ValueError, match=message):
        read_reference(log, shots=shots)


def test_lyses_dataframe_joins_by_filepath_without_globals_or_predictions(shots):
    log = pd.DataFrame(
        {
            ("awg", "file"): list("abcd"),
            ("cavity", "Jz"): [3, 9, 1, 2],
            ("filepath", ""): [
                f"Z:\\run\\2026-03-01_s{n}_cam2.npy" for n in (10, 7, 1, 2)
            ],
            ("offset", ""): 0.05,
            ("ramp", ""): [np.arange(3)] * 4,
            ("routine", "Jz"): 0,
            ("routine", "skcal_version"): "1",
            ("run number", ""): [0, 1, 2, 3],
            ("run time", ""): pd.date_range("2026-03-01", periods=4, tz="UTC"),
        }
    ).set_index(["run number", "run time"], drop=False)
    for jz in None, "Jz", "cavity/Jz", ("cavity", "Jz"):
        assert read_reference(log, shots=shots, jz=jz).tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match="no row for"):
        read_reference(log[1:2], shots=shots[:1])


def test_series_in_a_mapping_are_joined_by_their_index(shots):
    table = pd.DataFrame(LOG)
    expected = read_reference(table, shots=shots)
    backwards = table[::-1].set_index("shot")
    for columns in dict(backwards), dict(table) | {"Jz": table["Jz"][::-1]}:
        assert read_reference(columns, shots=shots).tolist() == expected.tolist()
