import csv
from pathlib import Path

import numpy as np
import tifffile


def save_run(folder, X, y=None):
    """Write one TIFF a shot, and the reference in reverse order as ``folder.csv``."""
    Path(folder).mkdir()
    for shot, frames in enumerate(X):
        tifffile.imwrite(f"{folder}/shot_{shot}.tif", frames, photometric="minisblack")
    if y is not None:
        rows = [f"shot_{shot}.tif,{jz},{shift}" for shot, (jz, shift) in enumerate(y)]
        text = "\n".join(["file,Jz,frequency_shift", *reversed(rows)])
        Path(f"{folder}.csv").write_text(text)


def read_results(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        names, *rows = csv.reader(file)
    return {
        name: list(column) if name == "file" else np.array(column, dtype=float)
        for name, column in zip(names, zip(*rows, strict=True), strict=True)
    }


def printed_delta_theta(out, method="learned map"):
    [line] = [line for line in out.splitlines() if line.startswith(method)]
    return 1e-3 * float(line.removeprefix(method).split()[0])


def assert_one_line_error(result, text):
    assert result.status not in (0, None)
    [line] = result.err.splitlines()
    assert line.startswith("Error: ")
    assert text in line
