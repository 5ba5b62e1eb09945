"""How well one series follows another, shot by shot and when they are shifted."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skcal._statistics import Floats

LAGS = np.array([1, -1, 2, -2, 3, -3])


class Line(NamedTuple):
    slope: float
    error: float  # The standard error of the slope.
    expected: Floats  # (shots,): what the line makes of each reading
    miss: Floats  # (shots,): the measured value less that

    @property
    def t(self) -> float:
        """Student's t of the slope."""
        return self.slope / max(self.error, 1e-9 * abs(self.slope), 1e-300)


@dataclass(frozen=True)
class Pairing:
    """The regression measured = slope · reading + nuisance terms + a constant.

    Only the ``used`` shots are fitted, but all keep their place in the run.
    """

    measured: Floats  # (shots,), from the frames
    readings: Floats  # (shots,), from the reference
    used: NDArray[np.bool_]  # (shots,)
    nuisance: Floats | tuple[()] = ()  # (terms, shots)
    gain: Floats | float = 1.0  # (shots,): a factor that stays with the frame

    @property
    def freedom(self) -> int:
        return int(self.used.sum()) - len(self.nuisance) - 2

    @cached_property
    def _basis(self) -> Floats:
        """Rows that span the constant and the nuisance, orthonormal over ``used``."""
        terms = np.reshape(self.nuisance, (-1, len(self.used)))
        terms = terms - (terms @ self.used / self.used.sum())[:, None]
        squares, mixes = np.linalg.eigh((terms * self.used) @ terms.T)
        keep = squares > 1e-12 * squares.max(initial=0)
        constant = np.full(len(self.used), self.used.sum() ** -0.5)
        return np.vstack(
            [constant, (mixes[:, keep] / np.sqrt(squares[keep])).T @ terms]
        )

    def _cleaned(self, series: Floats) -> Floats:
        return series - (self._basis @ (series * self.used)) @ self._basis

    @cached_property
    def line(self) -> Line:
        """The fit. The slope is NaN if either series is constant."""
        x, y = self._cleaned(self.readings * self.gain), self._cleaned(self.measured)
        leverage = x @ (x * self.used)
        if not (np.ptp(self.readings[self.used]) and leverage and y[self.used].any()):
            return Line(np.nan, np.nan, np.zeros_like(y), y)
        slope = x @ (y * self.used) / leverage
        miss = y - slope * x
        variance = miss @ (miss * self.used) / self.freedom if self.freedom else np.nan
        return Line(float(slope), float(np.sqrt(variance / leverage)), slope * x, miss)

    def spliced(self, steady: Floats) -> Floats:
        """Return the correlation for every single slip, as ``(2, lags, shots)``.

        In ``[0, lag, t]``, frame i is paired with reading i + lag from shot t on. In
        ``[1, lag, t]`` that holds up to and including shot t. The shifted readings come
        from ``steady``, which has no wild value that a used shot could meet.
        """
        shots = np.arange(len(steady))
        own = self.readings * self.gain * self.used
        other = steady.take(LAGS[:, None] + shots, mode="wrap") * self.gain * self.used
        # A constant is taken out early only to spare the digits of the sums below.
        own, other = (x - own.sum() / self.used.sum() * self.used for x in (own, other))
        measured = self._cleaned(self.measured) * self.used
        probes = np.vstack([measured, self._basis])

        # Sums over the spliced readings x: x·measured, x·basis and x·x.
        changes = np.vstack([probes[:, None] * (other - own), [other**2 - own**2]])
        upto = changes.cumsum(axis=2)
        sums = np.array([upto[..., -1:] - upto + changes, upto])
        sums += np.append(probes @ own, own @ own)[:, None, None]
        variance = sums[:, -1] - np.einsum(
            "dmlt,dmlt->dlt", sums[:, 1:-1], sums[:, 1:-1]
        )
        variance *= measured @ measured
        return sums[:, 0] / np.sqrt(np.where(variance > 0, variance, np.inf))
