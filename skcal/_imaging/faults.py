"""Kept for the report, which still imports this name."""

from skcal._imaging.frame_checks import FrameFaults as FrameFaults
