"""Δθ against the number of fitted shots."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skcal._squeezing.held_out import Stated
from skcal._squeezing.learning_curve import learning_curve
from skcal.plot._axes import (
    BLUE,
    DELTA_THETA_LABEL,
    MRAD,
    ORANGE,
    Display,
    fill_doc,
)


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
        curve = learning_curve(model, X, y, cv, scan, Stated(contrast), train_sizes)
        return cls(curve[0], training=curve[1], validation=curve[2]).plot(ax=ax)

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
