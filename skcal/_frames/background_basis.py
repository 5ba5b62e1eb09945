"""Learning the two bases of a predicted background, and weighing them for a frame."""

import zlib
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from skcal._frames import lowrank
from skcal._frames.blocks import (
    Grid,
    block_sums,
    compose,
    enlarged_block_sums,
    is_short,
)
from skcal._frames.cache import digest
from skcal._frames.conversion import check_pixels
from skcal._frames.mask import stands_out, tiles
from skcal._frames.stack import ShotStack, cache_of, shots_of
from skcal._frames.sweep import Reader, Reducer, reduce_shots, with_progress
from skcal._frames.threads import in_threads
from skcal._statistics import Floats

# A tile beyond the mask holds atoms if it is this many times the usual misfit. The
# mean of many shots is quieter than one, but may differ in lasting ways.
_SIGMAS_IN_A_SHOT, _SIGMAS_IN_THE_MEAN = 7, 4
_FRAMES_FOR_NOISE = 32
_ROUNDING = 1e-6  # Of the background: the misfit that frames without noise may show.


@dataclass(frozen=True)
class Coarse(Reducer):
    """One exposure, summed in square blocks, in few bytes and without rounding."""

    exposure: int
    binning: int = 1
    at_once: ClassVar[int] = 32

    @property
    def only_exposure(self) -> int:
        return self.exposure

    def __call__(self, counts: NDArray[Any], name: str) -> NDArray[Any]:
        frame = counts[self.exposure] if counts.ndim == 3 else counts
        if self.binning == 1:
            return check_pixels(frame.copy(), name)  # A view would keep the whole shot.
        sums = block_sums(frame, Grid.whole(frame.shape, self.binning))
        if is_short(frame.dtype) and self.binning <= 16:  # These sums stay below 2**24.
            return sums.astype(np.float32)
        return check_pixels(sums, name)


class Scaling(NamedTuple):
    """The step from a frame's `Coarse` sums to its block means less the dark counts."""

    binning: int
    dark: Floats
    dark_sums: Floats
    areas: Floats

    @classmethod
    def of(cls, shape: tuple[int, ...], binning: int, dark: Any = 0.0) -> Self:
        grid = Grid.whole(shape, binning)
        sums = block_sums(dark, grid) if np.ndim(dark) else dark * grid.areas
        return cls(binning, dark, sums, grid.areas)

    def __call__(self, sums: NDArray[Any]) -> Floats:
        return (sums - self.dark_sums) / self.areas


@dataclass(frozen=True, eq=False)
class Bases(Reducer):
    """The mean and the components of each half of the training shots.

    They reduce a signal frame to its background's weights, and whether atoms stray.
    """

    scaling: Scaling
    images: Floats  # (2, 1 + rank, rows, cols), in the blocks of ``scaling``.
    means: Floats  # (2, height, width): the first images, pixel by pixel.
    mask: NDArray[np.bool_]  # (rows, cols), True where atoms may be.
    gram: Floats  # The images' products beyond the mask.
    noise: float  # The variance of a block.
    tile_noise: float  # The usual misfit of a tile beyond the mask.
    half_of: dict[int, int]  # The half of each training frame, by its fingerprint.

    @cached_property
    def key(self) -> Hashable:
        """The fingerprints and ``gram`` stand for the images, which are many."""
        prints = list(self.half_of.items())
        return digest(self.mask, self.gram, [self.noise, self.tile_noise], prints)

    @property
    def sources(self) -> list[Reducer]:
        return [Coarse(0, self.scaling.binning)]

    def __call__(self, counts: list[NDArray[Any]], name: str) -> tuple[Floats, bool]:
        own = self.half_of.get(_fingerprint(binned := self.scaling(counts[0])))
        weights, misfit = self.fit(binned, None if own is None else 1 - own)
        return weights, self.shows_atoms(misfit, _SIGMAS_IN_A_SHOT)

    def of_raw(self, counts: NDArray[Any], name: str) -> tuple[Floats, bool]:
        """Return the same for a shot that is at hand."""
        return self([source(counts, name) for source in self.sources], name)

    @cached_property
    def _beyond(self) -> tuple[NDArray[np.intp], Floats, Floats]:
        """The places beyond the mask, the images there, and the images' tiles."""
        images = self.images.reshape(-1, *self.mask.shape)
        places = np.flatnonzero(~self.mask)
        tiled = np.array([tiles(image, self.mask).ravel() for image in images])
        return places, images.reshape(len(images), -1).take(places, axis=1), tiled

    def fit(self, binned: Floats, half: int | None) -> tuple[Floats, Floats]:
        """Return the images' weights, from one half or both, and the misfit's tiles."""
        (places, beyond, tiled), size = self._beyond, self.images.shape[1]
        mix = np.eye(2 * size)  # The images' weights for a unit of each amplitude.
        if half is None:  # They share one scale for their means, and half the variance.
            mix = np.delete(mix, size, axis=1) * np.sqrt(0.5)
            mix[[0, size], 0] = 0.5
        else:
            mix = np.hsplit(mix, 2)[half]
        overlaps = beyond @ binned.take(places) @ mix
        weights = mix @ lowrank.amplitudes(
            mix.T @ self.gram @ mix, overlaps, self.noise
        )
        seen = tiles(binned, self.mask)
        return weights, seen - (weights @ tiled).reshape(seen.shape)

    def shows_atoms(self, misfit: Floats, sigmas: float) -> bool:
        rounding = _ROUNDING * np.abs(self._beyond[2][0]).max()
        return stands_out(misfit, max(sigmas * self.tile_noise, rounding))

    def write_frame(self, weights: Floats, out: Floats) -> None:
        """Write the background that has these weights."""
        halves, coarse = weights.reshape(2, -1), np.zeros(self.mask.shape)
        for amplitudes, images in zip(halves[:, 1:], self.images[:, 1:], strict=True):
            if amplitudes.any():  # A training shot uses one half only.
                coarse += np.tensordot(amplitudes, images, axes=1)
        compose(self._sharp, halves[:, 0].copy(), coarse, self.scaling.binning, out)

    @property
    def _sharp(self) -> Floats:
        return self.means if self.scaling.binning > 1 else self.images[:, 0]

    def block_sums(self, grid: Grid) -> Floats:
        """Return each image's sums in blocks of the frame's own pixels."""
        sums = enlarged_block_sums(self.images, self.scaling.binning, grid)
        sums[:, 0] = block_sums(self._sharp, grid)
        return sums.reshape(-1, *grid.shape)


def _fingerprint(binned: Floats) -> int:
    return zlib.crc32(binned.astype("<f4", order="C").data)


def sum_frames(run: ShotStack, exposure: int, n_jobs: int | None) -> list[NDArray[Any]]:
    """Return the sum of this exposure over the even shots, and over the odd ones."""

    def add_up(shots: ShotStack) -> NDArray[Any]:
        total = np.zeros(
            shots.shape[-2:], np.int32 if is_short(shots.dtype) else np.float64
        )
        reader = Reader(cache_of(shots))
        for shot in with_progress(shots_of(shots), len(shots), "Averaging"):
            total += reader.find(Coarse(exposure), shot)
        return total

    return list(in_threads(add_up, [run[0::2], run[1::2]], n_jobs))


def learn_bases(
    pairs: ShotStack,
    scaling: Scaling,
    mask: NDArray[np.bool_],
    ranks: list[int],
    kind: np.dtype[Any] | type[np.floating[Any]],
    n_jobs: int | None,
) -> tuple[dict[str, Any], float, Floats, bool]:
    """Return the fields of `Bases`, the blur, its errors, and whether atoms stray.

    ``mask`` is on the blocks, and the frames are held as floats of this ``kind``.
    """
    frames: NDArray[Any] = np.empty((len(pairs), *mask.shape), dtype=kind)
    signal, half_of = np.zeros(mask.shape), {}
    both = [Coarse(exposure, scaling.binning) for exposure in (0, 1)]
    for index, sums in enumerate(reduce_shots(pairs, both, n_jobs=n_jobs)):
        binned = [scaling(exposure) for exposure in sums]
        half_of.update({_fingerprint(frame): index % 2 for frame in binned})
        signal += binned[0]
        frames[index] = binned[1]
    halves = [frames[0::2], frames[1::2]]

    def learn_half(half: int) -> tuple[Floats, float, Floats]:
        basis, noise = lowrank.principal_components(halves[half], ranks[-1])
        errors = lowrank.held_out_errors(basis, noise, halves[1 - half], mask)
        return basis, noise, errors

    models = [learn_half(0), learn_half(1)]  # At once, they would double the memory.
    errors = np.mean([errors for *_, errors in models], axis=0)
    smoothing, rank = lowrank.choose_model(errors, ranks)
    noise = float(np.mean([noise for _, noise, _ in models]))
    images = np.array([lowrank.smooth(one[0][: rank + 1], smoothing) for one in models])
    del models
    beyond = images.reshape(2 * (rank + 1), -1).compress(~mask.ravel(), axis=1)
    gram, means = beyond @ beyond.T, images[:, 0].astype(kind)
    del beyond
    if scaling.binning > 1:
        totals = zip(sum_frames(pairs, 1, n_jobs), halves, strict=True)
        means = np.array(
            [(t / len(half) - scaling.dark).astype(kind) for t, half in totals]
        )

    draft = Bases(scaling, images, means, mask, gram, noise, 0.0, half_of)
    misfits = [
        draft.fit(frame.astype(np.float64), 1 - half)[1][1]
        for half in (0, 1)
        for frame in halves[half][:_FRAMES_FOR_NOISE]
    ]
    outside = tiles(np.ones(mask.shape), mask)[1] > 0
    bases = replace(draft, tile_noise=np.sqrt(np.square(misfits)[:, outside].mean()))
    fields = {name: value for name, value in vars(bases).items() if name != "scaling"}
    straying = bases.shows_atoms(
        draft.fit(signal / len(pairs), None)[1], _SIGMAS_IN_THE_MEAN
    )
    return fields, smoothing, errors[lowrank.SMOOTHINGS.index(smoothing)], straying
