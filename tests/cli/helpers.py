import csv
import html
import re
from pathlib import Path

import numpy as np
import tifffile

SHOTS = 80
FIT = "fit run --frame 0 --background 1 -o m.joblib --folds 2"
CAVITY = f"{FIT} --reference run.csv --contrast 0.92"
PAIRS = "--frame 0 --background 1 --contrast 0.92 -o out.csv"


def save_shot(path, frames):
    Path(path).unlink(missing_ok=True)
    tifffile.imwrite(path, frames, photometric="minisblack")


def save_run(folder, X, y=None):
    """Write one TIFF a shot, and the reference in reverse order as ``folder.csv``."""
    Path(folder).mkdir()
    for shot, frames in enumerate(X):
        save_shot(f"{folder}/shot_{shot}.tif", frames)
    if y is not None:
        save_log(f"{folder}.csv", y)


def save_log(path, y, header="Jz,frequency_shift"):
    rows = [
        ",".join([f"shot_{shot}.tif", *map(str, np.atleast_1d(values))])
        for shot, values in enumerate(y)
    ]
    Path(path).write_text("\n".join([f"file,{header}", *reversed(rows)]))


def read_page(path="m.html"):
    return html.unescape(Path(path).read_text("utf-8"))


def read_results(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        names, *rows = csv.reader(file)
    return {
        name: np.array(column, dtype=float) if name[:4] != "file" else list(column)
        for name, column in zip(names, zip(*rows, strict=True), strict=True)
    }


def printed_row(out, method="learned map"):
    """Return the numbers in a method's row: Δθ and its interval, then the squeezing."""
    [line] = [line for line in out.splitlines() if line.startswith(method)]
    numbers = re.findall(r"-?\d[\d,.]*", line.removeprefix(method))
    return [float(number.replace(",", "")) for number in numbers]


def printed_delta_theta(out, method="learned map"):
    return 1e-3 * printed_row(out, method)[0]


def assert_one_line_error(result, text):
    assert result.status not in (0, None), result.out
    [line] = result.err.splitlines()
    assert line.startswith("Error: ")
    assert text in line, line


def suits_every_shell(line):
    """Say whether all that some shell would act on stands in double quotes."""
    return not re.search(r"[^\w ./:=+-]", re.sub(r'"[^"$`%!\\]*"', "", line))
