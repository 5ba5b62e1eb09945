"""Count the four clouds of a gradiometer, and measure the noise of its difference.

python examples/clouds.py
"""

from sklearn.pipeline import make_pipeline

from skcal import NeighborPenalizedPopulationRegressor, SuperpixelBinner
from skcal.datasets import make_shots
from skcal.metrics import population_noise

# Two interferometers, one above the other, each with its two ports side by side.
SHARES = [0.3, 0.3, 0.2, 0.2]


def shoot(n_shots, seed):
    camera = {"frame_shape": (48, 64), "layout": "grid"}
    return make_shots(n_shots, shares=SHARES, random_state=seed, **camera).X


def difference(shares):
    """The upper interferometer's excited fraction, less the lower one's."""
    upper, lower = shares[:, :2], shares[:, 2:]
    return upper[:, 1] / upper.sum(axis=1) - lower[:, 1] / lower.sum(axis=1)


calibration, measurement = shoot(300, 0), shoot(1000, 1)
print("Simulated shots of unsqueezed atoms, whose true difference is 0.")
for name, y, alpha in [
    ("plain counting", None, 1e15),  # So strong a penalty leaves the map flat.
    ("shots prepared alike", None, "auto"),
    ("known shares", SHARES, "auto"),
]:
    regressor = NeighborPenalizedPopulationRegressor(alpha, atom_number=390_000)
    model = make_pipeline(SuperpixelBinner(3), regressor).fit(calibration, y)
    noise = population_noise(model, measurement, contrasts={"difference": difference})
    print(f"{name}, {regressor.n_clouds_} clouds: {noise['difference']}")
