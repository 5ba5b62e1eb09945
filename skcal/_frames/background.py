"""The background under the atoms, from the pixels around them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from skcal._estimator import all_or_nothing
from skcal._findings import announce
from skcal._frames.background_basis import Bases, Coarse, Scaling, learn_bases
from skcal._frames.blocks import Grid
from skcal._frames.cache import digest
from skcal._frames.conversion import ATOMS_OUTSIDE, Assemble, Conversion, Tally
from skcal._frames.mask import check_mask
from skcal._frames.panels import join_panels
from skcal._frames.stack import ShotStack, cache_of, panels_of
from skcal._frames.steps import (
    BinShot,
    Frames,
    FrameStep,
    as_frames,
    as_stack,
    evenly_spaced,
    fill_doc,
    match_shots,
)
from skcal._frames.sweep import Reducer, remember
from skcal._statistics import Floats
from skcal._validation import check_number

# The training frames in memory hold at most this many values: large frames are
# fewer, and the changes between them are learned at a lower resolution.
_MOST_VALUES = 9_000_000
_FEWEST_FRAMES, _MOST_FRAMES = 64, 512
_MOST_AUTO_RANK = 24

_OUTSIDE_IN_THE_MEAN = replace(
    ATOMS_OUTSIDE,
    evidence=ATOMS_OUTSIDE.evidence.format(shots="the mean training frame"),
)


@fill_doc
class BackgroundPredictor(FrameStep):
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
    {frame_options}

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
    panel_steps_ : list of BackgroundPredictor
        After :func:`skcal.io.side_by_side`, the predictor of each panel. These have
        the attributes above, and the whole has only ``mean_``.

    Examples
    --------
    >>> from skcal.datasets import make_shots
    >>> run = make_shots(40, frame_shape=(48, 64), stray_drift=0.1, random_state=0)
    >>> predictor = BackgroundPredictor(run.atom_mask).fit(run.X[:30])
    >>> predictor.transform(run.X[30:, 0]).shape
    (10, 48, 64)
    """

    mean_: Floats
    binning_: int
    _bases_: dict[str, Any]  # The fields of `Bases`.

    def __init__(
        self,
        atom_mask: ArrayLike,
        *,
        rank: int | str = "auto",
        n_jobs: int | None = None,
        saturation_level: float | None = None,
        check_frames: bool = True,
    ) -> None:
        self.atom_mask = atom_mask
        self.rank = rank
        self.n_jobs = n_jobs
        self.saturation_level = saturation_level
        self.check_frames = check_frames

    @all_or_nothing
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
        pairs = self._read(X)
        if pairs.ndim != 4 or pairs.shape[1] != 2:
            raise _too_few_pairs(pairs)
        self._learn_cameras(pairs)
        if self.panels_ > 1:
            self._fit_panels(pairs)
            self.mean_ = np.concatenate([one.mean_ for one in self.panel_steps_], -1)
        else:
            self._learn(shots_for_background(as_stack(pairs)), 0.0, self.n_jobs)
        self._warn_of_learning_from(pairs)
        return self

    @property
    def components_(self) -> Floats:
        return self._bases_["images"][:, 1:]  # type: ignore[no-any-return]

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
        return self._convert(X, subtract=False)

    def transform(self, X: Any) -> Frames:
        """Return each frame less its background. X is as for ``predict``."""
        return self._convert(X, subtract=True)

    def _match(self, X: Any) -> Frames:
        check_is_fitted(self, "mean_")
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

    def _learn(self, shots: ShotStack, dark: Any, n_jobs: int | None) -> Self:
        """Learn from the first two exposures, less ``dark``."""
        if len(shots) < 4:
            raise _too_few_pairs(shots)
        mask = check_mask(self.atom_mask, shots.shape[2:])
        most = np.clip(_MOST_VALUES // mask.size, _FEWEST_FRAMES, _MOST_FRAMES)
        used = evenly_spaced(len(shots), most)
        binning = int(np.ceil(np.sqrt(len(used) * mask.size / _MOST_VALUES)))
        scaling, pairs = Scaling.of(mask.shape, binning, dark), shots[used]
        mask = Coarse(0, binning)(mask.view(np.uint8), "atom_mask") > 0
        check_mask(mask, mask.shape)
        ranks = self._ranks(len(used) // 2 - 1, int((~mask).sum()) // 4)
        kind = np.float64 if len(used) * mask.size < _MOST_VALUES / 2 else np.float32
        self._bases_, self.smoothing_, self.cv_errors_, straying = remember(
            pairs,
            ("bases", binning, *ranks, digest(mask, dark)),
            lambda: learn_bases(pairs, scaling, mask, ranks, kind, n_jobs),
        )
        self.mean_, self.binning_ = self._bases_["means"], binning
        self.rank_ = self.components_.shape[1]
        announce([_OUTSIDE_IN_THE_MEAN] * straying)
        return self

    def _upgrade(self, version: int) -> None:
        super()._upgrade(version)
        if "_bases" in (state := self.__dict__):
            names = "mask", "gram", "noise", "tile_noise", "half_of"
            self._bases_ = {"images": state.pop("_bases"), "means": self.mean_}
            self._bases_ |= {name: state.pop(f"_{name}") for name in names}

    def _convert(self, X: Any, *, subtract: bool) -> Frames:
        return join_panels(
            [
                _Background(check, self.n_jobs, bases_of(step), subtract).apply(panel)
                for step, panel, check in self._each_panel(self._match(X))
            ]
        )


def _too_few_pairs(X: Frames) -> ValueError:
    return ValueError(
        "BackgroundPredictor learns from at least 4 pairs of a signal and an "
        f"atom-free frame, (shots, 2, height, width); got {X.shape}. After a "
        "SuperpixelBinner, set its keep_pairs=True."
    )


def bases_of(predictor: BackgroundPredictor, dark: Any = 0.0) -> Bases:
    """Return what a fitted predictor does to a frame, once ``dark`` is taken off."""
    scaling = Scaling.of(predictor.mean_.shape[1:], predictor.binning_, dark)
    return Bases(scaling, **predictor._bases_)


def fit_probe(
    predictor: BackgroundPredictor, shots: ShotStack, dark: Floats, n_jobs: int | None
) -> BackgroundPredictor:
    """Return a copy that is fitted to the probe frames, less ``dark``."""
    return clone(predictor)._learn(shots, dark, n_jobs or predictor.n_jobs)  # type: ignore[no-any-return]


@contextmanager
def one_background(X: Any) -> Iterator[None]:
    """Meanwhile, let fits to folds of these shots learn the background from all.

    On large frames that saves most of a refit's time. It flatters no held-out shot:
    only frames without atoms are learned from, and never a shot's own for that shot.
    """
    large = (
        isinstance(X, ShotStack)
        and np.prod(X.shape[-2:]) * _FEWEST_FRAMES > _MOST_VALUES
    )
    for panel in (panels := panels_of(X) if large else []):
        cache_of(panel).notes[one_background] = panel
    try:
        yield
    finally:
        for panel in panels:
            cache_of(panel).notes.pop(one_background, None)


def shots_for_background(shots: ShotStack) -> ShotStack:
    """Return these shots, or within `one_background` the run that they are part of."""
    return cache_of(shots).notes.get(one_background, shots)  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class _Background(Conversion):
    """The background is linear in its weights, and so are its block sums."""

    bases: Bases
    subtract: bool

    def convert(self, counts: NDArray[Any], name: str, out: Floats) -> Tally:
        weights, straying = self.bases.of_raw(counts, name)
        self.bases.write_frame(weights, out)
        if self.subtract:
            np.subtract(counts[0] if counts.ndim == 3 else counts, out, out=out)
        return 0, straying

    def binning(self, grid: Grid) -> tuple[list[Reducer], Assemble]:
        images = self.bases.block_sums(grid).swapaxes(0, 1)

        def assemble(weighed: Any, binned: Any) -> tuple[Floats, Tally]:
            sums, signal = weighed[0] @ images, binned[0].reshape(-1, *grid.shape)[0]
            return signal - sums if self.subtract else sums, (0, weighed[1])

        return [self.bases, BinShot(grid)], assemble
