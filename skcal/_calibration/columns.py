"""Saying what a column of numbers means, so that no model has to guess it."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from skcal._statistics import Floats
from skcal._validation import as_real_array

IN_WORDS = {
    "jz": "Jz in atoms",
    "phase": "the phases of a scan",
    "shares": "the share of each cloud",
    "ellipse": "no reference",
}


class Column(np.ndarray):
    """An array whose rows keep their meaning through slices, folds and searches."""

    meaning: ClassVar[str]

    def __array_wrap__(
        self, array: Any, context: Any = None, return_scalar: bool = False
    ) -> Any:
        """Return a plain array from arithmetic: the sine of a phase is no phase."""
        return np.asarray(array)[()]


class _Jz(Column):
    meaning = "jz"


class _Phase(Column):
    meaning = "phase"


class _Shares(Column):
    meaning = "shares"


def as_jz(values: ArrayLike) -> Floats:
    """Mark ``y`` as a reference Jz, so that a model reads it as that or refuses it.

    Parameters
    ----------
    values : array-like of shape (shots,) or (shots, 2)
        Jz in atoms, and optionally the frequency shift δ/Δ.

    Returns
    -------
    ndarray
        The same numbers. Slices keep the mark, and arithmetic drops it.
    """
    return as_real_array(values, "Jz").astype(float).view(_Jz)


def as_phase(values: ArrayLike) -> Floats:
    """Mark ``y`` as the phases of a scan, so that a model reads it so or refuses it.

    Parameters
    ----------
    values : array-like of shape (shots,)
        What was scanned: the phase in radians, or the length of a pulse.

    Returns
    -------
    ndarray
        The same numbers. Slices keep the mark, and arithmetic drops it.
    """
    return as_real_array(values, "The phase").astype(float).view(_Phase)


def as_shares(values: ArrayLike) -> Floats:
    """Mark ``y`` as the clouds' shares, so that a model reads it so or refuses it.

    Parameters
    ----------
    values : array-like of shape (shots, clouds) or (clouds,)
        The share of the atoms that each cloud should hold.

    Returns
    -------
    ndarray
        The same numbers. Slices keep the mark, and arithmetic drops it.
    """
    return as_real_array(values, "The shares").astype(float).view(_Shares)


def meaning_of(y: Any) -> str | None:
    """Return what the user has marked ``y`` as, if anything."""
    return y.meaning if isinstance(y, Column) else None


def require_meaning(y: Any, meaning: str, taker: str = "this model") -> None:
    """Refuse a ``y`` that the user has marked as something else."""
    if (stated := meaning_of(y)) not in (None, meaning):
        raise ValueError(
            f"The reference holds {IN_WORDS[str(stated)]}, but {taker} takes "
            f"{IN_WORDS[meaning]}. Give that instead, or fit a model of the other kind."
        )
