"""A later run beside the calibration."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skcal._calibration.failed_shots import empty_shots
from skcal._calibration.interface import MeasuredShots, contrast_of, measure
from skcal._checks.later_run import check_later_run
from skcal._checks.scene import check_repeats
from skcal._findings import Finding, aligned, announce
from skcal._frames.shapes import cloud_moments, is_picture
from skcal._statistics import Floats

# A cloud with less of the counts than this, over an equal part, has no sure position.
_FAINTEST_CLOUD = 0.02


@dataclass(frozen=True, eq=False)
class RunSummary:
    """The mean shot of a run. Two clouds come as (↓, ↑).

    Attributes
    ----------
    n_shots : int
        The number of shots, without the empty ones.
    atom_number : float
        N as the map counts it.
    shares : ndarray of shape (clouds,)
        Each cloud's share of N.
    angle : float
        Jz / (C N / 2) in radians. NaN without a contrast, or with more than two clouds.
    positions, widths : ndarray of shape (clouds, 2)
        Each cloud's centroid and standard deviation, down and across, in superpixels.
        NaN for a cloud that is nearly empty, and for a trace.
    """

    n_shots: int
    atom_number: float
    shares: Floats
    angle: float
    positions: Floats
    widths: Floats


@dataclass(frozen=True, eq=False)
class RunComparison:
    """The result of :func:`compare_run`. It prints as a table.

    Attributes
    ----------
    calibration, run : RunSummary
        Each has ``n_shots``, ``atom_number``, ``shares``, ``angle`` in radians, and the
        clouds' ``positions`` and ``widths`` as ``(clouds, 2)``: down and across, in
        superpixels. What is not known is NaN.
    in_atoms : bool
        Whether N is in atoms, and not in camera counts.
    findings : tuple of Finding
        What makes the map unfit for this run. Empty if nothing does.
    """

    calibration: RunSummary
    run: RunSummary
    in_atoms: bool
    findings: tuple[Finding, ...]

    def rows(self) -> list[tuple[str, str, str]]:
        """Return the table as text: a name, the calibration's value and the run's."""
        both, count = (self.calibration, self.run), len(self.run.shares)
        names = "↓↑" if count == 2 else [f"cloud {k}" for k in range(count)]
        unit = "atoms" if self.in_atoms else "counts"
        table: list[tuple[str, str, list[Any]]] = [
            ("Shots", "d", [one.n_shots for one in both]),
            (f"N ({unit})", ",.0f", [float(f"{one.atom_number:.3g}") for one in both]),
        ]
        columns = [("Position", "positions", ".2f"), ("Width", "widths", ".2f")]
        if np.isfinite(self.calibration.angle):
            table += [("Mean angle (mrad)", "z.1f", [1e3 * one.angle for one in both])]
        else:
            columns.insert(0, ("Share", "shares", "z.4f"))
        table += [
            (f"{what} of {name}", form, [getattr(one, field)[k] for one in both])
            for what, field, form in columns
            if field == "shares" or np.isfinite(self.calibration.positions).any()
            for k, name in enumerate(names)
        ]
        return [(name, _text(a, form), _text(b, form)) for name, form, (a, b) in table]

    def __str__(self) -> str:
        lines = aligned([("", "Calibration", "This run"), *self.rows()])
        legend = ["Positions and widths: down, across, in superpixels."]
        return "\n".join(lines + legend * lines[-1].startswith("Width"))


def _text(values: Any, form: str) -> str:
    numbers = ", ".join(format(value, form) for value in np.atleast_1d(values))
    return numbers if np.isfinite(values).all() else "-"


def compare_run(model: Any, X: Any, *, contrast: float | None = None) -> RunComparison:
    """Compare a later run with the calibration, and warn if the map is unfit for it.

    It warns of frames that repeat or are mirrored or rotated, and of another gain. It
    warns of clouds far from where the map was learned and of a map that has aged, which
    :func:`recalibrate` mends. Another angle, somewhat fewer atoms and clouds that moved
    a little are ordinary.

    Parameters
    ----------
    model : estimator
        A fitted regressor, Pipeline or search, or a loaded export.
    X : array-like or ShotStack
        What ``model.predict`` takes.
    contrast : float, default=None
        The Ramsey contrast, for the mean angle. A model that was fitted to a fringe has
        its own. Without either, the table gives the clouds' shares.

    Returns
    -------
    RunComparison

    Examples
    --------
    >>> from skcal import NeighborPenalizedAngleRegressor
    >>> from skcal.datasets import make_shots
    >>> run = make_shots(200, random_state=0)
    >>> model = NeighborPenalizedAngleRegressor().fit(run.X, run.y)
    >>> later = make_shots(100, atom_number=240_000, angle=0.025, random_state=1)
    >>> comparison = compare_run(model, later.X, contrast=0.92)
    >>> round(comparison.run.angle, 3), comparison.findings
    (0.025, ())
    """
    comparison = compare_measured(measure(model, X), contrast)
    announce(comparison.findings)
    return comparison


def compare_measured(
    measured: MeasuredShots, contrast: float | None = None
) -> RunComparison:
    """As `compare_run`, for shots already measured. The caller announces findings."""
    learned = measured.calibration
    if contrast is not None or learned.has_fringe:
        contrast = contrast_of(measured.regressor, contrast)
    lit = measured.counts[~empty_shots(measured.counts, learned)]
    repeats = check_repeats(measured.counts, learned.clouds, learned.count_spread)
    return RunComparison(
        _summarize(measured, learned.mean_counts, learned.n_shots, contrast),
        _summarize(measured, lit.sum(axis=0) / max(len(lit), 1), len(lit), contrast),
        learned.in_atoms,
        tuple(filter(None, [repeats, *check_later_run(measured)])),
    )


def _summarize(
    measured: MeasuredShots, mean: Floats, n_shots: int, contrast: float | None
) -> RunSummary:
    clouds = measured.clouds
    populations = measured.of_counts(mean[None]).populations[0]
    total = float(populations.sum()) if n_shots else np.nan
    shares = populations / (total or np.nan)
    angle = (
        float(np.diff(shares)[0] / contrast)
        if contrast and len(shares) == 2
        else np.nan
    )
    totals, *shape = cloud_moments(mean, clouds)
    seen = (totals > _FAINTEST_CLOUD * totals.mean()) & is_picture(mean, clouds)
    positions, widths = np.where(seen[:, None], shape, np.nan)
    return RunSummary(n_shots, total, shares, angle, positions, widths)
