"""Δθ against the number of fitted shots."""

import warnings
from contextlib import suppress
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.model_selection import cross_validate

from skcal._findings import Finding, announce
from skcal._models.interface import unwrap
from skcal._numerics.grid import Floats
from skcal._stack.frames import as_frames
from skcal._validation import check_reference
from skcal.exceptions import FailedShotWarning
from skcal.metrics._held_out import Folds, listen, pass_on, split_shots
from skcal.metrics._scorer import make_delta_theta_scorer
from skcal.plot._axes import (
    BLUE,
    DELTA_THETA_LABEL,
    MRAD,
    ORANGE,
    get_axes,
    legend_above,
)

_FAILED_SHOTS = Finding(
    "failed_shots_in_curve",
    FailedShotWarning,
    "Some shots look failed, and inflate the validation Δθ.",
    "Drop them first: NeighborPenalizedAngleRegressor lists them in outlier_mask_.",
)


class LearningCurveDisplay:
    """Training and validation Δθ against m_c, the number of shots actually fitted.

    m_c leaves out the shots below the cutoff and those rejected as failed. Training Δθ
    is taken on the m_c shots, and validation Δθ on every held-out shot. Make one with
    :meth:`from_estimator`.

    Parameters
    ----------
    n_fitted : array-like of shape (sizes, folds)
        m_c of each fit.
    training, validation : array-like of shape (sizes, folds)
        Δθ in radians. A size at which any fold has NaN is not drawn.

    Attributes
    ----------
    ax_ : matplotlib Axes
        Where it was drawn.
    figure_ : matplotlib Figure
        The figure of ``ax_``.
    """

    def __init__(
        self, n_fitted: ArrayLike, *, training: ArrayLike, validation: ArrayLike
    ) -> None:
        self.n_fitted = np.asarray(n_fitted, dtype=np.float64)
        self.training = np.asarray(training, dtype=np.float64)
        self.validation = np.asarray(validation, dtype=np.float64)

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: Any,
        y: ArrayLike | None = None,
        *,
        contrast: float,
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
        y : array-like of shape (shots,) or (shots, 2), default=None
            The reference Jz, and optionally δ/Δ.
        contrast : float
            The Ramsey contrast C, above 0 and at most 1.
        train_sizes : array-like, default=(0.1, 0.2, 0.35, 0.6, 1.0)
            How many shots each fit is given: floats are shares of a training fold, and
            integers are numbers of shots. They are spread evenly over the run.
        cv : int or cross-validation splitter, default=5
            The folds.
        ax : matplotlib Axes, default=None
            Where to draw. By default a new figure.

        Returns
        -------
        LearningCurveDisplay
        """
        scorer = make_delta_theta_scorer(contrast=contrast)
        X = as_frames(X)
        check_reference(y, len(X))
        reference = None if y is None else np.asarray(y, dtype=np.float64)
        folds = split_shots(cv, len(X))
        sizes = _count_shots(train_sizes, min(len(train) for train, _ in folds))

        points = np.full((len(sizes), 3, len(folds)), np.nan)
        heard: list[Warning] = []
        with listen(heard):
            points[-1] = _measure(model, X, reference, _thin(folds, sizes[-1]), scorer)
        pass_on([heard])
        if any(isinstance(warning, FailedShotWarning) for warning in heard):
            announce([_FAILED_SHOTS])
        for place, size in enumerate(sizes[:-1]):
            # That a handful of shots proves little is the curve's point, not a fault.
            with warnings.catch_warnings(action="ignore"), suppress(ValueError):
                points[place] = _measure(
                    model, X, reference, _thin(folds, size), scorer
                )
        n_fitted, training, validation = points.transpose(1, 0, 2)
        return cls(n_fitted, training=training, validation=validation).plot(ax=ax)

    def plot(self, *, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. By default a new figure.

        Returns
        -------
        self
        """
        whole = np.isfinite(self.training + self.validation).all(axis=1)
        if not whole.any():
            raise ValueError(
                "No size has a Δθ in every fold, as happens when N ≤ 0. Drop shots "
                "without atoms from X, and check regions."
            )
        self.ax_ = ax = get_axes(ax)
        self.figure_ = ax.figure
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
        ax.set(xlabel="Fitted shots $m_c$", ylabel=DELTA_THETA_LABEL)
        ax.set_xlim(left=0)
        legend_above(ax)
        return self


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


def _thin(folds: Folds, size: int) -> Folds:
    """Keep ``size`` training shots from all over the run, so drift is the same."""
    return [
        (train[np.arange(size) * len(train) // size], test) for train, test in folds
    ]


def _measure(model: Any, X: Any, y: Floats | None, folds: Folds, scorer: Any) -> Floats:
    """Return m_c, training Δθ and validation Δθ of each fold."""
    scored = cross_validate(
        model,
        X,
        y,
        cv=folds,
        scoring=scorer,
        return_estimator=True,
        error_score="raise",
    )
    reference = check_reference(y, len(X))[0]
    rows = []
    for (train, _), fitted, score in zip(
        folds, scored["estimator"], scored["test_score"], strict=True
    ):
        regressor = unwrap(fitted)[1]
        used = np.abs(reference[train]) >= getattr(regressor, "cutoff", 0)
        if hasattr(regressor, "outlier_mask_"):
            used &= ~regressor.outlier_mask_
        shots = train[used]
        training = scorer(fitted, X[shots], None if y is None else y[shots])
        rows.append((len(shots), -training, -score))
    return np.where(np.isfinite(rows), rows, np.nan).T
