"""Saving and loading fitted models with joblib."""

import os
from pathlib import Path
from typing import Any

import joblib
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skcal._estimator import NewerFormatError
from skcal._storage.atomic import atomic_write


def save_model(model: Any, path: str | os.PathLike[str]) -> None:
    """Save a fitted model with joblib, so that a failure leaves the old file whole.

    Parameters
    ----------
    model : estimator
        A fitted regressor, Pipeline or search.
    path : str or path-like
        The file to write.
    """
    check_is_fitted(model)
    with atomic_write(path) as file:
        joblib.dump(model, file)


def load_model(path: str | os.PathLike[str]) -> Any:
    """Load a model that :func:`save_model` or ``joblib.dump`` wrote.

    A joblib file runs code when it is loaded, so load only files that you trust.
    :func:`export_model` writes plain data instead.

    Parameters
    ----------
    path : str or path-like
        The file to read.

    Returns
    -------
    estimator
        The fitted model.
    """
    with Path(path).expanduser().open("rb") as file:
        try:
            model = joblib.load(file)
        except NewerFormatError as error:
            raise NewerFormatError(f"{path}: {error}") from None
        except (ImportError, AttributeError) as error:
            raise ValueError(
                f"{path} needs code that is not installed ({error}). If a newer "
                "release saved it, upgrade skcal and scikit-learn."
            ) from error
        except Exception as error:  # Unpickling damaged bytes can raise anything.
            raise ValueError(
                f"{path} is damaged or is not a saved model ({error!r}). Give a file "
                "that save_model wrote."
            ) from error
    if not isinstance(model, BaseEstimator):
        raise ValueError(
            f"{path} holds a {type(model).__name__}, not a model. Give a file that "
            "save_model wrote."
        )
    return model
