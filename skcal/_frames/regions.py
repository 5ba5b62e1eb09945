"""Moved."""

from skcal._frames.clouds import SIDES, region_signs  # noqa: F401
