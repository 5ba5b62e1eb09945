"""A calibration's figures, warnings and plots in one HTML file."""

from skcal.report._write import write_report

__all__ = ["write_report"]
