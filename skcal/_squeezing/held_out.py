"""What a figure is made from: shots that the model never saw, and the user's word."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skcal._calibration.base import refuse_jz_in_counts
from skcal._calibration.calibration import Calibration
from skcal._calibration.failed_shots import failed_finding, find_failed
from skcal._calibration.interface import (
    MeasuredShots,
    can_refit,
    measure,
    training_overlap,
)
from skcal._calibration.reference import Reference
from skcal._checks.later_run import check_evaluated
from skcal._findings import (
    Finding,
    FindingError,
    Findings,
    Message,
    Option,
    announce,
    finding_in,
    message_of,
    name_shots,
    renumber,
)
from skcal._frames.clouds import JZ
from skcal._squeezing.noise import Residuals
from skcal._squeezing.scan import Scan, split_scan
from skcal._statistics import Estimate, Floats, Mask
from skcal._validation import check_number
from skcal.exceptions import FailedShotWarning, TrainingShotsWarning

Indices = NDArray[np.intp]
AnglesOf = Callable[[Residuals], Floats]  # It gives (shots, R) errors, in radians.

# Training shots flatter Δθ once they are this share of those evaluated. Half of the
# training set among them is a mistake too, however many other shots there are.
MOST_SEEN, _MOST_OF_TRAINING = 0.1, 0.5
# |Jz| cannot exceed N/2. A reading this many times N is no reading, in any unit, and
# would take the digits of all the other shots.
_OVERLOAD = 1000
_BOUNDS: dict[str, Any] = {
    "contrast": {"above": 0, "maximum": 1},
    "contrast_error": {"minimum": 0, "maximum": 0.5},
    "atom_number": {"above": 0},
    "atom_number_error": {"minimum": 0},
    "cycle_time": {"above": 0},
}


@dataclass(frozen=True)
class Stated:
    """What the user knows of a run from elsewhere. Errors are standard errors."""

    contrast: Any = None  # This and the atom number may be pairs, for two ensembles.
    contrast_error: float | None = None
    atom_number: Any = None
    atom_number_error: float | None = None
    cycle_time: float | None = None  # Seconds from one shot to the next.

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            pair = name in ("contrast", "atom_number") and np.shape(value) == (2,)
            for one in value if pair else [value] * (value is not None):
                check_number(one, name, **_BOUNDS[name])
        if 0 < (error := self.atom_number_error or 0) < 1:
            why = f" is in atoms, and {error:g} looks like a share. Multiply it by N."
            raise ValueError(Message(Option("atom_number_error"), why))


@dataclass(frozen=True)
class HeldOutShots:
    """Shots as a model measured them or, with folds, as the refit without each did."""

    measured: (
        MeasuredShots  # With folds, its regressor and counts are the last refit's.
    )
    reference: Reference
    numbers: Indices  # (shots,): their places in the X that the user gave
    calibrations: tuple[Calibration, ...]  # The model's own, or one for each fold.
    fold: Indices  # (shots,): which of those measured it
    scale: Estimate  # The map's N over the true N, as far as training tells.
    by_fold: Floats  # (folds, shots, K): every shot as every refit counts it
    scan: Scan | None = None

    @classmethod
    def of(
        cls, measured: MeasuredShots, y: ArrayLike | None, scan: Scan | None = None
    ) -> Self:
        """Set shots that one model has measured beside their reference."""
        numbers = np.arange(len(measured.counts))
        return cls(
            measured,
            measured.reference(y),
            numbers,
            (measured.calibration,),
            np.zeros_like(numbers),
            measured.calibration.scale,
            measured.populations[None],
            scan,
        )

    @property
    def calibration(self) -> Calibration:
        return self.measured.calibration

    @property
    def cross_validated(self) -> bool:
        return len(self.by_fold) > 1

    @cached_property
    def residuals(self) -> Residuals:
        midpoint = np.mean([fit.mid_fringe for fit in self.calibrations])
        return Residuals(self.measured.populations, self.reference, float(midpoint))

    @property
    def mean_atom_number(self) -> float:
        """The mean N as the map counts it."""
        return float(self.measured.atom_number.mean())

    @property
    def steady_atom_number(self) -> Floats:
        """Each shot's N by the mean of the refits, so with no step between folds."""
        return self.by_fold.mean(axis=0).sum(axis=1)

    def __getitem__(self, kept: NDArray[Any]) -> Self:
        """Keep some of the shots, under their old numbers."""
        return replace(
            self,
            measured=self.measured[kept],
            reference=self.reference[kept],
            numbers=self.numbers[kept],
            fold=self.fold[kept],
            by_fold=self.by_fold[:, kept],
        )

    def in_atoms(self, stated: Stated) -> Self:
        """Turn camera counts into atoms with a stated N. A reference Jz needs that."""
        in_atoms, atom_number = self.calibration.in_atoms, stated.atom_number
        if np.ndim(stated.contrast) or np.ndim(atom_number):
            raise ValueError(
                "Give one contrast and one atom number. A pair is only for the "
                "difference of two ensembles."
            )
        if in_atoms or not (atom_number and self.mean_atom_number > 0):
            refuse_jz_in_counts(self.reference, in_atoms)
            return self
        gain = atom_number / self.mean_atom_number
        measured = replace(self.measured, populations=gain * self.measured.populations)
        return replace(self, measured=measured, by_fold=gain * self.by_fold)

    def require_angles(self) -> None:
        """Refuse shots that give no Δθ: too few, with N ≤ 0, or with an overload."""
        lit_folds = np.unique(self.fold[~self.residuals.without_atoms])
        in_lost_fold = ~np.isin(self.fold, lit_folds)
        if lit_folds.size and in_lost_fold.sum() > 1:
            raise FindingError(
                replace(_STARVED_FOLD, shots=tuple(self.numbers[in_lost_fold]))
            )
        self.residuals.require_spread(self.numbers)
        overloaded = np.abs(self.reference.jz) > _OVERLOAD * self.mean_atom_number
        if overloaded.any():
            raise FindingError(
                replace(_OVERLOADED, shots=tuple(self.numbers[overloaded]))
            )

    def mean_shot_by_fold(self) -> Floats:
        """Return the run's mean shot as each shot's refit counts it, ``(shots, K)``."""
        return self.by_fold.mean(axis=1)[self.fold]

    def without_fold_steps(self) -> Residuals:
        """Take out by how much the refits differ in the mean shares.

        These steps from fold to fold are in the pooled Δθ, but are no drift of the run.
        """
        seen = self.mean_shot_by_fold()
        # A mean reference is another share of each refit's own N.
        seen[:, :2] -= 2 * JZ * self.reference.jz.mean()
        shares = seen / seen.sum(axis=1, keepdims=True)
        steps = (shares - shares.mean(axis=0)) * self.measured.atom_number[:, None]
        return replace(self.residuals, populations=self.measured.populations - steps)

    def even_angles(self, angles_of: AnglesOf) -> Floats:
        """Return the errors as if one map had read all shots, with equal noise."""
        noise = self.reference.noise[:, None]
        return angles_of(self.without_fold_steps()) * np.sqrt(np.mean(noise**2)) / noise

    def good_shots(self, angles_of: AnglesOf) -> Mask:
        """Mark the shots that do not look failed. The others are named, not dropped."""
        return ~find_failed(self.measured, self.even_angles(angles_of))


_STARVED_FOLD = Finding(
    "starved_fold",
    FailedShotWarning,
    "The fit without {shots} gives them a negative atom number, so Δθ is undefined.",
    "Unless those shots are empty, the others are too few to tell how many atoms a "
    "count is: use more folds, more shots or a lower cutoff.",
)
_OVERLOADED = Finding(
    "impossible_reference",
    FailedShotWarning,
    "In {shots} the reference Jz is over a thousand times the number of atoms.",
    "An instrument may log an overload as such a number: drop those shots. If it is "
    "all of them, give the reference in atoms.",
)


def measure_scan(model: Any, scan: Any) -> Scan | None:
    """Measure the shots of a ``scan``. What is wrong with them is said of the scan."""
    if scan is None:
        return None
    (X, phase, names), found = split_scan(scan), Findings()
    if not len(phase):
        raise ValueError("The scan holds no shots.")
    try:
        with found.listen():
            measured = measure(model, X)
    except ValueError as error:
        raise ValueError(Message("In the scan: ", message_of(error))) from error
    announce(in_scan(finding_in(said), names) or said for said in found.caught)
    return Scan(measured, phase, names)


def in_scan(finding: Finding | None, names: tuple[str, ...]) -> Finding | None:
    """Say a finding of the scan. Its shots go by name, as numbers mean the run's."""
    return finding and replace(
        name_shots(finding, names),
        evidence=f"In the scan: {finding.evidence}",
        shots=(),
    )


def check_run(
    run: HeldOutShots,
    angles_of: AnglesOf,
    good: Mask,
    atom_number_known: bool,
    used: Mask | bool = True,
) -> list[Finding]:
    """Return what is wrong with a run, by itself or beside the calibration."""
    findings = check_evaluated(
        run.measured,
        run.reference,
        run.even_angles(angles_of),
        ~good,
        numbers=run.numbers,
        mapped=run.without_fold_steps().populations,
        reported=angles_of(run.residuals)[good].std(axis=0, ddof=1).min(),
        later=not run.cross_validated,
        atom_number_known=atom_number_known,
    )
    failed = failed_finding(
        "failed_shots_evaluated",
        ~good & used,
        "They are included, and inflate Δθ.",
        "To leave them out, drop them from X and y.",
    )
    findings = [check_unseen(run), *findings, failed]
    return [renumber(finding, run.numbers) for finding in findings if finding]


def check_unseen(shots: HeldOutShots) -> Finding | None:
    """Find a substantial part of the training set among the evaluated shots."""
    if shots.cross_validated:
        return None
    seen, n_trained, _ = training_overlap(shots.measured)
    if seen.mean() < MOST_SEEN and seen.sum() < _MOST_OF_TRAINING * n_trained:
        return None
    refits = can_refit(shots.measured.regressor)
    return Finding(
        "training_shots",
        TrainingShotsWarning,
        "The model was fitted on {n_seen} of these {n_shots} shots. It has learned "
        "some of their noise, so Δθ is optimistic.",
        "Give other shots" + ", or give cv=5 to hold these out in turn" * refits + ".",
        tuple(np.flatnonzero(seen)),
        {"n_seen": int(seen.sum()), "n_shots": len(seen)},
    )
