"""A lyse single-shot routine that applies a saved calibration to each new shot.

Make the model once, from the labscript files of a calibration run:

    skcal fit run/ --frame atoms --background background --reference shots \\
        --contrast 0.92 -o calibration.joblib

Put it beside this file, set the names below, and add this file to lyse's single-shot
routines. The results appear as columns of lyse's table.
"""

from pathlib import Path

import lyse

from skcal import (
    __version__,
    flag_out_of_range,
    load_model,
    predict_angle,
    predict_atom_number,
)
from skcal.io import open_shots

MODEL = Path(__file__).with_name("calibration.joblib")
FRAME, BACKGROUND = "atoms", "background"  # The frame types, or whole dataset paths.
CONTRAST = 0.92

# Loaded for each shot, so that a new calibration applies from the next one on.
model = load_model(MODEL)
shot = open_shots(lyse.path, frame=FRAME, background=BACKGROUND)
results = {
    "Jz": model.predict(shot),
    "N": predict_atom_number(model, shot),
    "angle": predict_angle(model, shot, contrast=CONTRAST),
    "out_of_range": flag_out_of_range(model, shot),
}

run = lyse.Run(lyse.path)
# This marks the results as predictions, which no fit may take for its reference.
run.save_result("skcal_version", __version__)
for name, values in results.items():
    run.save_result(name, values.item())
