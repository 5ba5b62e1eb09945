"""The estimator for two ensembles, which take each other as their reference."""

from dataclasses import replace
from typing import Any

import numpy as np

from skcal._calibration.base import Fitted
from skcal._calibration.cost import Problem
from skcal._calibration.counts import Superpixels
from skcal._calibration.ellipse_fit import read_atom_numbers
from skcal._calibration.ellipse_map import across_ellipse, with_ellipse
from skcal._calibration.failed_shots import Screening
from skcal._calibration.population import read_labels
from skcal._calibration.tuned import Alpha, Learned, SelfTuningRegressor
from skcal._docs import fill_doc
from skcal._findings import Message, Option
from skcal._frames.clouds import Clouds
from skcal._statistics import Floats
from skcal._validation import check_number

PAIRINGS = ((0, 1), (2, 3)), ((0, 2), (1, 3)), ((0, 3), (1, 2))
# The map and the ellipse are fitted in turn, until a turn moves the shots by less than
# this share of their noise, or so often.
_SETTLED, _MOST_TURNS = 0.5, 8
_NEAR_THE_ENDS = 0.1, 0.9  # Quantiles that span a fringe, but no failed shots.


@fill_doc
class NeighborPenalizedEllipseRegressor(SelfTuningRegressor):
    """Learn one weight for each superpixel from the ellipse of two ensembles.

    In a gradiometer or a clock comparison, the two ensembles' shares of ↑ trace an
    ellipse as their common phase wanders. Errors of the camera throw shots off that
    ellipse, so it serves as the reference, and ``fit`` ignores ``y``. With d_i the
    distance of shot i from the ellipse, and σ_i the noise that is expected there, this
    minimises over the map β and the ellipse::

        Σ_i w_i (N_i d_i / σ_i)²  +  λ Σ_<a,b> (β_a − β_b)²

    Each ensemble's mean atom number is held fixed. ``predict`` gives the shares that
    :func:`skcal.metrics.fit_ellipse` takes.

    **A true phase that varies with the clouds' position is cancelled along with the
    camera's noise.** A gravity gradient gives such a phase. Its mean is kept.

    Parameters
    ----------
    {alpha}
    clouds : "auto", 4 or array of shape (rows, cols), default="auto"
        ``"auto"`` finds the four clouds in the mean frame. They are numbered from the
        left, from the top, or row by row. Four detectors are a cloud each. An array
        labels each superpixel from 0 to 3, or −1 to ignore it.
    ensembles : two pairs of int, default=((0, 1), (2, 3))
        The clouds of each ensemble, as (↓, ↑). To swap ↓ and ↑ in one of them turns
        the phase Δ into π − Δ, which no shot can reveal.
    atom_number : float or (float, float), default=None
        The mean atom number of each ensemble in the training shots, or one number for
        both. Without it the model counts in camera counts, and has no projection-noise
        limit.
    gain_ratio : float, default=1
        The counts that an atom gives in ↑ over those in the ensemble's other cloud.
        With ``readout="up_total"`` no ellipse shows it, and a wrong one scales the
        contrasts, though not the phase. Otherwise it is fitted.
    {reject_outliers}
    readout : {"down_up", "up_total"}, default="down_up"
        With ``"up_total"``, the cloud that would hold an ensemble's ↓ holds all its
        atoms. Populations are still (↓, ↑).
    {grid_shape}

    Attributes
    ----------
    ellipse_ : skcal.metrics.EllipseFit
        The ellipse of the training shots. Its errors allow for the map having been
        fitted to them.
    {map_attributes}
    {tuning_attributes}

    Examples
    --------
    >>> from skcal.datasets import make_shots
    >>> run = make_shots(200, differential_phase=0.8, random_state=0)
    >>> model = NeighborPenalizedEllipseRegressor().fit(run.X)
    >>> round(model.ellipse_.phase, 2), model.predict(run.X).shape
    (0.8, (200, 2))
    """

    _takes = "ellipse"

    def __init__(
        self,
        alpha: Alpha = "auto",
        *,
        clouds: Any = "auto",
        ensembles: Any = PAIRINGS[0],
        atom_number: Any = None,
        gain_ratio: float = 1.0,
        reject_outliers: bool = True,
        readout: str = "down_up",
        grid_shape: tuple[int, int] | None = None,
    ) -> None:
        self.alpha = alpha
        self.clouds = clouds
        self.ensembles = ensembles
        self.atom_number = atom_number
        self.gain_ratio = gain_ratio
        self.reject_outliers = reject_outliers
        self.readout = readout
        self.grid_shape = grid_shape

    def _total_atoms(self) -> float | None:
        return float(np.nansum(read_atom_numbers(self.atom_number))) or None

    def _find_clouds(self, frames: Superpixels, y: Any) -> Clouds:
        detectors = frames.mean_map.size == 4 and np.isscalar(self.clouds)
        named = np.arange(4) if detectors else self.clouds
        labels = read_labels(named, frames.mean_map, np.empty(4))
        pairs = np.array(self.ensembles, dtype=object)
        if labels.max() != 3 or pairs.shape != (2, 2) or {*pairs.flat} != {*range(4)}:
            raise ValueError(
                Message(
                    "Two ensembles need four clouds, numbered 0 to 3, in two pairs "
                    f"(↓, ↑). But there are {labels.max() + 1} clouds, and the pairs "
                    f"are {self.ensembles!r}. Set ",
                    *(Option("clouds"), " or ", Option("ensembles"), "."),
                )
            )
        clouds = Clouds(labels, self.readout, frames.panels, pairs.astype(np.intp))
        _check_pairing(clouds, frames.counts[frames.weights > 0])
        return clouds

    def _fix_scale(self, given: Problem) -> Problem:
        """Start from plain counting, scaled to each ensemble's atom number."""
        clouds = given.clouds
        ratio = check_number(self.gain_ratio, "gain_ratio", above=0)
        plain = np.array([1, 1 / ratio]) @ clouds.members[clouds.ensembles]
        counted = plain @ (given.mean_counts() * clouds.in_total)
        gains = np.nan_to_num(read_atom_numbers(self.atom_number) / counted, nan=1)
        return replace(given, old_map=gains @ plain).with_scale_held(gains @ counted)

    def _learn_map(self, given: Problem) -> Fitted:
        learned, faults = super()._learn_map(given)
        return with_ellipse(learned, given.counts, given.weights), faults

    def _solve(self, shots: Problem, alphas: Floats) -> Learned:
        # An ensemble's ↓ and ↑ swing equally far, which gives a first guess of gains.
        clouds, (parts, means) = shots.clouds, shots.held_sums()
        swings = np.quantile(clouds.totals(shots.counts), _NEAR_THE_ENDS, axis=0)
        gamma = clouds.paint(1 / np.ptp(swings, axis=0).clip(np.finfo(float).eps))
        gamma *= np.dot(means, np.asarray(shots.old_map)) / (means @ gamma) @ parts
        for _ in range(_MOST_TURNS):
            _check_readout(clouds, clouds.populations(shots.counts * gamma))
            before = gamma
            linear, empty, doubtful = across_ellipse(shots, before)
            tuned = self._tune(linear, alphas, Screening(empty, doubtful, doubtful))
            gamma = tuned.choice.solution.gamma
            moved = tuned.choice.problem.design() @ (gamma - before)
            if np.std(moved) < _SETTLED * np.std(tuned.choice.residuals):
                break

        def linearise(given: Problem) -> Problem:
            return linear if given is shots else across_ellipse(given, before)[0]

        return Learned(tuned, [], {"found_clouds": np.isscalar(self.clouds)}, linearise)


def _check_pairing(clouds: Clouds, counts: Floats) -> None:
    """Refuse pairs that are no ensembles. What leaves an ensemble's ↓ enters its ↑."""
    # Ranks are blind to the clouds' gains, and hardly move for failed shots.
    ranks = clouds.totals(counts).argsort(axis=0).argsort(axis=0)
    given, *others = (
        np.var(ranks[:, pairs].sum(axis=2), axis=0).sum()
        for pairs in (clouds.ensembles, *PAIRINGS)
    )
    # Near 0 and π a wrong pairing can look up to twice as steady as the right one.
    if clouds.readout == "down_up" and given > 3 * min(others):
        raise ValueError(
            Message(
                "The clouds are paired wrongly: as one cloud of an ensemble empties, "
                "the other must fill. That holds for ",
                Option("ensembles", PAIRINGS[int(np.argmin(others))]),
                ". Give those pairs, each in the order (↓, ↑).",
            )
        )


def _check_readout(clouds: Clouds, populations: Floats) -> None:
    """Refuse shares that swing about a value far from ½, as no fringe does."""
    shares = np.nan_to_num(clouds.up_shares(populations))
    middle = np.quantile(shares, _NEAR_THE_ENDS, axis=0).mean(axis=0)
    if abs(middle - 0.5).max() > 1 / 3:
        raise ValueError(
            Message(
                f"The shares of ↑ swing about {middle[0]:.2f} and {middle[1]:.2f}, but "
                "a fringe swings about ½. Give ",
                Option("readout", "up_total"),
                " if, and only if, the first cloud of each ensemble holds all its "
                "atoms, and then ",
                Option("gain_ratio"),
                " if ↑ is read with another gain.",
            )
        )
