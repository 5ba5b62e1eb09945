"""The estimator for any number of clouds."""

from numbers import Integral
from typing import Any

import numpy as np

from skcal._calibration.cost import Problem, merge_repeats
from skcal._calibration.counts import Superpixels
from skcal._calibration.failed_shots import screen_shares
from skcal._calibration.reference import Reference, SharesReference
from skcal._calibration.tuned import Alpha, Learned, SelfTuningRegressor
from skcal._checks.reference import check_scatter, check_shares
from skcal._docs import fill_doc
from skcal._findings import Message, Option, announce
from skcal._frames.clouds import IGNORED, Clouds, plain_populations
from skcal._frames.find_clouds import label_clouds
from skcal._statistics import Floats
from skcal._validation import check_number, check_size


@fill_doc
class NeighborPenalizedPopulationRegressor(SelfTuningRegressor):
    """Learn one weight for each superpixel, to count the atoms in K clouds.

    Cloud k of shot i holds n_ik atoms, and should hold the share p_ik of their sum N_i.
    Minimises, with the mean atom number held fixed::

        ¼ Σ_ik w_i (n_ik − p_ik N_i)² / p_ik  +  λ Σ_<a,b> (β_a − β_b)²

    ``y`` holds the shares p, which sum to 1: a row for each shot, or one for all.
    Without it the shots must all be prepared alike, and p is what plain counting
    gives. The noise of the camera then goes, but the mean shares keep its bias.

    Parameters
    ----------
    {alpha}
    clouds : "auto", int or array of shape (rows, cols), default="auto"
        ``"auto"`` finds the clouds in the mean frame, and a number takes that many of
        the most prominent. They are numbered from the left, from the top, or row by
        row. An array labels each superpixel from 0 to K − 1, or −1 to ignore it.
    atom_number : float, default=None
        The mean atom number of the training shots. Without it the model counts in
        camera counts, and no multinomial limit follows from it.
    {reject_outliers}
    {readout}
    {grid_shape}

    Attributes
    ----------
    n_clouds_ : int
        K.
    {map_attributes}
    {tuning_attributes}

    Examples
    --------
    >>> from skcal.datasets import make_shots
    >>> run = make_shots(200, shares=[0.2, 0.5, 0.3], random_state=0)
    >>> model = NeighborPenalizedPopulationRegressor().fit(run.X, run.y)
    >>> model.predict(run.X).mean(axis=0).round(2)
    array([0.2, 0.5, 0.3])
    """

    _takes = "shares"

    def __init__(
        self,
        alpha: Alpha = "auto",
        *,
        clouds: Any = "auto",
        atom_number: float | None = None,
        reject_outliers: bool = True,
        readout: str = "down_up",
        grid_shape: tuple[int, int] | None = None,
    ) -> None:
        self.alpha = alpha
        self.clouds = clouds
        self.atom_number = atom_number
        self.reject_outliers = reject_outliers
        self.readout = readout
        self.grid_shape = grid_shape

    def _find_clouds(self, frames: Superpixels, y: Any) -> Clouds:
        labels = read_labels(self.clouds, frames.mean_map, y)
        clouds = Clouds(labels, self.readout, frames.panels)
        check_size(len(frames.counts) * (clouds.count - 1), labels.size)
        if clouds.count > 2 and self.readout == "up_total":
            remedy = f" needs two clouds, but there are {clouds.count}. Set "
            readout = Option("readout", "up_total")
            raise ValueError(Message(readout, remedy, Option("clouds", 2), "."))
        return clouds

    def _training_reference(
        self, y: Any, frames: Superpixels, clouds: Clouds
    ) -> Reference:
        if y is not None:
            return SharesReference.read(y, len(frames.counts), clouds.count)
        return SharesReference.steady(len(frames.counts), _plain_counts(frames, clouds))

    def _solve(self, shots: Problem, alphas: Floats) -> Learned:
        tuned = self._tune(shots, alphas, screen_shares(shots))
        mapped = shots.clouds.populations(shots.counts * tuned.choice.solution.gamma)
        plain = plain_populations(shots.counts, shots.clouds, mapped)
        # Only plain counting gives a negative share, and that needs no check.
        told = shots.shares.min() >= 0
        fault = (
            check_shares(plain, mapped, shots.shares, ~tuned.failed) if told else None
        )
        fault = fault or check_scatter(tuned.choice, self.atom_number)
        return Learned(tuned, [fault], {"found_clouds": np.isscalar(self.clouds)})


def _plain_counts(frames: Superpixels, clouds: Clouds) -> Floats:
    """Return the mean counts of each cloud, which no failed shot may move."""
    equal = np.full((len(frames.counts), clouds.count), 1 / clouds.count)
    given = Problem.of_shares(frames.counts, clouds, equal, frames.weights)
    shots = merge_repeats(given)[0]
    good = shots.select(~screen_shares(shots).suspect)
    totals = clouds.populations(good.mean_counts())
    if totals.sum() <= 0:
        raise ValueError(
            "The clouds hold no counts. Check that the background is subtracted only "
            "once."
        )
    return totals


def read_labels(clouds: Any, mean_map: Floats, y: Any) -> Any:
    """Return each superpixel's cloud, for the ``clouds`` parameter."""
    if mean_map.size < 2:
        raise ValueError("X has 1 feature(s), but each cloud needs a superpixel.")
    if isinstance(clouds, Integral):
        number = check_number(clouds, "clouds", minimum=2, integer=True)
        labels, doubt = label_clouds(mean_map, int(number))
        announce([doubt])
        return labels
    if isinstance(clouds, str) and clouds == "auto":
        shape = np.shape(np.asarray(y))
        labels, doubt = label_clouds(mean_map, expected=shape[-1] if shape else None)
        if labels.max() > 0:
            announce([doubt])
            return labels
        raise ValueError(
            Message(
                "The mean frame shows only one cloud. Use a smaller ",
                Option("block_size"),
                ", or give ",
                Option("clouds"),
                " as a number or as labels.",
            )
        )
    labels, shapes = np.asarray(clouds), [mean_map.shape, (mean_map.size,)]
    if labels.dtype.kind not in "iuf" or labels.shape not in shapes:
        raise ValueError(
            "clouds must be 'auto', a whole number, or a label for each superpixel of "
            f"the grid {mean_map.shape}; got "
            f"{labels.shape if labels.ndim else clouds!r}."
        )
    present = set(np.unique(labels).tolist()) - {IGNORED}
    if len(present) < 2 or present != set(range(len(present))):
        raise ValueError(
            "clouds must label at least two clouds 0, 1, 2 and so on, with -1 for "
            f"ignored superpixels; got {np.unique(labels)[:8]}."
        )
    return labels.reshape(mean_map.shape).astype(np.intp)
