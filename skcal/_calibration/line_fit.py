"""How well one series follows another."""

import numpy as np

from skcal._statistics import Floats, Mask

ROUNDING = 1e-6  # A relative difference below this may be the arithmetic's own.
LAGS = np.array([1, -1, 2, -2, 3, -3])


class LineFit:
    """The regression measured = slope · gain · reading + nuisance terms + a constant.

    All series are ``(shots,)``, and ``nuisance`` is ``(terms, shots)``. A shot of no
    weight is not fitted, but keeps its place in the run. Only the ratios of the
    ``weights`` matter. The slope is NaN if either series is constant.
    """

    def __init__(
        self,
        measured: Floats,
        readings: Floats,
        weights: Floats | Mask,
        nuisance: Floats | tuple[()] = (),
        gain: Floats | float = 1.0,
    ) -> None:
        self.measured, self.readings, self.gain = measured, readings, gain
        self.nuisance, self.used = nuisance, weights > 0
        # Scaled to sum to the number of equal shots that would tell as much.
        self.weights = w = weights * (np.sum(weights) / np.sum(1.0 * weights**2))
        self.freedom = round(w.sum()) - len(nuisance) - 2
        rows = np.vstack([readings * gain, measured, *nuisance])
        series, terms = np.split(rows - (rows @ w / w.sum())[:, None], [2])
        inverse = np.linalg.pinv(terms * w @ terms.T, ROUNDING**2, hermitian=True)
        x, y = series - series * w @ terms.T @ inverse @ terms
        varies = np.ptp(readings[self.used]) and y[self.used].any()
        leverage = x * w @ x if varies and x[self.used].any() else np.nan
        self.slope = float(x * w @ y / leverage)
        self.expected = np.nan_to_num(self.slope) * x  # What it makes of each reading.
        self.miss = y - self.expected
        variance = w @ self.miss**2 / (self.freedom if self.freedom > 0 else np.nan)
        self.error = float(np.sqrt(variance * np.sum((x * w) ** 2)) / leverage)

    @property
    def t(self) -> float:
        """Student's t of the slope."""
        return self.slope / (max(self.error, ROUNDING * abs(self.slope)) or np.inf)

    @property
    def line(self) -> "LineFit":
        return self


Pairing = LineFit
