"""Frames to superpixels: c_j = Σ (signal − background), over the pixels of block j.

The sums themselves are taken in ``blocks.py``, exactly if the pixels are integers.
"""

import operator
from collections.abc import Mapping
from contextlib import suppress
from itertools import cycle
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from skcal._estimator import all_or_nothing
from skcal._findings import Finding, FindingError, Message, Option, announce
from skcal._frames.blocks import Block, Grid, Window, block_sums
from skcal._frames.camera import Camera
from skcal._frames.conversion import Conversion
from skcal._frames.panels import with_panels
from skcal._frames.stack import ShotStack, cache_of, origin_of, panels_of
from skcal._frames.steps import (
    UNDEFINED_PIXELS,
    BinShot,
    Frames,
    FrameStep,
    about_shots,
    as_frames,
    converted,
    fill_doc,
    frame_findings,
    match_shots,
)
from skcal._statistics import Floats
from skcal._validation import as_real_array, check_finite, check_flag, check_shape

# On a finer grid, a conversion's sums would take more room than its map.
_MOST_BLOCKS_FROM_SUMS = 100_000


@fill_doc
class SuperpixelBinner(FrameStep):
    """Sum camera frames in blocks, and subtract the background.

    The sums are exact for integers, and in double precision for floats. Frames are
    read one at a time. Where the block does not divide the frame, the remainder forms
    smaller blocks at the bottom and on the right. Each panel of
    :func:`skcal.io.side_by_side` is binned by itself, within the same ``roi``.

    Parameters
    ----------
    block_size : int or (int, int), default=128
        Height and width of a superpixel, in pixels.
    roi : (top, bottom, left, right), default=None
        The region of interest, ``frame[top:bottom, left:right]``. Two slices, or two
        ``(start, stop)`` pairs, say the same. By default the whole frame.
    background : float or array of shape (height, width), default=None
        Counts to subtract from each pixel. Pairs of frames bring their own.
    flatten : bool, default=False
        Return ``(shots, rows * cols)``, with feature names, for other estimators.
    keep_pairs : bool, default=False
        Bin both frames of a pair and subtract nothing, for a
        :class:`BackgroundPredictor` that follows. Single frames are then accepted too.
    {frame_options}

    Attributes
    ----------
    shot_shape_ : tuple of int
        ``(height, width)``, or ``(2, height, width)`` if fitted on pairs.
    roi_ : (int, int, int, int)
        Top, bottom, left and right edge of the binned pixels.
    block_shape_ : (int, int)
        Pixels in a superpixel.
    grid_shape_ : (int, int)
        Superpixels in the grid.
    background_sums_ : ndarray of shape (rows, cols)
        What ``background`` takes from each superpixel.
    panels_ : int
        The number of panels. If there are several, the output has it as ``panels``.

    Examples
    --------
    >>> import numpy as np
    >>> frames = np.ones((1, 4, 5), dtype=np.uint16)
    >>> SuperpixelBinner(block_size=2).fit_transform(frames)
    array([[[4., 4., 2.],
            [4., 4., 2.]]])
    """

    background_sums_: Floats

    def __init__(
        self,
        block_size: int | tuple[int, int] = 128,
        *,
        roi: Any = None,
        background: ArrayLike | None = None,
        flatten: bool = False,
        n_jobs: int | None = None,
        saturation_level: float | None = None,
        keep_pairs: bool = False,
        check_frames: bool = True,
    ) -> None:
        self.block_size = block_size
        self.roi = roi
        self.background = background
        self.flatten = flatten
        self.n_jobs = n_jobs
        self.saturation_level = saturation_level
        self.keep_pairs = keep_pairs
        self.check_frames = check_frames

    @all_or_nothing
    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the shape of the frames and, from a few shots, the camera's flaws.

        Parameters
        ----------
        X : array-like or ShotStack
            ``(shots, height, width)``, or ``(shots, 2, height, width)`` for signal and
            background. ``(shots, width)`` is taken as frames of one row.
        y : ignored

        Returns
        -------
        self
        """
        self.block_shape_ = _parse_block(self.block_size)
        flatten = check_flag(self.flatten, "flatten")
        if check_flag(self.keep_pairs, "keep_pairs") and flatten:
            raise ValueError("keep_pairs=True needs the grid: set flatten=False.")

        frames = as_frames(X)
        one_row = frames.ndim < 3
        if one_row:
            frames = self._read_rows(X, reset=True)
        if frames.shape[1:-2] not in [(), (2,)] or 0 in frames.shape:
            raise ValueError(
                "X must have shape (shots, height, width), or (shots, 2, height, "
                f"width) for signal and background; got {frames.shape}. Absorption "
                "frames go through OpticalDensity first."
            )
        self._one_row_, self.shot_shape_ = one_row, frames.shape[1:]
        self.n_features_in_ = frames.shape[-2] * frames.shape[-1]
        self.panels_ = getattr(X, "panels", 1)
        self.roi_ = _parse_roi(self.roi, self._panels(frames)[0].shape[-2:])
        self.background_sums_ = self._bin_background()
        self._learn_cameras(frames, self._are_raw(frames))
        self.grid_shape_ = self.background_sums_.shape
        return self

    def transform(self, X: Any) -> Floats:
        """Return the counts in each superpixel.

        Parameters
        ----------
        X : array-like or ShotStack
            Shots of the shape seen by ``fit``, or one such shot.

        Returns
        -------
        ndarray of shape (shots, rows, cols)
            Float64 sums; see also ``flatten`` and ``keep_pairs``.
        """
        check_is_fitted(self, "roi_")
        frames = self._match(X)
        passes = self._checked(frames, self._are_raw(frames))
        parts, findings = zip(*(self._bin(*one) for one in passes), strict=True)
        sums = np.concatenate(parts, axis=-1) if self.panels_ > 1 else parts[0]
        sums -= self.background_sums_

        undefined: Any = ~np.isfinite(sums).reshape(len(sums), -1).all(axis=1)
        if found := about_shots(UNDEFINED_PIXELS, frames, undefined):
            raise FindingError(found)
        announce(finding for each in findings for finding in each)
        sums = sums.reshape(len(sums), -1) if self.flatten else sums
        return with_panels(sums, self.panels_) if self.panels_ > 1 else sums

    # Without this method scikit-learn leaves the output alone, which is what a grid
    # needs under the global setting transform_output="pandas".
    @available_if(lambda self: self.flatten)
    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """Name the flat output ``row0_col0``, ``row0_col1`` and so on."""
        check_is_fitted(self, "roi_")
        names = [f"row{row}_col{col}" for row, col in np.ndindex(self.grid_shape_)]
        return np.array(names, dtype=object)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose the container of flat output. A grid always stays an array."""
        return super().set_output(transform=transform) if self.flatten else self

    def _bin(
        self, panel: Frames, binning: BinShot
    ) -> tuple[Floats, list[Finding | None]]:
        raw, conversion = _conversion_of(panel)
        if conversion and np.prod(self.grid_shape_) <= _MOST_BLOCKS_FROM_SUMS:
            return conversion.bin(raw, binning, self.n_jobs)
        sums, faults = binning.of_all(panel, self.n_jobs)
        return sums, frame_findings(faults, panel)

    def _binning(self, panel: Frames) -> BinShot:
        subtract = len(self.shot_shape_) == 3 and not self.keep_pairs
        return BinShot(Grid(self.roi_, self.block_shape_), subtract=subtract)

    def _are_raw(self, frames: Frames) -> bool:
        """Say whether these come from the camera, and not from a step that checks."""
        made = converted.get(id(frames)) is frames
        return not (made or _conversion_of(self._panels(frames)[0])[1])

    def _upgrade(self, version: int) -> None:
        super()._upgrade(version)
        self.__dict__.pop("panel_steps_", None)

    def _read_rows(self, X: Any, *, reset: bool) -> NDArray[Any]:
        rows = validate_data(self, X, reset=reset, ensure_all_finite=False)
        check_finite(rows, "X")
        return rows[:, None, :]

    def _match(self, X: Any) -> Frames:
        frames = as_frames(X)
        if self._one_row_ and frames.ndim < 3:
            return self._read_rows(X, reset=False)
        frame = self.shot_shape_[-2:]
        advice = "Give frames of the size and orientation used in training."
        if self.keep_pairs:
            return match_shots(frames, [frame, (2, *frame)], advice)
        if frames.shape[-2:] == frame:
            advice = "Give a background frame with each shot only if training had one."
        return match_shots(frames, [self.shot_shape_], advice)

    def _bin_background(self) -> Floats:
        if self.background is not None and len(self.shot_shape_) > 2 + self.keep_pairs:
            raise ValueError(
                "background is given, but X holds pairs, which bring their own: it "
                "would be subtracted twice. Leave background=None."
            )
        given = 0 if self.background is None else self.background
        background = as_real_array(given, "background")
        grid = Grid(self.roi_, self.block_shape_)
        height, width = self.shot_shape_[-2:]
        frame, panel = np.atleast_2d(background), (height, width // self.panels_)
        if background.ndim == 0:
            sums = np.tile(float(background) * grid.areas, self.panels_)
        elif frame.shape[-2:] in (panel, (height, width)) and frame.shape[:-2] <= (1,):
            whole = np.tile(frame.reshape(height, -1), width // frame.shape[-1])
            sums = np.hstack(
                [block_sums(p, grid) for p in np.hsplit(whole, self.panels_)]
            )
        else:
            raise ValueError(
                f"background has shape {background.shape}. Give a number, or one frame "
                f"of shape {(height, width)}."
            )
        if not np.isfinite(sums).all():
            raise ValueError(
                "background contains NaN or infinity. Repair those pixels."
            )
        return sums


def expect_binning(binner: SuperpixelBinner, shots: ShotStack) -> None:
    """Let the steps before this unfitted binner take its sums in their own pass.

    Without this, ``i_sat="auto"`` reads the files once more. Results are the same.
    """
    for panel in panels_of(shots):
        window = _parse_roi(binner.roi, panel.shape[-2:])
        grid = Grid(window, _parse_block(binner.block_size))
        if np.prod(grid.shape) <= _MOST_BLOCKS_FROM_SUMS:
            cache_of(panel).notes[Grid] = (grid,)


def binner_to_arrays(binner: SuperpixelBinner) -> dict[str, Any]:
    """Return a fitted binner as the plain arrays of an export."""
    level = binner.saturation_level
    return {
        "frame_shape": binner.shot_shape_[-2:],
        "frames_per_shot": len(binner.shot_shape_) - 1,
        "roi": binner.roi_,
        "block_size": binner.block_shape_,
        "background": binner.background_sums_,
        "saturation_level": np.inf if level is None else level,
        "check_frames": int(binner.check_frames),
    } | {
        f"camera{panel}_{name}": value
        for panel, fields in enumerate(binner._cameras_ or [])
        for name, value in (fields or {}).items()
    }


def binner_from_arrays(data: Mapping[str, Any], panels: int) -> SuperpixelBinner:
    """Rebuild a binner from an export of any format. MATLAB makes all of it doubles."""
    frame, roi, block = (
        tuple(np.asarray_chkfinite(data[key]).astype(int).reshape(size).tolist())
        for key, size in [("frame_shape", 2), ("roi", 4), ("block_size", 2)]
    )
    pair = (2,) if data["frames_per_shot"].item() == 2 else ()
    blank = with_panels(np.broadcast_to(np.uint8(0), (1, *pair, *frame)), panels)
    binner = SuperpixelBinner(block, roi=roi, check_frames=False).fit(blank)
    binner.check_frames = bool(np.all(data.get("check_frames", True)))
    if (level := float(data["saturation_level"].item())) < np.inf:
        binner.saturation_level = level
    binner.background_sums_ = np.asarray_chkfinite(data["background"], float, "C")
    if binner.background_sums_.shape != binner.grid_shape_:
        raise ValueError("roi and block_size do not give the grid of the weights")
    binner._cameras_ = [
        Camera.read_fields(data, f"camera{panel}_", (roi[1] - roi[0], roi[3] - roi[2]))
        for panel in range(panels)
    ]
    return binner


def _parse_block(size: Any) -> Block:
    return check_shape((size, size) if np.ndim(size) == 0 else size, "block_size")


def _conversion_of(frames: Frames) -> tuple[Any, Conversion | None]:
    """Return the raw shots and their conversion, if an earlier step left it undone."""
    origin = origin_of(frames) if isinstance(frames, ShotStack) else None
    if origin and isinstance(origin[1], Conversion):
        return origin[0], origin[1]
    return frames, None


def _parse_roi(roi: Any, frame_shape: tuple[int, ...]) -> Window:
    """Return the four edges that ``roi`` describes."""
    height, width = frame_shape
    if roi is None:
        return 0, height, 0, width
    edges: list[Any] = []
    with suppress(TypeError, ValueError):
        for part, length in zip(roi, cycle(frame_shape)):
            if isinstance(part, slice) and part.step in (None, 1):
                edges += [part.start or 0, length if part.stop is None else part.stop]
                edges[-2:] = [
                    edge + length if edge < 0 else edge for edge in edges[-2:]
                ]
            else:
                edges += np.ravel(part).tolist()
        top, bottom, left, right = map(operator.index, edges)
        if 0 <= top < bottom <= height and 0 <= left < right <= width:
            return top, bottom, left, right
    raise ValueError(
        Message(
            Option("roi"),
            " must be (top, bottom, left, right) in whole pixels, within one frame of "
            f"{height} rows and {width} columns; got {roi!r}.",
        )
    )
