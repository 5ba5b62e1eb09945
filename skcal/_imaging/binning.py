"""Kept for a test that still imports this name."""

from skcal._imaging.frame_checks import BinShot  # noqa: F401
