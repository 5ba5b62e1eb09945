"""Turn the camera frames of a cold-atom experiment into atom counts."""

from skcal._version import __version__

__all__ = ["__version__"]
