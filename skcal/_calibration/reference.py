"""What ``y`` means. It is read once, into one of these, and no later code asks which.

==================  ===========================================================
`Reference`         There is no ``y``: the shots were all prepared alike.
`JzReference`       A cavity's reading of Jz, and maybe its frequency shift.
`SharesReference`   The known share of each cloud.
`PhaseReference`    The phase of a scan, which a fringe turns into shares.
`EllipseReference`  Nothing: two ensembles are each other's reference.
==================  ===========================================================
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.model_selection import PredefinedSplit

from skcal._calibration.calibration import Calibration
from skcal._calibration.columns import Column, meaning_of, require_meaning
from skcal._calibration.cost import Problem, shares_of, two_shares
from skcal._calibration.curve import ScannedShots
from skcal._calibration.failed_shots import LEAST_SHOTS
from skcal._calibration.fringe_model import Fringe
from skcal._calibration.period import are_phases
from skcal._checks.fringe import check_later_scan
from skcal._checks.reference import check_order, check_shares
from skcal._findings import Finding, FindingError
from skcal._frames.clouds import JZ, Clouds
from skcal._statistics import Floats, LineFit, Mask
from skcal._validation import (
    as_real_array,
    check_per_shot,
    check_reference,
    read_shares,
)
from skcal.exceptions import FringeWarning

_PER_SHOT = "y", "jz", "shares", "noise"
_LEAST_SHOWN = 0.05  # Of the contrast. A third of a fringe shows a drift that well.
_LEAST_SWEEP = 1.0  # Radians. Shots within less sit at one point of the fringe.

_NO_FRINGE = Finding(
    "no_fringe",
    FringeWarning,
    "The fit did not fix the fringe, so the phases cannot be compared with it.",
    "With cv, y must be the phases of a whole fringe.",
)


@dataclass(frozen=True)
class Reference:
    """Each shot should have the ``shares``, and on top of them the Jz ``jz``."""

    y: Floats | None  # As ``fit`` takes it, with a row for each shot.
    jz: Floats  # (shots,), in atoms
    shares: Floats  # (shots, K)
    noise: Floats  # (shots,): the noise to expect, over that at balance

    name: ClassVar[str]  # Its key in `KINDS`.

    @staticmethod
    def alike(
        n_shots: int, shares: Sequence[float] | Floats = (0.5, 0.5)
    ) -> "Reference":
        """Return the reference of shots that were all prepared with these shares."""
        rows = np.tile(shares, (n_shots, 1))
        return Reference(None, np.zeros(n_shots), rows, np.ones(n_shots))

    @staticmethod
    def predict(populations: Floats, learned: Calibration) -> Floats:
        """Return what ``predict`` gives for a model that takes this kind: Jz."""
        return populations @ JZ

    @classmethod
    def later(
        cls, learned: Calibration, populations: Floats, y: Any, as_in_fit: bool
    ) -> "Reference":
        """Read the ``y`` of later shots. Some maps take more kinds than their fit."""
        return cls.read(y, *populations.shape)

    @classmethod
    def read(cls, y: Any, n_shots: int, n_clouds: int | None = None) -> "Reference":
        """Check ``y`` as this kind. None stands for balanced shots."""
        if isinstance(y, Column):
            require_meaning(y, cls.name)
        return cls.alike(n_shots) if y is None else cls._read(y, n_shots, n_clouds)

    @classmethod
    def _read(cls, y: Any, n_shots: int, n_clouds: int | None) -> Self:
        raise NotImplementedError

    def __getitem__(self, shots: Any) -> Self:
        return replace(self, **{k: v[shots] for k, v in self._rows().items()})

    def _rows(self) -> dict[str, Any]:
        return {k: v for k in _PER_SHOT if (v := getattr(self, k)) is not None}

    def joined(self, other: Self) -> Self:
        """Return these shots, and then the other's."""
        rows = self._rows().items()
        both: Any = {k: np.concatenate([v, getattr(other, k)]) for k, v in rows}
        return replace(self, **both)

    @property
    def phase(self) -> Floats | None:
        """What was scanned, if anything was."""
        return None

    @property
    def sweeps(self) -> bool:
        """Whether the shots spread along a fringe, and so have no working point."""
        return False

    def curve(self, phase: Floats) -> Floats:
        """Return the share of ↑ to expect at any phase."""
        raise NotImplementedError

    def signal(self, atom_number: Floats) -> Floats:
        """Return the Jz that ``y`` announces, by which shots can be selected."""
        return (self.shares[:, -1] - self.shares[:, 0]) / 2 * atom_number

    def drifts(self) -> Floats:
        """Return the ways in which the share of ↑ may have moved, ``(shots, any)``."""
        return np.empty((len(self.jz), 0))

    def splitter(self, cv: Any) -> Any:
        """Return what divides these shots. A number cuts the run into stretches."""
        return cv

    def problem(self, counts: Floats, clouds: Clouds, weights: Floats) -> Problem:
        """Return the cost of a map against this reference."""
        shift = self.shares[:, 1] - self.shares[:, 0]
        return Problem.of_jz(counts, clouds, self.jz, shift, weights)

    def check(self, plain: Floats, mapped: Floats, good: Mask) -> Finding | None:
        """Find a ``y`` that the ``good`` shots do not follow.

        ``plain`` holds their ``(shots, K)`` plain sums, and ``mapped`` their atoms.
        """
        return None


class JzReference(Reference):
    """A reading of Jz. The frequency shift δ/Δ moves the shares off balance."""

    name = "jz"

    @classmethod
    def _read(cls, y: Any, n_shots: int, n_clouds: int | None) -> Self:
        jz, shift = check_reference(y, n_shots)
        return cls(np.asarray(y, dtype=float), jz, two_shares(shift), np.ones(n_shots))

    def signal(self, atom_number: Floats) -> Floats:
        return self.jz

    def check(self, plain: Floats, mapped: Floats, good: Mask) -> Finding | None:
        if good.sum() < LEAST_SHOTS or not np.ptp(self.jz[good]):
            return None
        up, total = self.shares[:, 1], mapped.sum(axis=1)
        # Where the frames follow the frequency shift, a slipped row misplaces that too.
        shift = (up - up.mean()) / (up.std() or np.inf)
        measured = mapped[:, 1] / total - up
        return check_order(LineFit(measured, self.jz, good, shift[None], 1 / total))


class SharesReference(Reference):
    """Known shares. One row of them serves all shots."""

    name = "shares"

    @staticmethod
    def predict(populations: Floats, learned: Calibration) -> Floats:
        total = populations.sum(axis=1, keepdims=True)
        return populations / np.where(total > 0, total, np.nan)

    @classmethod
    def later(
        cls, learned: Calibration, populations: Floats, y: Any, as_in_fit: bool
    ) -> Reference:
        if y is not None:
            return cls.read(y, *populations.shape)
        return cls.steady(len(populations), populations.sum(axis=0))

    @classmethod
    def steady(cls, n_shots: int, atoms: Floats) -> Self:
        """Expect the shares of these ``(K,)`` atoms in every shot.

        A faint cloud on a background below 0 keeps its negative share. Any other would
        make the map count that background as atoms.
        """
        atoms = atoms if atoms.sum() > 0 else np.ones_like(atoms)
        return cls(**vars(cls.alike(n_shots, atoms / atoms.sum())))

    @classmethod
    def _read(cls, y: Any, n_shots: int, n_clouds: int | None) -> Self:
        shares = read_shares(y, n_shots, n_clouds)
        return cls(shares, np.zeros(n_shots), shares, np.ones(n_shots))

    def problem(self, counts: Floats, clouds: Clouds, weights: Floats) -> Problem:
        return Problem.of_shares(counts, clouds, self.shares, weights)

    def check(self, plain: Floats, mapped: Floats, good: Mask) -> Finding | None:
        return (
            None if self.y is None else check_shares(plain, mapped, self.shares, good)
        )


@dataclass(frozen=True)
class PhaseReference(Reference):
    """Scanned phases. They announce no shares until they are put `on` a fringe."""

    # Each fringe with its noise terms and its number of shots: one, or one a fold.
    fringes: tuple[tuple[Fringe, Floats, int], ...] = ()

    name: ClassVar[str] = "phase"

    @classmethod
    def later(
        cls, learned: Calibration, populations: Floats, y: Any, as_in_fit: bool
    ) -> Reference:
        """Unless ``y`` is marked, one column holds phases if the shots agree."""
        stated = meaning_of(y)
        if y is None or stated == "jz" or (not stated and np.shape(y)[1:] == (2,)):
            return JzReference.read(y, len(populations))
        phases: Any = cls.read(y, len(populations))
        if not learned.has_fringe:
            raise FindingError(_NO_FRINGE)
        x, fringe = phases.phase, fringe_of(learned)
        if stated or as_in_fit or are_phases(x, populations, fringe, learned.in_atoms):
            return phases.on(fringe, learned.fringe_noise, learned.n_shots)
        return JzReference.read(y, len(populations))

    @classmethod
    def _read(cls, y: Any, n_shots: int, n_clouds: int | None) -> Self:
        phase = as_real_array(y, "y")
        phase = phase[:, 0] if phase.shape[1:] == (1,) else phase
        phase = check_per_shot(phase, "y, the phase,", n_shots)
        none = np.zeros(n_shots)
        return cls(phase, none, two_shares(none), np.ones(n_shots))

    def on(self, fringe: Fringe, terms: Floats, n_trained: int) -> Self:
        """Return the reference with the shares and the noise of this fringe."""
        return replace(
            self,
            shares=two_shares(2 * fringe.share(self.phase) - 1),
            noise=fringe.noise(self.phase, terms),
            fringes=((fringe, terms, n_trained),),
        )

    def joined(self, other: Self) -> Self:
        return replace(super().joined(other), fringes=self.fringes + other.fringes)

    @property
    def phase(self) -> Floats:
        assert self.y is not None
        return self.y

    @property
    def sweeps(self) -> bool:
        return bool(self.fringes[0][0].frequency * np.ptp(self.phase) > _LEAST_SWEEP)

    def curve(self, phase: Floats) -> Floats:
        return np.mean([fringe.share(phase) for fringe, *_ in self.fringes], axis=0)

    def drifts(self) -> Floats:
        """A later scan of a steady fringe may have another contrast and phase."""
        fringe = self.fringes[0][0]
        drifts = np.c_[self.shares[:, 1] - fringe.midpoint, fringe.slope(self.phase)]
        # Both must show, and apart from an offset: two opposite phases do not do.
        weakest = np.linalg.eigvalsh(np.cov(drifts.T, bias=True))[0]
        shown = weakest > (_LEAST_SHOWN * fringe.contrast) ** 2
        return drifts if shown and not fringe.rate else super().drifts()

    def splitter(self, cv: Any) -> Any:
        """Deal the phases out like cards, as a stretch would be one of the fringe."""
        if not (isinstance(cv, Integral) and 2 <= int(cv) <= len(self.phase)):
            return cv
        return PredefinedSplit(self.phase.argsort(kind="stable").argsort() % int(cv))

    def problem(self, counts: Floats, clouds: Clouds, weights: Floats) -> Problem:
        """Until there is a fringe, the phase stands in the place of the reading."""
        unweighted = super().problem(counts, clouds, weights)
        if not self.fringes:
            return replace(unweighted, reference=self.phase)
        return replace(unweighted, combinations=(JZ / self.noise[:, None])[:, None])

    def check(self, plain: Floats, mapped: Floats, good: Mask) -> Finding | None:
        (fringe, terms, n_trained), *other_folds = self.fringes
        if other_folds:  # Their fits have checked these very phases.
            return None
        scanned = ScannedShots(self.phase, shares_of(mapped)[:, 1], good, fringe, terms)
        return check_later_scan(scanned, n_trained)


class EllipseReference(SharesReference):
    """Two ensembles are each other's reference, so a plain ``y`` is ignored."""

    name = "ellipse"

    @staticmethod
    def predict(populations: Floats, learned: Calibration) -> Floats:
        return learned.clouds.up_shares(populations)

    @classmethod
    def read(cls, y: Any, n_shots: int, n_clouds: int | None = None) -> Reference:
        require_meaning(y, cls.name)
        return cls.steady(n_shots, np.ones(4))


KINDS = {
    kind.name: kind
    for kind in (JzReference, SharesReference, PhaseReference, EllipseReference)
}


def later_reference(
    learned: Calibration, populations: Floats, y: Any, *, as_in_fit: bool = False
) -> Reference:
    """Read ``y`` as this calibration means it; with ``as_in_fit``, without a guess."""
    return KINDS[learned.takes].later(learned, populations, y, as_in_fit)


def fringe_of(learned: Any) -> Fringe:
    """Return the fringe that a calibration holds."""
    if learned.fringe_decay is not None:
        return Fringe(*learned.fringe_decay.tolist())
    offset, frequency = learned.phase_offset, learned.frequency
    return Fringe.of(learned.midpoint, learned.contrast, offset, frequency)
