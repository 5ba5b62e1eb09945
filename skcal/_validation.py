"""Checks on arguments, with errors that name the argument and the shot."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from skcal._findings import Message, Option, list_shots
from skcal._statistics import Floats

# δ is a few MHz and Δ a few GHz, so a real shift is a hundred times smaller.
_LARGEST_FREQUENCY_SHIFT = 0.1
# The paper has 192 superpixels, and found that more change little. A fit holds about
# four copies of the counts, which at the second limit take 8 GB.
MOST_SUPERPIXELS, MOST_COUNTS = 100_000, 250_000_000
# Shares may have been rounded to two digits.
_SHARE_SUM_TOLERANCE = 0.021


def check_number(
    value: Any,
    name: str,
    *,
    minimum: float | None = None,
    above: float | None = None,
    maximum: float | None = None,
    integer: bool = False,
) -> float:
    """Return ``value`` if it is a finite number within the bounds."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Integral if integer else Real) and not isinstance(value, bool):
        number = float(value)  # type: ignore[arg-type]
        if (
            np.isfinite(number)
            and (minimum is None or number >= minimum)
            and (above is None or number > above)
            and (maximum is None or number <= maximum)
        ):
            return number
    limits = {"at least": minimum, "above": above, "at most": maximum}
    bounds = " and ".join(
        f"{word} {x:g}" for word, x in limits.items() if x is not None
    )
    kind = "an integer" if integer else "a finite number"
    raise ValueError(f"{name} must be {kind}{bounds and ', '}{bounds}; got {value!r}.")


def check_flag(value: Any, name: str) -> bool:
    """Return ``value`` if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_contrast(contrast: Any) -> float:
    """Return the Ramsey contrast, which is a fraction and not a percentage."""
    return check_number(contrast, "contrast", above=0, maximum=1)


def check_shape(value: Any, name: str) -> tuple[int, int]:
    """Return ``value`` as two positive integers."""
    if np.shape(value) != (2,):
        raise ValueError(f"{name} must be (rows, columns); got {value!r}.")
    rows, columns = (int(check_number(n, name, minimum=1, integer=True)) for n in value)
    return rows, columns


def as_real_array(values: Any, name: str) -> NDArray[Any]:
    """Return an array of integers or floats, without copying one that already is."""
    if sparse.issparse(values):
        raise TypeError(
            f"{name} is sparse, but dense data is required: use .toarray()."
        )
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries. Fill them, or drop those shots.")
    try:
        array = np.asarray(values)
    except ValueError as error:
        shapes = [np.shape(shot) for shot in values]
        odd = next((i for i, shape in enumerate(shapes) if shape != shapes[0]), 0)
        raise ValueError(
            f"Shot {odd} of {name} has shape {shapes[odd]}, but shot 0 has "
            f"{shapes[0]}. All shots must have one shape."
        ) from error
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} must be real.")
    if array.dtype.kind not in "biuf":
        try:
            array = array.astype(np.float64)
        except ValueError as error:
            raise ValueError(
                f"{name} must hold numbers ({error}). To read files, use skcal.io."
            ) from error
    return array


def check_finite(values: NDArray[Any], name: str) -> None:
    """Refuse NaN and infinity, naming the shots along the first axis."""
    finite = np.isfinite(values)
    if not finite.all():
        bad = np.flatnonzero(~finite.reshape(len(values), -1).all(axis=1))
        raise ValueError(
            f"{name} contains NaN or infinity in {list_shots(bad)}. Repair those "
            "values, or drop those shots from both the frames and the reference."
        )


def check_per_shot(values: ArrayLike, name: str, n_shots: int) -> Floats:
    """Return one finite float for each shot. A single number serves them all."""
    array = as_real_array(values, name).astype(np.float64)
    if array.ndim == 0:
        array = np.full(n_shots, array)
    if array.shape != (n_shots,):
        raise ValueError(
            f"{name} has shape {array.shape}, but there are {n_shots} shots. "
            "Give one value for each shot."
        )
    check_finite(array, name)
    return array


def check_weights(sample_weight: ArrayLike | None, n_shots: int) -> Floats:
    """Return the shots' weights, which are 1 by default."""
    if sample_weight is None:
        return np.ones(n_shots)
    weights = check_per_shot(sample_weight, "sample_weight", n_shots)
    if (weights < 0).any():
        raise ValueError(
            f"sample_weight is negative in {list_shots(np.flatnonzero(weights < 0))}. "
            "Use 0 to leave a shot out."
        )
    if not weights.any():
        raise ValueError("sample_weight is all zero: some weights must be positive.")
    return weights


def check_reference(y: ArrayLike | None, n_shots: int) -> tuple[Floats, Floats]:
    """Split ``y`` into Jz and δ/Δ. None stands for balanced shots: both are 0."""
    if y is None:
        return np.zeros(n_shots), np.zeros(n_shots)
    array = as_real_array(y, "y").astype(np.float64)
    if array.ndim == 0 or array.shape[1:] not in [(), (1,), (2,)]:
        raise ValueError(
            "y must have shape (shots,) for Jz, or (shots, 2) for Jz and the "
            f"frequency shift δ/Δ; got {array.shape}."
        )
    if len(array) != n_shots:
        raise ValueError(
            f"y has {len(array)} rows, but there are {n_shots} shots. Give one row "
            "for each shot, in the same order."
        )
    check_finite(array, "y")
    if array.shape[1:] != (2,):
        return array.ravel(), np.zeros(n_shots)
    jz, shift = array.T
    worst = int(np.abs(shift).argmax())
    if abs(shift[worst]) > _LARGEST_FREQUENCY_SHIFT:
        raise ValueError(
            f"The second column of y is {shift[worst]:g} in shot {worst}, too large "
            "for the frequency shift δ/Δ. Put Jz first, and divide an offset in Hz by "
            "the detuning Δ (3.417e9 Hz in rubidium-87)."
        )
    return jz, shift


def read_shares(y: ArrayLike, n_shots: int, n_clouds: int | None) -> Floats:
    """Return expected shares as ``(shots, clouds)``. One row serves all shots."""
    shares = np.atleast_1d(as_real_array(y, "y").astype(np.float64))
    n_clouds = n_clouds or shares.shape[-1]
    if shares.shape not in [(n_clouds,), (n_shots, n_clouds)]:
        raise ValueError(
            Message(
                f"The shares have shape {shares.shape}, but there are {n_shots} shots "
                f"of {n_clouds} clouds. Give one share for each cloud of each shot, or "
                "set ",
                Option("clouds"),
                " if their number is wrong.",
            )
        )
    shares = np.broadcast_to(shares, (n_shots, n_clouds))
    check_finite(shares, "y")
    if (wrong := wrong_shares(shares)).any():
        raise ValueError(
            "The shares must be at least 0 and sum to 1, but do not in "
            f"{list_shots(np.flatnonzero(wrong))}. Divide populations or percentages "
            "by their sum."
        )
    return shares / shares.sum(axis=1, keepdims=True)


def wrong_shares(shares: Floats) -> NDArray[np.bool_]:
    """Mark the rows of ``(shots, clouds)`` that are not fractions which sum to 1."""
    sum_to_one = np.abs(shares.sum(axis=1) - 1) <= _SHARE_SUM_TOLERANCE
    return ~sum_to_one | (shares < 0).any(axis=1)


def check_size(n_rows: int, n_superpixels: int) -> None:
    """Refuse a fit that would run until memory ends. Two clouds give a row a shot."""
    if n_superpixels > MOST_SUPERPIXELS:
        excess = (
            f"{n_superpixels:,} superpixels are more than the limit of "
            f"{MOST_SUPERPIXELS:,}"
        )
    elif n_rows * n_superpixels > MOST_COUNTS:
        excess = (
            f"{n_rows:,} residuals of {n_superpixels:,} superpixels are more than the "
            f"limit of {MOST_COUNTS:,} values"
        )
    else:
        return
    raise ValueError(
        Message(
            f"{excess}. A few hundred superpixels are enough: raise ",
            Option("block_size"),
            ", or crop with ",
            Option("roi"),
            ".",
        )
    )
