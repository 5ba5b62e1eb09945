"""The settings and versions that it takes to repeat a calibration, as text."""

import hashlib
import platform
import sys
from importlib import import_module
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from skcal._calibration.interface import inner, unwrap

_LIBRARIES = {
    "skcal": "skcal",
    "scikit-learn": "sklearn",
    "NumPy": "numpy",
    "SciPy": "scipy",
    "matplotlib": "matplotlib",
}
_LEARNED = "best_params_", "alpha_", "intercept_", "n_shots_fitted_"
_LARGEST_ARRAY_SHOWN = 256


def find_searches(model: Any) -> list[Any]:
    """Return the fitted searches in a model, whether round a Pipeline or inside it."""
    if (within := inner(model)) is not None:
        return [model] * (not isinstance(model, FrozenEstimator)) + find_searches(
            within
        )
    if isinstance(model, Pipeline):
        return [search for _, step in model.steps for search in find_searches(step)]
    return []


def settings_tables(run: dict[str, Any], model: Any) -> list[tuple[str, Any]]:
    """Return a heading and a table for the run, each step, and the versions."""
    transformers, regressor = unwrap(model)
    tables = [("Run", run)]
    for part in [*find_searches(model), *transformers, regressor]:
        values = part.get_params(deep=False) if hasattr(part, "get_params") else {}
        values |= {
            name: getattr(part, name) for name in _LEARNED if hasattr(part, name)
        }
        tables.append(
            (type(part).__name__, {k: describe(v) for k, v in values.items()})
        )
    versions = {name: import_module(m).__version__ for name, m in _LIBRARIES.items()}
    python = f"{platform.python_version()} on {platform.system()} {platform.machine()}"
    return [*tables, ("Versions", versions | {"Python": python})]


def describe(value: Any) -> str:
    """Return a value in full, or a checksum if it is an array too large to read."""
    if isinstance(value, np.ndarray) and value.size > _LARGEST_ARRAY_SHOWN:
        digest = hashlib.sha256(value.tobytes()).hexdigest()[:16]
        return f"{value.dtype} array of shape {value.shape}, SHA-256 {digest}…"
    if isinstance(value, np.ndarray | np.generic):
        return repr(value.tolist())
    if isinstance(value, dict):
        return "{" + ", ".join(f"{k!r}: {describe(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(describe, value)) + "]"
    if isinstance(value, BaseEstimator):
        with config_context(print_changed_only=True):
            return " ".join(value.__repr__(N_CHAR_MAX=sys.maxsize).split())
    return repr(value)
