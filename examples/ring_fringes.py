"""Remove real probe fringes by predicting each shot's probe from the other shots.

python examples/ring_fringes.py PATH

The frames are by Swarnav Banik (github.com/sbanik1/Probe-Reconstruction, MIT licence);
docs/figures.md says how to pack them.
"""

import argparse
from pathlib import Path

import numpy as np
from sklearn.model_selection import LeaveOneOut

from skcal import BackgroundPredictor, OpticalDensity

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("path", type=Path, help="series.npz, or the folder that holds it")
path = parser.parse_args().path
series = np.load(path / "series.npz" if path.is_dir() else path)
X = np.stack([series["atoms"], series["probe"], series["dark"]], axis=1)

radius = np.hypot(*np.ogrid[-136:144, -138:142])
mask, centre = radius <= 125, radius < 45  # The ring's centre holds no atoms.

own = OpticalDensity(atom_mask=mask).fit_transform(X)
predicted, least_squares = np.empty((2, *own.shape))
atoms, probes = X[:, 0] - X[:, 2].astype(float), X[:, 1] - X[:, 2].astype(float)
for others, [shot] in LeaveOneOut().split(X):
    density = OpticalDensity(probe=BackgroundPredictor(mask)).fit(X[others])
    predicted[shot] = density.transform(X[shot, 0])[0]
    # The usual method: the mix of all other probes that fits best beyond the mask.
    basis = probes[others][:, ~mask]
    mix = np.linalg.solve(basis @ basis.T, basis @ atoms[shot, ~mask])
    least_squares[shot] = np.log(np.tensordot(mix, probes[others], 1) / atoms[shot])


def noise(maps):
    return maps[:, centre].var(axis=1).mean()


print(f"Real frames, {len(X)} shots, each held out in turn.")
print("Variance in the empty centre, over that with the shot's own probe frame:")
print(f"least squares: {noise(least_squares) / noise(own):.3f}")
print(f"BackgroundPredictor: {noise(predicted) / noise(own):.3f}")
excess = (predicted - own)[:, mask].sum(axis=1)
print(
    f"The ring's total optical density, {own[:, mask].sum(axis=1).mean():.0f}, changes "
    f"by {excess.mean():.0f} ± {excess.std(ddof=1) / np.sqrt(len(X)):.0f}."
)
