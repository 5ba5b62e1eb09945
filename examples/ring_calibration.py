"""Learn an uneven probe from real frames of a ring-shaped cloud.

python examples/ring_calibration.py PATH

The frames are by Swarnav Banik (github.com/sbanik1/Probe-Reconstruction, MIT licence);
docs/figures.md says how to pack them. They come with no independent Jz. So the
reference is the left-right imbalance of the optical density, and the model must
recover it from the missing light, which the probe's profile weights unevenly.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from sklearn.pipeline import Pipeline

from skcal import NeighborPenalizedDifferenceRegressor, SuperpixelBinner
from skcal.exceptions import DividingLineWarning, FailedShotWarning

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("path", type=Path, help="series.npz, or the folder that holds it")
path = parser.parse_args().path
series = np.load(path / "series.npz" if path.is_dir() else path)

atoms, probe = (
    series[name] - series["dark"].astype(float) for name in ("atoms", "probe")
)
empty = np.hypot(*np.ogrid[-136:144, -138:142]) > 125
probe *= (atoms[:, empty].sum(axis=1) / probe[:, empty].sum(axis=1))[:, None, None]
density, missing_light = -np.log(atoms / probe), probe - atoms


def imbalance(images):
    return (images[..., 140:].sum(axis=(1, 2)) - images[..., :140].sum(axis=(1, 2))) / 2


reference = imbalance(density)

# Plain counting has one gain, fitted to the other shots' total optical density.
light, total = missing_light.sum(axis=(1, 2)), density.sum(axis=(1, 2))
gain = (light @ total - light * total) / (light @ light - light**2)
plain = np.std(gain * imbalance(missing_light) - reference, ddof=1)

model = Pipeline(
    [
        ("bin", SuperpixelBinner(block_size=20)),
        ("reg", NeighborPenalizedDifferenceRegressor(fit_intercept=False)),
    ]
)
# Both warnings are right: one ring is split in two, and some shots are nearly empty.
for expected in DividingLineWarning, FailedShotWarning:
    warnings.simplefilter("ignore", expected)
held_out = cross_val_predict(model, missing_light, reference, cv=LeaveOneOut())
learned = np.std(held_out - reference, ddof=1)

print(f"Real frames, {len(reference)} shots. Spread of the leave-one-out residuals:")
print(f"plain counting: {plain:.0f}")
print(f"learned map: {learned:.0f}")
print(f"ratio: {learned / plain:.3f}")
