"""How the atoms are prepared: what each cloud holds, and what the lab knows of it."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skcal._numerics.grid import Floats
from skcal._validation import (
    as_real_array,
    check_contrast,
    check_finite,
    check_number,
    check_per_shot,
)
from skcal.datasets._apparatus import PAPER_ATOMS, choose, drift, side_stream
from skcal.metrics import delta_theta

CONTRAST = 0.92
# The paper's run: 390,000 atoms, a cavity that resolves 310 µrad, and 120 of 500
# readings beyond ±200, which is a spread of 170. Noises are given as shares of the
# projection noise √N/2, because the paper's two rows scale that way.
_CAVITY_NOISE = 310e-6 * CONTRAST * np.sqrt(PAPER_ATOMS)
_FREQUENCY_DRIFT = 2.4e-4
JZ_SPREAD = 0.553
ATOM_NUMBER_JITTER = 0.03
_DECAY_POWERS = {"exponential": 1, "gaussian": 2}


@dataclass(frozen=True)
class Squeezed:
    """Two clouds near balance, whose Jz a cavity has read."""

    angle: ArrayLike = 0.0
    angle_drift: float = 0.0
    jz_spread: float = JZ_SPREAD
    imbalance: float = 0.0
    reference_noise: float = 0.0

    def __post_init__(self) -> None:
        check_number(self.angle_drift, "angle_drift")
        for name in ["jz_spread", "imbalance", "reference_noise"]:
            check_number(getattr(self, name), name, minimum=0)

    def draw(
        self, rng: np.random.Generator, total: Floats, contrast: float
    ) -> tuple[Floats, Floats]:
        """Return ↓ and ↑, and the cavity's Jz and δ/Δ, each as ``(shots, 2)``."""
        n_shots, projection_noise = len(total), np.sqrt(total) / 2
        # The cavity reading squeezes the state: what remains unknown of Jz is then
        # independent of the reading.
        unknown = min(_CAVITY_NOISE, self.jz_spread)
        known = np.sqrt(self.jz_spread**2 - unknown**2) * projection_noise
        target = known * rng.normal(size=n_shots)
        target += self.imbalance * total * side_stream(rng).normal(size=n_shots)
        jz = target + unknown * projection_noise * rng.normal(size=n_shots)
        angle = check_per_shot(self.angle, "angle", n_shots)
        ramp = np.linspace(0, self.angle_drift, n_shots)
        jz += np.sin(angle + ramp) * contrast * total / 2
        shift = _FREQUENCY_DRIFT * drift(rng, n_shots)[:, 0]
        reading = target - shift * total / 2
        reading += self.reference_noise * rng.normal(size=n_shots)
        populations = np.rint(total[:, None] / 2 + jz[:, None] * [-1, 1])
        return np.maximum(populations, 0), np.column_stack([reading, shift])


@dataclass(frozen=True)
class Fringe:
    """How the share of ↑ follows a scanned phase."""

    phase_offset: float = 0.0
    midpoint: float = 0.5
    phase_noise: float = 0.0
    second_harmonic: float = 0.0
    decay_time: float | None = None
    decay_shape: str = "exponential"
    decay_to: float | None = None

    def shares(self, phase: Floats, contrast: float, slip: ArrayLike = 0) -> Floats:
        """Return the shares of ↓ and ↑ as ``(shots, 2)``. ``slip`` is phase noise."""
        turn = phase + slip - check_number(self.phase_offset, "phase_offset")
        bend = check_number(self.second_harmonic, "second_harmonic")
        if (
            abs(check_number(self.midpoint, "midpoint") + bend - 0.5) + contrast / 2
            > 0.500001
        ):
            raise ValueError(
                f"midpoint={self.midpoint:g} and contrast={contrast:g} take the share "
                "of ↑ outside 0 to 1. Lower the contrast."
            )
        up = self.midpoint + contrast / 2 * np.cos(turn) + bend * np.cos(2 * turn)
        if self.decay_time is not None:
            age = np.abs(phase) / check_number(self.decay_time, "decay_time", above=0)
            left = np.exp(
                -(age ** choose(_DECAY_POWERS, self.decay_shape, "decay_shape"))
            )
            end = self.midpoint if self.decay_to is None else self.decay_to
            up = left * up + (1 - left) * check_number(
                end, "decay_to", minimum=0, maximum=1
            )
        elif (self.decay_shape, self.decay_to) != ("exponential", None):
            raise ValueError("decay_shape and decay_to need a decay_time.")
        return np.clip(np.column_stack([1 - up, up]), 0, 1)


class Atoms:
    """The populations of a run, ``(shots, clouds)``, and their reference ``y``.

    They are squeezed, unless ``phase`` or ``shares`` is given. Construction checks the
    arguments, and ``draw`` fills in the shots.
    """

    populations: Floats
    y: Floats

    def __init__(
        self,
        n_shots: int,
        atom_number: ArrayLike,
        atom_number_jitter: float,
        contrast: float,
        squeezed: Squeezed,
        fringe: Fringe,
        phase: ArrayLike | None,
        shares: ArrayLike | None,
        readout: str,
    ) -> None:
        check_number(n_shots, "n_shots", minimum=1, integer=True)
        self.atom_number = check_per_shot(atom_number, "atom_number", n_shots)
        check_number(float(self.atom_number.min()), "atom_number", above=0)
        self.jitter = check_number(atom_number_jitter, "atom_number_jitter", minimum=0)
        self.contrast = check_contrast(contrast)
        self.squeezed, self.fringe = squeezed, fringe
        self.phase = None if phase is None else check_per_shot(phase, "phase", n_shots)
        self.shares = None if shares is None else _check_shares(shares, n_shots)
        if self.phase is None:
            _refuse_unused(fringe, "describes a fringe. Give phase too")
        elif self.shares is None:
            check_number(fringe.phase_noise, "phase_noise", minimum=0)
            self.shares = fringe.shares(self.phase, self.contrast)
        else:
            raise ValueError("phase and shares both set the shares. Give only one.")
        if self.shares is not None:
            _refuse_unused(squeezed, "needs the cavity. Leave out phase and shares")
        self.n_clouds = 2 if self.shares is None else self.shares.shape[1]
        # Populations times this matrix are the atoms in each image.
        self.readout = np.eye(self.n_clouds)
        if choose({"down_up": False, "up_total": True}, readout, "readout"):
            if self.n_clouds != 2:
                raise ValueError('readout="up_total" needs two shares, of ↓ and ↑.')
            self.readout[1, 0] = 1

    def draw(self, rng: np.random.Generator) -> None:
        """Draw ``populations`` and ``y``."""
        n_shots = len(self.atom_number)
        total = self.atom_number * np.exp(self.jitter * rng.normal(size=n_shots))
        if self.shares is None:
            self.populations, self.y = self.squeezed.draw(rng, total, self.contrast)
            return
        shares, self.y = self.shares, self.shares.copy()
        if self.phase is not None:
            slip = self.fringe.phase_noise * rng.normal(size=n_shots)
            shares = self.fringe.shares(self.phase, self.contrast, slip)
            self.y = self.phase
        counts = rng.multinomial(np.rint(total).astype(np.int64), shares)
        self.populations = counts.astype(np.float64)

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
        truth = {
            "y": self.y,
            "populations": self.populations,
            "ideal_populations": ideal,
            "atom_number": self.populations.sum(axis=1),
            "contrast": self.contrast,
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
                self.y[good], jz, total, contrast=self.contrast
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


def _refuse_unused(options: Squeezed | Fringe, why: str) -> None:
    """Refuse an option that would silently do nothing."""
    for option in fields(options):
        if np.any(np.asarray(getattr(options, option.name)) != option.default):
            raise ValueError(f"{option.name} {why}.")
