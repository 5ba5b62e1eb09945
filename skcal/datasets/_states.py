"""How the atoms are prepared: what each cloud holds, and what the lab knows of it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from skcal._statistics import Floats
from skcal._validation import as_real_array, check_finite
from skcal.datasets._apparatus import PAPER_ATOMS, drift
from skcal.metrics import delta_theta

CONTRAST = 0.92
# The paper's run: 390,000 atoms, a cavity that resolves 310 µrad, and 120 of 500
# readings beyond ±200, which is a spread of 170. Noises are given as shares of the
# projection noise √N/2, because the paper's two rows scale that way.
_CAVITY_NOISE = 310e-6 * CONTRAST * np.sqrt(PAPER_ATOMS)
_FREQUENCY_DRIFT = 2.4e-4
JZ_SPREAD = 0.553
ATOM_NUMBER_JITTER = 0.03


def _squeezed(
    rng: np.random.Generator, total: Floats, options: Bunch
) -> tuple[Floats, Floats]:
    """Draw two clouds near balance, whose Jz a cavity has read.

    Returns ↓ and ↑, and the cavity's Jz and δ/Δ, each as ``(shots, 2)``.
    """
    n_shots, projection_noise = len(total), np.sqrt(total) / 2
    # The cavity reading squeezes the state: what remains unknown of Jz is then
    # independent of the reading.
    unknown = min(_CAVITY_NOISE, options.jz_spread)
    known = np.sqrt(options.jz_spread**2 - unknown**2) * projection_noise
    target = known * rng.normal(size=n_shots)
    target += options.imbalance * total * rng.spawn(1)[0].normal(size=n_shots)
    jz = target + unknown * projection_noise * rng.normal(size=n_shots)
    angle = options.angle + np.linspace(0, options.angle_drift, n_shots)
    jz += np.sin(angle) * options.contrast * total / 2
    shift = _FREQUENCY_DRIFT * drift(rng, n_shots)[:, 0]
    reading = target - shift * total / 2
    reading += options.reference_noise * rng.normal(size=n_shots)
    populations = np.rint(total[:, None] / 2 + jz[:, None] * [-1, 1])
    return np.maximum(populations, 0), np.column_stack([reading, shift])


def _fringe(options: Bunch, phase: Floats) -> Floats:
    """Return the shares of ↓ and ↑ along a scan, as ``(shots, 2)``."""
    middle, bend, contrast = options.midpoint, options.second_harmonic, options.contrast
    if abs(middle + bend - 0.5) + contrast / 2 > 0.500001:
        raise ValueError(
            f"contrast={contrast:g} takes the share of ↑ outside 0 to 1, with "
            f"midpoint={middle:g} and second_harmonic={bend:g}. Lower the contrast."
        )
    turn = phase - options.phase_offset
    up = middle + contrast / 2 * np.cos(turn) + bend * np.cos(2 * turn)
    if options.decay_time is not None:
        power = 2 if options.decay_shape == "gaussian" else 1
        left = np.exp(-(np.abs(options.phase / options.decay_time) ** power))
        end = middle if options.decay_to is None else options.decay_to
        up = end + left * (up - end)
    return np.clip(np.column_stack([1 - up, up]), 0, 1)


class Atoms:
    """The populations of a run, ``(shots, clouds)``, and their reference ``y``.

    A cavity has squeezed them, unless a phase or ``shares`` is given. Construction
    settles the number of clouds, and ``draw`` fills in the shots.
    """

    def __init__(self, options: Bunch) -> None:
        self.options, self.shares = options, None
        self.n_ensembles = 1 if options.differential_phase is None else 2
        if options.phase is not None:
            self.shares = _fringe(options, options.phase)
        elif options.shares is not None:
            self.shares = _check_shares(options.shares, options.n_shots)
        states = 2 if self.shares is None else self.shares.shape[1]
        self.n_clouds = states * self.n_ensembles
        # Populations times this matrix are the atoms in each image.
        self.readout = np.eye(self.n_clouds)
        if options.readout == "up_total":
            if states != 2:
                raise ValueError('readout="up_total" needs two shares, of ↓ and ↑.')
            self.readout[1::2, ::2] = np.eye(self.n_ensembles)

    def draw(self, rng: np.random.Generator) -> None:
        """Draw ``populations`` and ``y``."""
        options, shares = self.options, self.shares
        jitter = rng.normal(size=(self.n_ensembles, options.n_shots))
        total, *other = options.atom_number * np.exp(
            options.atom_number_jitter * jitter
        )
        if other:
            self._draw_pair(rng, np.rint([total, *other]).astype(np.int64))
            return
        if shares is None:
            self.populations, self.y = _squeezed(rng, total, options)
            return
        self.y = shares.copy() if options.phase is None else options.phase
        if options.phase is not None:
            error = options.phase_noise * rng.normal(size=len(total))
            shares = _fringe(options, options.phase + error)
        counts = rng.multinomial(np.rint(total).astype(np.int64), shares)
        self.populations = counts.astype(np.float64)

    def _draw_pair(self, rng: np.random.Generator, totals: Any) -> None:
        """Draw two ensembles of ``(2, shots)`` atoms, as ↓₁, ↑₁, ↓₂, ↑₂."""
        options = self.options
        if options.phase is None:
            options.phase = rng.uniform(0, 2 * np.pi, options.n_shots)
        self.y, second = options.phase, options.phase + options.differential_phase
        self.shares = np.c_[_fringe(options, self.y), _fringe(options, second)]
        second = _fringe(options, rng.normal(second, options.phase_noise))
        up = np.array([self.shares[:, 1], second[:, 1]])
        noise = (rng.binomial(totals, up) - totals * up) / 10 ** (
            options.squeezing / 20
        )
        up = np.rint(totals * up + noise).clip(0, totals)
        self.populations = np.stack([totals - up, up], axis=1).reshape(4, -1).T.copy()

    def lose_lock(self, rng: np.random.Generator, shots: Any) -> None:
        """Make the atoms and their reference disagree in these shots."""
        if self.shares is None:
            error = rng.uniform(1500, 6000, len(shots))
            self.y[shots, 0] += error * rng.choice([-1, 1], len(shots))
            return
        # A bad pulse sends part of the fullest cloud to the next one.
        fullest = self.populations[shots].argmax(axis=1)
        part = rng.uniform(0.05, 0.2, len(shots))
        moved = np.rint(part * self.populations[shots, fullest])
        self.populations[shots, fullest] -= moved
        self.populations[shots, (fullest + 1) % self.n_clouds] += moved

    def truth(self, counted: Floats, good: Any = slice(None)) -> dict[str, Any]:
        """Return what a run tells of its atoms, given a perfect count of each image."""
        ideal = counted @ np.linalg.inv(self.readout)
        totals = self.populations.reshape(len(ideal), self.n_ensembles, -1).sum(axis=2)
        truth = {
            "y": self.y,
            "populations": self.populations,
            "ideal_populations": ideal,
            "atom_number": totals if self.n_ensembles == 2 else totals[:, 0],
            "contrast": float(self.options.contrast),
            "floor": np.nan,
        }
        if self.n_clouds == 2:
            truth["jz"] = np.diff(self.populations)[:, 0] / 2
        total = ideal[good].sum(axis=1)
        if self.shares is not None:
            truth["shares"] = self.shares
        elif len(total) > 1 and total.min() > 0:
            jz = np.diff(ideal[good])[:, 0] / 2
            truth["floor"] = delta_theta(
                self.y[good], jz, total, contrast=self.options.contrast
            )
        return truth


def _check_shares(shares: ArrayLike, n_shots: int) -> Floats:
    array = as_real_array(shares, "shares").astype(np.float64)
    if array.ndim == 0 or array.shape[:-1] not in [(), (n_shots,)]:
        raise ValueError(
            f"shares must have shape (clouds,) or ({n_shots}, clouds), for "
            f"n_shots={n_shots}; got {array.shape}."
        )
    array = np.broadcast_to(array, (n_shots, array.shape[-1]))
    check_finite(array, "shares")
    sums = array.sum(axis=1, keepdims=True)
    if array.shape[1] < 2 or array.min() < 0 or not np.allclose(sums, 1):
        raise ValueError("shares must be two or more fractions that add up to 1.")
    return array / sums
