"""``skcal demo``."""

from pathlib import Path

import click
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from skcal._imaging.binner import SuperpixelBinner
from skcal._models.angle import NeighborPenalizedAngleRegressor
from skcal._models.difference import NeighborPenalizedDifferenceRegressor
from skcal.cli._files import check_outputs
from skcal.cli._output import collect_warnings, publish
from skcal.datasets import make_shots
from skcal.metrics import evaluate, make_delta_theta_scorer


@click.command()
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default="skcal-demo",
    help="The folder for the model and the report.",
)
@click.option("--seed", type=click.IntRange(0), default=0, help="Seeds the simulation.")
def demo(output: Path, seed: int) -> None:
    """Simulate a run, tune the paper's Pipeline and compare it with plain counting.

    \b
    Example:
      skcal demo -o first-look
    """
    output.mkdir(parents=True, exist_ok=True)
    model_file, report = output / "model.joblib", output / "report.html"
    check_outputs([model_file, report], [])
    with collect_warnings() as caught:
        click.echo("Simulating 500 shots of 96x128 pixels; all figures are simulated.")
        run = make_shots(500, frame_shape=(96, 128), random_state=seed)
        search = GridSearchCV(
            NeighborPenalizedDifferenceRegressor(),
            {"alpha": [2, 20, 200], "cutoff": [0, 100, 200]},
            scoring=make_delta_theta_scorer(contrast=run.contrast),
        )
        model = Pipeline([("bin", SuperpixelBinner(8)), ("reg", search)])
        model.fit(run.X, run.y)
        model.skcal_options_ = {"contrast": run.contrast}
        best = ", ".join(f"{name} = {x}" for name, x in search.best_params_.items())
        click.echo(f"The search chose {best}.")
        counts, angle = model[0].transform(run.X), NeighborPenalizedAngleRegressor()
        better = evaluate(angle, counts, run.y, contrast=run.contrast, cv=5)
        publish(
            model,
            run.X,
            run.y,
            contrast=run.contrast,
            folds=5,
            output=model_file,
            report=report,
            title="Calibration of a simulated run",
            settings={"Command": f"skcal demo --seed {seed}", "Frames": "simulated"},
            caught=caught,
            others={"least angle variance": better},
        )
        click.echo(
            f"The truth is N = {run.atom_number.mean():.0f}, with a noise floor of "
            f"{1e3 * run.floor:.3f} mrad. The paper's cost reads N low, which "
            "overstates its squeezing; 'skcal fit' uses least angle variance."
        )
