"""The background under the atoms, from the pixels around them."""

import copy
import warnings
import zlib
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skcal._estimator import VersionedEstimator
from skcal._numerics import leaks, lowrank
from skcal._numerics.blocks import block_means
from skcal._numerics.grid import Floats
from skcal._stack.frames import (
    Frames,
    PerShot,
    as_frames,
    as_stack,
    check_mask,
    finite_floats,
    match_shots,
)
from skcal._stack.stack import ShotStack, shots_of
from skcal._stack.sweep import with_progress
from skcal._validation import check_number
from skcal.exceptions import AtomsOutsideMaskWarning

# The training frames in memory hold at most this many values: large frames are
# fewer, and the changes between them are learned at a lower resolution.
_MOST_VALUES = 9_000_000
_FEWEST_FRAMES, _MOST_FRAMES = 64, 512
_MOST_AUTO_RANK = 24


class BackgroundPredictor(TransformerMixin, VersionedEstimator):
    """Predict the background under the atoms, so that the second frame can go.

    Learns a low-rank basis from the atom-free second frames of the training pairs, and
    fits it to the pixels outside ``atom_mask`` of each new frame. It serves stray light
    and probe fringes, on frames and on superpixels.

    The even and the odd training shots each give one basis. A new shot uses both. A
    training shot is recognised, and uses only the one that its own background frame is
    not part of, so it cannot look better than a new shot.

    Parameters
    ----------
    atom_mask : array of bool, shape (height, width)
        True where atoms may be.
    rank : "auto" or int, default="auto"
        Components in each basis, besides the mean frame. ``"auto"`` picks up to 24, by
        how well each basis predicts the other half's frames under the mask.

    Attributes
    ----------
    rank_ : int
        The rank in use.
    smoothing_ : float
        Width of the blur that rids the components of pixel noise, chosen like the rank.
    cv_errors_ : ndarray of shape (ranks,)
        Held-out mean squared error under the mask, for each rank from 0 up.
    mean_ : ndarray of shape (2, height, width)
        The mean background of each half.
    components_ : ndarray of shape (2, rank, rows, cols)
        The two bases, averaged in square blocks of ``binning_`` pixels.
    binning_ : int
        1, unless the frames are too large to learn from at full resolution.

    Examples
    --------
    >>> from skcal.datasets import make_shots
    >>> run = make_shots(40, frame_shape=(48, 64), stray_drift=0.1, random_state=0)
    >>> predictor = BackgroundPredictor(run.atom_mask).fit(run.X[:30])
    >>> predictor.transform(run.X[30:, 0]).shape
    (10, 48, 64)
    """

    def __init__(self, atom_mask: ArrayLike, *, rank: int | str = "auto") -> None:
        self.atom_mask = atom_mask
        self.rank = rank

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the bases.

        Parameters
        ----------
        X : array-like or ShotStack of shape (shots, 2, height, width)
            Signal frames, each with its atom-free frame.
        y : ignored

        Returns
        -------
        self
        """
        pairs = as_frames(X)
        if pairs.ndim != 4 or pairs.shape[1] != 2 or len(pairs) < 4:
            raise ValueError(
                "BackgroundPredictor learns from at least 4 pairs of a signal and an "
                f"atom-free frame, (shots, 2, height, width); got {pairs.shape}. After "
                "a SuperpixelBinner, set its keep_pairs=True."
            )
        mask = check_mask(self.atom_mask, pairs.shape[2:])
        n_frames = np.clip(_MOST_VALUES // mask.size, _FEWEST_FRAMES, _MOST_FRAMES)
        used = np.unique(np.linspace(0, len(pairs) - 1, n_frames).round().astype(int))
        self.binning_ = int(np.ceil(np.sqrt(len(used) * mask.size / _MOST_VALUES)))
        self._mask = block_means(mask, self.binning_) > 0
        check_mask(self._mask, self._mask.shape)
        ranks = self._ranks(len(used) // 2 - 1, int((~self._mask).sum()) // 4)
        halves, signal = self._read_halves(as_stack(pairs)[used])

        models = [lowrank.principal_components(half, ranks[-1]) for half in halves]
        errors = np.zeros((len(lowrank.SMOOTHINGS), ranks[-1] + 1))
        for (basis, noise), other in zip(models, halves[::-1], strict=True):
            for row, width in zip(errors, lowrank.SMOOTHINGS, strict=True):
                smoothed = lowrank.smooth(basis, width)
                row += lowrank.held_out_errors(smoothed, noise, other, self._mask) / 2
        self.smoothing_, self.rank_ = lowrank.choose_model(errors, ranks)
        self.cv_errors_ = errors[lowrank.SMOOTHINGS.index(self.smoothing_)]
        self._noise = float(np.mean([noise for _, noise in models]))
        del basis, smoothed
        self._bases = np.empty((2, self.rank_ + 1, *self._mask.shape))
        for half in 1, 0:
            self._bases[half] = lowrank.smooth(
                models.pop()[0][: self.rank_ + 1], self.smoothing_
            )
        outside = self._bases.reshape(-1, *self._mask.shape)[:, ~self._mask]
        self._gram = outside @ outside.T

        misfits = (
            frame - self._combine(self._weigh(frame, 1 - half))
            for half in (0, 1)
            for frame in halves[half][:32]
        )
        self._tile_noise = leaks.tile_noise(misfits, self._mask)
        # The mean of many shots is quieter than one, but may differ in lasting ways.
        if self._leaks(signal - self._combine(self._weigh(signal, None)), sigmas=4):
            _warn_outside("the mean training frame", 1)
        return self

    @property
    def components_(self) -> Floats:
        return self._bases[:, 1:]

    def predict(self, X: Any) -> Frames:
        """Return the background of each frame.

        Parameters
        ----------
        X : array-like or ShotStack
            Signal frames, or one of them. Of pairs, the second frame is ignored.

        Returns
        -------
        ndarray or ShotStack of shape (shots, height, width)
            Lazy if X is.
        """
        frames = self._match(X)
        return PerShot(copy.copy(self)._background, _warn_outside).apply(frames)

    def transform(self, X: Any) -> Frames:
        """Return each frame less its background. X is as for ``predict``."""
        frames = self._match(X)
        return PerShot(copy.copy(self)._foreground, _warn_outside).apply(frames)

    def _match(self, X: Any) -> Frames:
        check_is_fitted(self, "rank_")
        frame = self.mean_.shape[1:]
        advice = "Give frames of the size and orientation used in training."
        return match_shots(as_frames(X), [frame, (2, *frame)], advice)

    def _ranks(self, by_frames: int, by_pixels: int) -> list[int]:
        most = min(by_frames, by_pixels)
        if isinstance(self.rank, str) and self.rank == "auto":
            return list(range(min(most, _MOST_AUTO_RANK) + 1))
        rank = int(check_number(self.rank, "rank", minimum=0, integer=True))
        if rank > most:
            lack = "training shots" if rank > by_frames else "pixels outside atom_mask"
            raise ValueError(
                f"There are too few {lack} for rank={rank}. Use at most {most}, or "
                "'auto'."
            )
        return [rank]

    def _read_halves(self, pairs: ShotStack) -> tuple[list[NDArray[Any]], Floats]:
        """Return the even and odd background frames and the mean signal, binned."""
        small = len(pairs) * self._mask.size < _MOST_VALUES / 2
        kind = np.float64 if small else np.float32
        frames = np.empty((len(pairs), *self._mask.shape), dtype=kind)
        totals, signal = np.zeros(pairs.shape[1:], kind), np.zeros(self._mask.shape)
        self._half_of: dict[int, int] = {}
        for index, shot in enumerate(
            with_progress(shots_of(pairs), len(pairs), "Reading")
        ):
            pair = shot.read()
            binned = [
                finite_floats(block_means(f, self.binning_), shot.name) for f in pair
            ]
            self._half_of.update({_fingerprint(frame): index % 2 for frame in binned})
            totals[index % 2] += pair[1]
            signal += binned[0] / len(pairs)
            frames[index] = binned[1]
            del pair  # Or two shots would be in memory at once.
        halves = [frames[0::2], frames[1::2]]
        totals /= [[[len(half)]] for half in halves]
        self.mean_ = totals
        return halves, signal

    def _weigh(self, binned: Floats, half: int | None) -> Floats:
        """Return the weight of each image in both bases, using one half or both."""
        size = self.rank_ + 1
        if half is None:  # One scale for both means, and half the variance for each.
            mix = np.delete(np.eye(2 * size), size, axis=1) * np.sqrt(0.5)
            mix[[0, size], 0] = 0.5
        else:
            mix = np.eye(2 * size)[:, half * size : (half + 1) * size]
        overlaps = self._bases.reshape(2 * size, -1) @ (binned * ~self._mask).ravel()
        gram = mix.T @ self._gram @ mix
        return (mix @ lowrank.amplitudes(gram, overlaps @ mix, self._noise)).reshape(
            2, -1
        )

    def _combine(self, weights: Floats) -> Floats:
        return np.tensordot(weights, self._bases, axes=2)

    def _background(self, counts: NDArray[Any], name: str) -> tuple[Floats, int]:
        frame = counts[0] if counts.ndim == 3 else counts
        binned = finite_floats(block_means(frame, self.binning_), name)
        own = self._half_of.get(_fingerprint(binned))
        weights = self._weigh(binned, None if own is None else 1 - own)
        background = self._combine(weights)
        leaking = self._leaks(binned - background, sigmas=7)
        if self.binning_ > 1:  # The mean frames are known pixel by pixel.
            background -= np.tensordot(weights[:, 0], self._bases[:, 0], axes=1)
            background = background.repeat(self.binning_, 0).repeat(self.binning_, 1)
            background = background[: frame.shape[0], : frame.shape[1]]
            for weight, mean in zip(weights[:, 0], self.mean_, strict=True):
                background += float(weight) * mean
        return background, int(leaking)

    def _predict_one(self, frame: NDArray[Any], name: str) -> Floats:
        return PerShot(self._background, _warn_outside)(frame, name)

    def _foreground(self, counts: NDArray[Any], name: str) -> tuple[Floats, int]:
        background, leaking = self._background(counts, name)
        signal = counts[0] if counts.ndim == 3 else counts
        return np.subtract(signal, background, out=background), leaking

    def _leaks(self, misfit: Floats, sigmas: float) -> bool:
        rounding = 1e-6 * np.abs(self._bases[0, 0]).max()
        return leaks.stands_out(
            misfit, self._mask, max(sigmas * self._tile_noise, rounding)
        )


def _fingerprint(binned: Floats) -> int:
    return zlib.crc32(binned.astype("<f4", order="C").tobytes())


def _warn_outside(shots: str, count: int) -> None:
    warnings.warn(
        f"Atoms show outside atom_mask in {shots}. They are taken for background, "
        "which biases N and Jz. Enlarge the mask, or move it onto the clouds.",
        AtomsOutsideMaskWarning,
        stacklevel=4,
    )
