"""This has moved."""

from skcal._checks.scene import check_readout

__all__ = ["check_readout"]
