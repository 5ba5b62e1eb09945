"""Do without the second frame, when stray light dominates the noise.

python examples/predicted_background.py
"""

from sklearn.pipeline import make_pipeline

from skcal import BackgroundPredictor, NeighborPenalizedAngleRegressor, SuperpixelBinner
from skcal.datasets import make_shots
from skcal.metrics import evaluate

# The camera sees three times as far as the clouds reach, under bright, drifting light.
run = make_shots(
    900,
    frame_shape=(72, 96),
    field_of_view=3,
    stray_light=360,
    stray_drift=0.02,
    random_state=0,
)
pairs, y, new_pairs, new_y = run.X[:400], run.y[:400], run.X[400:], run.y[400:]


def calibration(*first):
    binner = SuperpixelBinner(2, roi=(24, 48, 32, 64))
    regressor = NeighborPenalizedAngleRegressor(atom_number=390_000)
    return make_pipeline(*first, binner, regressor).fit(pairs, y)


print("Simulated shots.")
subtracting = calibration()
print("second frame:", evaluate(subtracting, new_pairs, new_y, contrast=run.contrast))

# Training still takes pairs. From then on, the signal frame is enough.
predicting = calibration(BackgroundPredictor(run.atom_mask))
frames = new_pairs[:, 0]
print("predicted:   ", evaluate(predicting, frames, new_y, contrast=run.contrast))
print(f"Cross-validation chose rank {predicting[0].rank_}.")
