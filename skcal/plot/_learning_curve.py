"""Δθ against the number of fitted shots."""

from contextlib import suppress
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skcal._calibration.failed_shots import find_empty
from skcal._calibration.interface import can_refit, read_y
from skcal._calibration.recalibrate import refit
from skcal._calibration.summary import training_of
from skcal._findings import Finding, Findings, announce, common_to_folds
from skcal._frames.reading import as_frames
from skcal._squeezing.assessment import resolution
from skcal._squeezing.folds import Indices, split_shots
from skcal._squeezing.held_out import predict_held_out
from skcal._squeezing.stated import Stated
from skcal.exceptions import FailedShotWarning
from skcal.plot._axes import (
    BLUE,
    DELTA_THETA_LABEL,
    MRAD,
    ORANGE,
    Display,
    fill_doc,
)

_FAILED_SHOTS = Finding(
    "failed_shots_in_curve",
    FailedShotWarning,
    "Some shots look failed, and inflate the validation Δθ.",
    "Drop them first: NeighborPenalizedAngleRegressor lists them in outlier_mask_.",
)


class Fold(NamedTuple):
    """A model to copy, the shots as it takes them, and which it may learn from."""

    model: Any
    X: Any
    train: Indices
    test: Indices
    fitted: bool = False  # Whether the model is already the fit to all of ``train``.


@fill_doc
class LearningCurveDisplay(Display):
    """Training and validation Δθ against m_c, the number of shots actually fitted.

    m_c leaves out the shots below the cutoff and those rejected as failed. Training Δθ
    is taken on the m_c shots, and validation Δθ on every held-out shot. For shares, Δθ
    is their noise as an angle, which projection noise alone makes 1/√N. Make one with
    :meth:`from_estimator`.

    Parameters
    ----------
    n_fitted : array-like of shape (sizes, folds)
        m_c of each fit.
    training, validation : array-like of shape (sizes, folds)
        Δθ in radians. A size at which any fold has NaN is not drawn.

    Attributes
    ----------
    {axes}
    """

    def __init__(
        self, n_fitted: ArrayLike, *, training: ArrayLike, validation: ArrayLike
    ) -> None:
        self.n_fitted = np.asarray(n_fitted, dtype=np.float64)
        self.training = np.asarray(training, dtype=np.float64)
        self.validation = np.asarray(validation, dtype=np.float64)

    @classmethod
    @fill_doc
    def from_estimator(
        cls,
        model: Any,
        X: Any,
        y: ArrayLike | None = None,
        *,
        contrast: float | None = None,
        scan: tuple[Any, ArrayLike] | None = None,
        train_sizes: ArrayLike = (0.1, 0.2, 0.35, 0.6, 1.0),
        cv: Any = 5,
        ax: Any = None,
    ) -> Self:
        """Fit copies of a model on more and more shots, and draw their Δθ.

        Only the largest size may warn or raise. A smaller one that has too few shots
        to be fitted is left out of the curve.

        Parameters
        ----------
        model : estimator
            A regressor, Pipeline or search. It need not be fitted.
        X : array-like or ShotStack
            What ``model.fit`` takes.
        {y}
        {contrast}
        {scan}
        train_sizes : array-like, default=(0.1, 0.2, 0.35, 0.6, 1.0)
            How many shots each fit is given: floats are shares of a training fold, and
            integers are numbers of shots. They are spread evenly over the run.
        cv : int or cross-validation splitter, default=5
            The folds.
        {ax}

        Returns
        -------
        LearningCurveDisplay
        """
        if not can_refit(model):
            raise ValueError("An export cannot be fitted again, so it has no curve.")
        X = as_frames(X)
        y = read_y(model, y, len(X)).y
        folds = [Fold(model, X, *fold) for fold in split_shots(cv, len(X), [model], y)]
        return cls._of(folds, train_sizes, y, contrast, scan).plot(ax=ax)

    @classmethod
    def _of(
        cls, folds: list[Fold], train_sizes: ArrayLike, y: Any, contrast: Any, scan: Any
    ) -> Self:
        """Folds that are fitted already must be asked for the size 1.0."""
        given, found = (y, Stated(contrast), scan), Findings()
        sizes = _count_shots(train_sizes, min(len(fold.train) for fold in folds))
        points = np.full((len(sizes), len(folds), 3), np.nan)
        with found.listen():
            points[-1] = [_measure(fold, sizes[-1], *given) for fold in folds]
        announce(common_to_folds([found], without=FailedShotWarning))
        if any(isinstance(warning, FailedShotWarning) for warning in found.heard):
            announce([_FAILED_SHOTS])
        folds = [fold._replace(fitted=False) for fold in folds]
        for place, size in enumerate(sizes[:-1]):
            # That a handful of shots proves little is the curve's point, not a fault.
            with Findings().listen(), suppress(ValueError):
                points[place] = [_measure(fold, size, *given) for fold in folds]
        return cls(points[..., 0], training=points[..., 1], validation=points[..., 2])

    def _check(self) -> None:
        if not np.isfinite(self.training + self.validation).all(axis=1).any():
            raise ValueError(
                "No size has a Δθ in every fold, as happens when N ≤ 0. Drop shots "
                "without atoms from X, and check regions."
            )

    def _draw(self, ax: Any) -> None:
        whole = np.isfinite(self.training + self.validation).all(axis=1)
        x = self.n_fitted[whole].mean(axis=1)
        for label, folds, style, color in [
            ("Validation", self.validation, "o-", BLUE),
            ("Training", self.training, "s--", ORANGE),
        ]:
            mean, spread = MRAD * folds[whole].mean(axis=1), MRAD * folds[whole].std(1)
            ax.plot(x, mean, style, color=color, markersize=4, label=label)
            ax.fill_between(
                x, mean - spread, mean + spread, color=color, alpha=0.15, linewidth=0
            )
        ax.set(xlabel="Fitted shots", ylabel=DELTA_THETA_LABEL, xlim=(0, None))


def _count_shots(train_sizes: ArrayLike, most: int) -> NDArray[np.intp]:
    given = np.asarray(train_sizes)
    limit = 1 if given.dtype.kind == "f" else most
    if not (
        given.ndim == 1
        and given.size
        and given.dtype.kind in "iuf"
        and ((given > 0) & (given <= limit)).all()
    ):
        raise ValueError(
            "train_sizes must list shares above 0 and up to 1.0, or numbers of shots "
            f"up to the {most} of a training fold; got {train_sizes!r}."
        )
    return np.unique(np.rint(given * (most / limit)).clip(2).astype(np.intp))


def _measure(fold: Fold, size: int, y: Any, stated: Stated, scan: Any) -> list[float]:
    """Return m_c, training Δθ and validation Δθ, from ``size`` shots of a fold."""
    model, X, train, test, fitted = fold

    def given(shots: Indices) -> tuple[Any, Any]:
        return X[shots], None if y is None else y[shots]

    if not fitted:
        # Shots from all over the run meet the same drift at every size.
        train = train[np.arange(size) * len(train) // size]
        model = refit(model, *given(train))
    trained, tested = (
        predict_held_out(model, *given(shots), None, scan=scan)
        for shots in (train, test)
    )
    fit = training_of(trained.measured.regressor)
    used = np.abs(trained.reference.jz) >= fit.cutoff
    used &= np.logical_not(fit.outlier_mask_)
    if find_empty(tested.measured.counts @ tested.measured.clouds.in_total).any():
        announce([_FAILED_SHOTS])
    return [
        used.sum(),
        *(resolution(s, stated) for s in (trained.select(used), tested)),
    ]
