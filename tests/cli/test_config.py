from pathlib import Path

import pytest

from skcal import load_model
from tests.cli.helpers import CAVITY, assert_one_line_error, read_page, read_results

LAB = """
frame = 0
background = 1
contrast = 0.92
block_size = 5

[fit]
source = "run"
reference = "run.csv"
jz = "Jz"
frequency-shift = false
roi = [0, 48, 2, 62]
exclude = [3, "5-6"]
folds = 2
output = "m.joblib"

[predict]
model = "m.joblib"
output = "out.csv"
"""


def test_the_file_stands_for_the_command_line(skcal, run):
    Path("lab.toml").write_text(LAB)
    taken, _, table = skcal("fit --config lab.toml").out.partition("\n")
    typed = "--frequency-shift none --block-size 5 --roi 0 48 2 62 --exclude 3,5-6"
    assert "--block-size 5" in taken
    assert "--block-size 5" in read_page()
    assert table == skcal(f"{CAVITY} {typed}").out
    assert skcal("predict --config lab.toml").status == 2
    assert skcal("predict m.joblib run --config lab.toml").status == 0
    assert 3 in read_results("out.csv")["shot"]


def test_the_command_line_overrides_and_displaces_it(skcal, run):
    Path("lab.toml").write_text(LAB.replace("[fit]", "[fit]\nstrict = true"))
    doubtful = "fit --config lab.toml --atom-number 2e6"
    assert skcal(doubtful).status == 1
    assert skcal(f"{doubtful} --no-strict --block-size 4").status == 0
    assert load_model("m.joblib")[0].block_shape_ == (4, 4)
    assert skcal("fit --config lab.toml --no-strict --clouds 2").status == 0
    assert load_model("m.joblib")[-1].n_clouds_ == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("contrst = 0.9", "Did you mean 'contrast'"),
        ("[predict]\nfolds = 2", "lab.toml [predict] has 'folds'"),
        ("reference = run.csv", "lab.toml is not TOML"),
        (r'reference = "data\today\run.csv"', "takes backslashes for escapes"),
        (r'reference = "C:\data\log.csv"', "takes backslashes for escapes"),
        (r'background = ["a", "b\b.tif"]', "takes backslashes for escapes"),
        ('strict = "no"', "strict in lab.toml must be true or false"),
        ("atom-number = true", "--atom-number"),
        ("block-size = 4.5", "--block-size"),
    ],
)
def test_a_mistake_in_it_is_one_line(skcal, text, message):
    Path("lab.toml").write_text(text)
    assert_one_line_error(skcal(f"{CAVITY} --config lab.toml"), message)
