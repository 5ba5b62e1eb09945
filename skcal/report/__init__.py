"""A calibration's figures, warnings and plots in one HTML file."""

from skcal.report._report import Report as Report
from skcal.report._report import build_report as build_report
from skcal.report._report import write_report
from skcal.report._run import write_run_report as write_run_report

# The other names serve the command, and may change.
__all__ = ["write_report"]
