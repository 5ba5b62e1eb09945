"""``skcal demo``."""

import click
from sklearn.pipeline import Pipeline

from skcal._calibration.angle import NeighborPenalizedAngleRegressor
from skcal._frames.superpixels import SuperpixelBinner
from skcal.cli._destinations import Outputs
from skcal.cli._fit import paper_search
from skcal.cli._flags import Options
from skcal.cli._journal import Journal
from skcal.cli._publish import publish
from skcal.datasets import make_shots


def run(options: Options, journal: Journal) -> None:
    """Simulate a run, and calibrate on it as the paper does."""
    folder, seed = options["output"], options["seed"]
    folder.mkdir(parents=True, exist_ok=True)
    outputs = Outputs(
        options, model=folder / "model.joblib", report=folder / "report.html"
    )
    click.echo("Simulating 500 shots of 96x128 pixels; all figures are simulated.")
    shots = make_shots(500, frame_shape=(96, 128), random_state=seed)
    search = paper_search(shots.y, contrast=shots.contrast)
    model = Pipeline([("bin", SuperpixelBinner(8)), ("reg", search)])
    with journal.listen():
        model.fit(shots.X, shots.y)
    model.skcal_options_ = {"contrast": shots.contrast}
    best = ", ".join(f"{name} = {x:g}" for name, x in search.best_params_.items())
    click.echo(f"The search chose {best}.")
    publish(
        model,
        shots.X,
        shots.y,
        options,
        outputs,
        journal,
        contrast=shots.contrast,
        cv=5,
        title="Calibration of a simulated run",
        settings={"Command": f"skcal demo --seed {seed}", "Frames": "simulated"},
        name="paper's cost",
        more_methods={"least angle variance": NeighborPenalizedAngleRegressor()},
    )
    click.echo(
        f"The truth is N = {shots.atom_number.mean():,.0f}, with a noise floor of "
        f'{1e3 * shots.floor:.3f} mrad. "skcal fit" uses least angle variance.'
    )
