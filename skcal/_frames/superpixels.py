"""Frames to superpixels."""

import operator
from contextlib import suppress
from dataclasses import replace
from itertools import cycle
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from skcal._estimator import all_or_nothing
from skcal._findings import Finding, FindingError, Message, Option, announce
from skcal._frames.blocks import (
    Block,
    Grid,
    Window,
    block_areas,
    block_sums,
    grid_shape,
)
from skcal._frames.conversion import Conversion, expect_grid, is_converted
from skcal._frames.frame_checks import BinShot, FrameCheck
from skcal._frames.panels import with_panels
from skcal._frames.reading import (
    UNDEFINED_PIXELS,
    Frames,
    about_shots,
    as_frames,
    as_stack,
    match_shots,
)
from skcal._frames.stack import ShotStack, origin_of, panels_of
from skcal._frames.steps import FrameStep, fill_doc
from skcal._statistics import Floats
from skcal._validation import (
    as_real_array,
    check_finite,
    check_flag,
    check_shape,
)

# On a finer grid, a conversion's sums would take more room than its map.
_MOST_BLOCKS_FROM_SUMS = 2**17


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
        """Learn the shape of the frames and, from a few shots, their dead pixels.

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
        block = _parse_block(self.block_size)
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
        self._one_row, self.shot_shape_ = one_row, frames.shape[1:]
        self.n_features_in_ = frames.shape[-2] * frames.shape[-1]
        panels, self.block_shape_ = getattr(X, "panels", 1), block
        self.roi_ = _parse_roi(self.roi, (frames.shape[-2], frames.shape[-1] // panels))
        if panels > 1:
            parts = self._fit_panels(frames, panels)
            self.background_sums_ = np.hstack([one.background_sums_ for one in parts])
        else:
            self.background_sums_ = self._bin_background(
                frames.shape[1:], self.roi_, block
            )
            stack, self._usual = as_stack(frames), None
            if not (_conversion_of(stack)[1] or is_converted(frames)):
                self._learn_usual(stack)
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
        binned = [
            step._bin(as_stack(panel), is_converted(frames))
            for step, panel in self._each_panel(frames)
        ]
        sums = np.concatenate([part for part, _ in binned], axis=-1)
        sums -= self.background_sums_

        undefined: Any = ~np.isfinite(sums).reshape(len(sums), -1).all(axis=1)
        if found := about_shots(UNDEFINED_PIXELS, as_stack(frames), undefined):
            raise FindingError(found)
        announce(finding for _, findings in binned for finding in findings)
        shape = (len(sums), -1) if self.flatten else sums.shape
        return with_panels(sums.reshape(shape), self.panels_)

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
        self, stack: ShotStack, checked: bool
    ) -> tuple[Floats, list[Finding | None]]:
        grid, check = Grid(self.roi_, self.block_shape_), self._check()
        raw, conversion = _conversion_of(stack)
        if conversion and np.prod(self.grid_shape_) <= _MOST_BLOCKS_FROM_SUMS:
            return conversion.bin(raw, grid, check.level, self.n_jobs)
        if conversion or checked:  # The step before checks the raw frames.
            check = replace(check, search=False)
        alone: list[Any] = [] if check.reducers else [self._binning()]
        sums, findings = check.reduce(
            stack, alone, lambda one: one if alone else one.sums, self.n_jobs
        )
        return np.array(sums), findings

    def _check(self, *_: Any) -> FrameCheck:  # type: ignore[override]
        return super()._check(self.roi_, self._binning())

    def _binning(self) -> BinShot:
        subtract = len(self.shot_shape_) == 3 and not self.keep_pairs
        return BinShot(self.roi_, self.block_shape_, subtract)

    def _read_rows(self, X: Any, *, reset: bool) -> NDArray[Any]:
        rows = validate_data(self, X, reset=reset, ensure_all_finite=False)
        check_finite(rows, "X")
        return rows[:, None, :]

    def _match(self, X: Any) -> Frames:
        frames = as_frames(X)
        if self._one_row and frames.ndim < 3:
            return self._read_rows(X, reset=False)
        frame = self.shot_shape_[-2:]
        advice = "Give frames of the size and orientation used in training."
        if self.keep_pairs:
            return match_shots(frames, [frame, (2, *frame)], advice)
        if frames.shape[-2:] == frame:
            advice = "Give a background frame with each shot only if training had one."
        return match_shots(frames, [self.shot_shape_], advice)

    def _bin_background(
        self, shot_shape: tuple[int, ...], window: Window, block: Block
    ) -> Floats:
        if self.background is None:
            return np.zeros(grid_shape(window, block))
        if len(shot_shape) == 3 and not self.keep_pairs:
            raise ValueError(
                "background is given, but X holds pairs, which bring their own: it "
                "would be subtracted twice. Leave background=None."
            )
        background = as_real_array(self.background, "background")
        if background.shape not in [(), shot_shape[-2:], (1, *shot_shape[-2:])] and (
            (1, *background.shape) != shot_shape
        ):
            raise ValueError(
                f"background has shape {background.shape}. Give a number, or one frame "
                f"of shape {shot_shape[-2:]}."
            )
        if background.ndim == 0:
            sums = float(background) * block_areas(window, block)
        else:
            sums = block_sums(background.reshape(shot_shape[-2:]), window, block)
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
        if np.prod(grid_shape(*grid)) <= _MOST_BLOCKS_FROM_SUMS:
            expect_grid(panel, grid)


def _parse_block(size: Any) -> Block:
    return check_shape((size, size) if np.ndim(size) == 0 else size, "block_size")


def _conversion_of(stack: ShotStack) -> tuple[ShotStack, Conversion | None]:
    """Return the raw shots and their conversion, if an earlier step left it undone."""
    raw, function = origin_of(stack) or (stack, None)
    return (raw, function) if isinstance(function, Conversion) else (stack, None)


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
