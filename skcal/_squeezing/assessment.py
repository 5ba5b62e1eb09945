"""One result for the plots, the report and the command, of two clouds or many."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from skcal._calibration.interface import predicts_shares
from skcal._findings import Message, Option
from skcal._squeezing.evaluate import assess_angle
from skcal._squeezing.evaluation import Evaluation
from skcal._squeezing.held_out import Predictions
from skcal._squeezing.populations import Contrast, PopulationNoise, assess_shares
from skcal._squeezing.slope import Slope, find_slope
from skcal._squeezing.stated import Stated
from skcal._statistics import Estimate, Floats


@dataclass(frozen=True)
class Assessment:
    """The figures of merit of some held-out shots, and what lies behind them."""

    predictions: Predictions  # In atoms, if a stated N allows it.
    # What was measured, by name: "Δθ" in radians, or each share and contrast.
    noises: dict[str, PopulationNoise]
    atom_number: Estimate  # The true mean N. NaN in camera counts.
    angle: Evaluation | None = None  # These two are None for shares.
    slope: Slope | None = None

    @property
    def figures(self) -> Evaluation | dict[str, PopulationNoise]:
        """What ``evaluate`` or ``population_noise`` returns."""
        return self.angle or self.noises

    def errors(self, shots: Predictions | None = None) -> Floats:
        """Return the angles as ``(shots, 1)``, or the errors of the K shares.

        They are those of the assessed shots, or of others on the same slope.
        """
        residuals = (shots or self.predictions).residuals
        return self.slope.angles(residuals)[:, None] if self.slope else residuals.misses


def assess(
    predictions: Predictions,
    stated: Stated,
    contrasts: Mapping[str, Contrast] | None = None,
    *,
    as_angle: bool = False,
) -> Assessment:
    """Return the figures that suit the model, or else the angle's; run the guards."""
    predictions = predictions.in_atoms(stated.atom_number)
    if not as_angle and _of_shares(predictions, stated):
        return Assessment(predictions, *assess_shares(predictions, stated, contrasts))
    if contrasts:
        raise ValueError(
            Message(
                "Leave out ",
                Option("contrasts"),
                " here, where the figure is an angle: contrasts combine the shares of "
                "a population model.",
            )
        )
    angle, slope = assess_angle(predictions, stated)
    noise = PopulationNoise(
        angle.mean_angle,
        angle.delta_theta,
        angle.interval,
        angle.qpn,
        angle.squeezing_db,
        angle.squeezing_interval,
        angle.n_shots,
    )
    number = Estimate(angle.unbiased_atom_number, angle.atom_number_error)
    return Assessment(predictions, {"Δθ": noise}, number, angle, slope)


def resolution(predictions: Predictions, stated: Stated) -> float:
    """Return Δθ, or the shares' noise as an angle, with no guards. NaN if any N ≤ 0."""
    residuals = predictions.residuals
    if residuals.without_atoms.any():
        return np.nan
    if _of_shares(predictions, stated):
        return residuals.resolution(1.0)
    return residuals.spread() / find_slope(predictions, stated).value


def _of_shares(predictions: Predictions, stated: Stated) -> bool:
    """A population model gives shares, unless it has two clouds and a slope."""
    measured = predictions.measured
    sloped = stated.contrast is not None or predictions.scan is not None
    return predicts_shares(measured.regressor) and (
        measured.clouds.count > 2 or not sloped
    )
