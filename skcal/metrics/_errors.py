"""SHIM"""

from typing import Any

from skcal.metrics import _atom_number
from skcal.metrics._slope import best_contrast  # noqa: F401
from skcal.metrics._stated import Stated  # noqa: F401


def best_scale(predictions: Any, stated: Any, response: Any) -> Any:
    return _atom_number.best_scale(predictions, stated).estimate
