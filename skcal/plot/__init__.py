"""Pictures of a calibration, as scikit-learn style displays.

Drawing needs matplotlib, from the extra ``skcal[plot]``. The displays hold angles in
radians, and draw them in mrad.
"""

from skcal.plot._allan import AllanDeviationDisplay
from skcal.plot._comparison import ComparisonDisplay, PopulationNoiseDisplay
from skcal.plot._ellipse import EllipseDisplay
from skcal.plot._fringe import FringeDisplay
from skcal.plot._learning_curve import LearningCurveDisplay
from skcal.plot._projection_noise import ProjectionNoiseDisplay
from skcal.plot._residuals import ResidualDisplay
from skcal.plot._search_curve import SearchCurveDisplay
from skcal.plot._superpixels import SuperpixelDisplay
from skcal.plot._weight_map import WeightMapDisplay

__all__ = [
    "AllanDeviationDisplay",
    "ComparisonDisplay",
    "EllipseDisplay",
    "FringeDisplay",
    "LearningCurveDisplay",
    "PopulationNoiseDisplay",
    "ProjectionNoiseDisplay",
    "ResidualDisplay",
    "SearchCurveDisplay",
    "SuperpixelDisplay",
    "WeightMapDisplay",
]
