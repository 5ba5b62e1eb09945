"""Warnings about the data. Each has an entry in the troubleshooting guide.

``warnings.simplefilter("error", CalibrationWarning)`` turns them all into errors.
"""

from skcal._findings import Finding

__all__ = [
    "AtomsOutsideMaskWarning",
    "BackgroundWarning",
    "CalibrationWarning",
    "ChangedRunWarning",
    "DamagedFrameWarning",
    "DarkPixelWarning",
    "DividingLineWarning",
    "DriftWarning",
    "FailedShotWarning",
    "Finding",
    "FringeWarning",
    "GridShapeWarning",
    "MirroredFramesWarning",
    "ProjectionNoiseWarning",
    "ResponseWarning",
    "SaturationFitWarning",
    "SaturationWarning",
    "SkippedShotWarning",
    "SwappedRegionsWarning",
    "TrainingShotsWarning",
    "UnrelatedReferenceWarning",
]


class CalibrationWarning(UserWarning):
    """Base of every warning about the data.

    Attributes
    ----------
    finding : Finding
        The same diagnosis as data: its kind, shots, numbers and remedy.
    """

    finding: Finding


class AtomsOutsideMaskWarning(CalibrationWarning):
    """Atoms show in pixels that ``atom_mask`` declares empty."""


class BackgroundWarning(CalibrationWarning):
    """The counts hold background light, which can pass for squeezing."""


class ChangedRunWarning(CalibrationWarning):
    """A later run is so unlike the calibration that the map may not hold for it."""


class DamagedFrameWarning(CalibrationWarning):
    """Part of a frame is missing or wrong, as after a lost network packet."""


class DarkPixelWarning(CalibrationWarning):
    """Pixels without light have no optical density, and were given a set value."""


class DividingLineWarning(CalibrationWarning):
    """The line between the ↑ and ↓ regions cuts through a cloud."""


class DriftWarning(CalibrationWarning):
    """The angle drifts through the run, and the drift makes up part of Δθ."""


class FailedShotWarning(CalibrationWarning):
    """Some shots look failed: lost lock, no atoms or a cosmic ray."""


class FringeWarning(CalibrationWarning):
    """The scan does not fix the fringe well, or the shots do not follow one."""


class GridShapeWarning(CalibrationWarning):
    """Flat input without ``grid_shape`` was taken as one row of superpixels."""


class MirroredFramesWarning(CalibrationWarning):
    """A run matches the calibration's mirror image better than the calibration."""


class ProjectionNoiseWarning(CalibrationWarning):
    """The atom number from projection noise may be off by more than its error."""


class ResponseWarning(CalibrationWarning):
    """Jz does not follow the reference one to one, so N or Δθ is biased."""


class SaturationFitWarning(CalibrationWarning):
    """The shots do not determine the saturation intensity of an absorption probe."""


class SaturationWarning(CalibrationWarning):
    """Pixels reach the camera's saturation level."""


class SkippedShotWarning(CalibrationWarning):
    """Shots that could not be read were skipped on request."""


class SwappedRegionsWarning(CalibrationWarning):
    """The frames and the reference disagree on the sign of Jz."""


class TrainingShotsWarning(CalibrationWarning):
    """Δθ was measured on the shots that the model was fitted on."""


class UnrelatedReferenceWarning(CalibrationWarning):
    """The reference does not follow the frames, or is offset by some shots."""
