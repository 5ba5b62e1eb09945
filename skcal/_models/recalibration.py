"""Making a model again."""

from typing import Any

from sklearn.base import clone


def refit(model: Any, X: Any, y: Any) -> Any:
    """Return what the model would be, had it been made from these shots."""
    return clone(model).fit(X, y)
