"""``skcal demo``."""

from pathlib import Path

import click
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from skcal._imaging.binner import SuperpixelBinner
from skcal._models.angle import NeighborPenalizedAngleRegressor
from skcal._models.difference import NeighborPenalizedDifferenceRegressor
from skcal.cli._calibration import Destinations, publish
from skcal.cli._config import config_option
from skcal.cli._destinations import force_option
from skcal.cli._journal import open_journal
from skcal.datasets import make_shots
from skcal.metrics import make_delta_theta_scorer


@click.command()
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default="skcal-demo",
    help="The folder for the model and the report.",
)
@click.option("--seed", type=click.IntRange(0), default=0, help="Seeds the simulation.")
@force_option
@config_option
def demo(output: Path, seed: int, force: bool) -> None:
    """Simulate a run, tune the paper's Pipeline and compare it with plain counting.

    \b
    Example:
      skcal demo -o first-look
    """
    output.mkdir(parents=True, exist_ok=True)
    destinations = Destinations(output / "model.joblib", output / "report.html")
    destinations.check([], force=force)
    with open_journal() as journal:
        click.echo("Simulating 500 shots of 96x128 pixels; all figures are simulated.")
        run = make_shots(500, frame_shape=(96, 128), random_state=seed)
        search = GridSearchCV(
            NeighborPenalizedDifferenceRegressor(),
            {"alpha": [2, 20, 200], "cutoff": [0, 100, 200]},
            scoring=make_delta_theta_scorer(contrast=run.contrast),
        )
        model = Pipeline([("bin", SuperpixelBinner(8)), ("reg", search)])
        with journal.listen():
            model.fit(run.X, run.y)
        model.skcal_options_ = {"contrast": run.contrast}
        best = ", ".join(f"{name} = {x}" for name, x in search.best_params_.items())
        click.echo(f"The search chose {best}.")
        publish(
            model,
            run.X,
            run.y,
            destinations,
            journal,
            contrast=run.contrast,
            cv=5,
            title="Calibration of a simulated run",
            settings={"Command": f"skcal demo --seed {seed}", "Frames": "simulated"},
            name="paper's cost",
            rivals={"least angle variance": NeighborPenalizedAngleRegressor()},
        )
        atom_number = run.atom_number.mean()
        click.echo(
            f"The truth is N = {atom_number:,.0f}, with a noise floor of "
            f"{1e3 * run.floor:.3f} mrad. 'skcal fit' uses least angle variance."
        )
