"""Learning the two bases of a predicted background, and weighing them for a frame."""

import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from skcal._frames import lowrank, stray_atoms
from skcal._frames.blocks import (
    Grid,
    block_sums,
    compose,
    enlarged_block_sums,
    is_short,
)
from skcal._frames.cache import digest
from skcal._frames.reading import check_pixels
from skcal._frames.stack import ShotStack, cache_of, shots_of
from skcal._frames.sweep import Reader, Reducer, reduce_shots, with_progress
from skcal._frames.threads import in_threads
from skcal._statistics import Floats

# A tile beyond the mask holds atoms if it is this many times the usual misfit. The
# mean of many shots is quieter than one, but may differ in lasting ways.
_SIGMAS_IN_A_SHOT, _SIGMAS_IN_THE_MEAN = 7, 4
_FRAMES_FOR_NOISE = 32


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


@dataclass(frozen=True, eq=False)
class Scaling:
    """The step from a frame's `Coarse` sums to its block means less the dark counts."""

    shape: tuple[int, ...]
    binning: int
    dark: Floats | None = None

    @cached_property
    def _areas(self) -> Floats:
        return Grid.whole(self.shape, self.binning).areas

    @cached_property
    def _dark_sums(self) -> Any:
        if self.dark is None or self.dark.ndim == 0:
            return 0.0 if self.dark is None else self.dark * self._areas
        return Coarse(0, self.binning)(self.dark, "dark")

    def __call__(self, sums: NDArray[Any]) -> Floats:
        means = np.subtract(sums, self._dark_sums, dtype=np.float64)
        return means if self.binning == 1 else np.divide(means, self._areas, out=means)


@dataclass(frozen=True, eq=False)
class Bases:
    """The mean and the components of each half of the training shots."""

    images: Floats  # (2, 1 + rank, rows, cols), in blocks of ``binning`` pixels.
    means: Floats  # (2, height, width): the first images, pixel by pixel.
    binning: int
    mask: NDArray[np.bool_]  # (rows, cols), True where atoms may be.
    gram: Floats  # The images' products beyond the mask.
    noise: float  # The variance of a block.
    tile_noise: float  # The usual misfit of a tile beyond the mask.
    half_of: dict[int, int]  # The half of each training frame, by its fingerprint.

    @cached_property
    def _flat(self) -> Floats:
        return self.images.reshape(-1, *self.mask.shape)

    @cached_property
    def _beyond(self) -> tuple[NDArray[np.intp], Floats]:
        places = np.flatnonzero(~self.mask)
        return places, self._flat.reshape(len(self._flat), -1).take(places, axis=1)

    @cached_property
    def _tiles(self) -> Floats:
        return np.array([stray_atoms.tiles(image, self.mask) for image in self._flat])

    @cached_property
    def _rounding(self) -> float:
        return float(1e-6 * np.abs(self.images[0, 0]).max())

    @cached_property
    def _mixes(self) -> dict[int | None, tuple[Floats, Floats]]:
        """For each half and for both, the images' weights per amplitude, and gram."""
        size = self.images.shape[1]
        unit = np.eye(2 * size)
        # Both halves share one scale for their means, and half the variance each.
        both = np.delete(unit, size, axis=1) * np.sqrt(0.5)
        both[[0, size], 0] = 0.5
        mixes = {0: unit[:, :size], 1: unit[:, size:], None: both}
        return {half: (mix, mix.T @ self.gram @ mix) for half, mix in mixes.items()}

    def fit(self, binned: Floats, half: int | None) -> tuple[Floats, Floats]:
        """Return the images' weights, from one half or both, and the misfit's tiles."""
        (places, beyond), (mix, gram) = self._beyond, self._mixes[half]
        overlaps = beyond @ binned.take(places) @ mix
        weights = mix @ lowrank.amplitudes(gram, overlaps, self.noise)
        fitted = weights @ self._tiles.reshape(len(weights), -1)
        tiles = stray_atoms.tiles(binned, self.mask)
        return weights, tiles - fitted.reshape(tiles.shape)

    def shows_atoms(self, misfit: Floats, sigmas: float) -> bool:
        return stray_atoms.stands_out(
            misfit, max(sigmas * self.tile_noise, self._rounding)
        )

    def weigh(self, binned: Floats) -> tuple[Floats, bool]:
        """Return a frame's weights, and whether atoms show beyond the mask."""
        own = self.half_of.get(_fingerprint(binned))
        weights, misfit = self.fit(binned, None if own is None else 1 - own)
        return weights, self.shows_atoms(misfit, _SIGMAS_IN_A_SHOT)

    def write_frame(self, weights: Floats, out: Floats) -> None:
        """Write the background that has these weights."""
        if self.binning == 1:
            out[:] = np.tensordot(weights, self._flat, axes=1)
            return
        halves, coarse = weights.reshape(2, -1), np.zeros(self.mask.shape)
        for amplitudes, images in zip(halves[:, 1:], self.images[:, 1:], strict=True):
            if amplitudes.any():  # A training shot uses one half only.
                coarse += np.tensordot(amplitudes, images, axes=1)
        compose(self.means, halves[:, 0].copy(), coarse, self.binning, out)

    def block_sums(self, grid: Grid) -> Floats:
        """Return each image's sums in blocks of the frame's own pixels."""
        if self.binning == 1:
            return block_sums(self._flat, grid)
        sums = enlarged_block_sums(self._flat, self.binning, grid)
        sums[:: self.images.shape[1]] = block_sums(self.means, grid)
        return sums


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
    kind: type,
    n_jobs: int | None,
) -> dict[str, Any]:
    """Return the fields of `Bases` and what was chosen, as plain data.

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

    models = list(in_threads(learn_half, [0, 1], n_jobs))
    errors = np.mean([errors for *_, errors in models], axis=0)
    smoothing, rank = lowrank.choose_model(errors, ranks)
    noise = float(np.mean([noise for _, noise, _ in models]))
    images = np.empty((2, rank + 1, *mask.shape))
    for half in 1, 0:
        lowrank.smooth(models.pop()[0][: rank + 1], smoothing, images[half])
    beyond = images.reshape(2 * (rank + 1), -1).compress(~mask.ravel(), axis=1)
    fields: dict[str, Any] = {
        "images": images,
        "binning": scaling.binning,
        "mask": mask,
        "gram": beyond @ beyond.T,
        "noise": noise,
        "half_of": half_of,
    }
    del beyond

    draft = Bases(means=images[:, 0], tile_noise=0.0, **fields)
    misfits = [
        draft.fit(frame.astype(np.float64), 1 - half)[1]
        for half in (0, 1)
        for frame in halves[half][:_FRAMES_FOR_NOISE]
    ]
    fields["tile_noise"] = stray_atoms.tile_noise(misfits, mask)
    misfit = draft.fit(signal / len(pairs), None)[1]
    del draft, frames
    halves.clear()
    means: NDArray[Any] = images[:, 0].astype(kind)
    if scaling.binning > 1:
        dark, sizes = (
            0 if scaling.dark is None else scaling.dark,
            (len(pairs) + 1, len(pairs)),
        )
        totals = zip(sum_frames(pairs, 1, n_jobs), sizes, strict=True)
        means = np.array(
            [(total / (n // 2) - dark).astype(kind) for total, n in totals]
        )
    bases = Bases(means=means, **fields)
    return {
        "fields": fields | {"means": means},
        "smoothing": smoothing,
        "errors": errors[lowrank.SMOOTHINGS.index(smoothing)],
        "straying": bases.shows_atoms(misfit, _SIGMAS_IN_THE_MEAN),
        "key": bases_key(bases),
    }


def bases_key(bases: Bases) -> bytes:
    """Return a key for what is computed with these bases.

    The fingerprints and the gram matrix stand for the components, which are many.
    """
    noises = np.array([bases.noise, bases.tile_noise])
    prints = np.array(list(bases.half_of.items()))
    return digest(bases.means, bases.mask, bases.gram, noises, prints)
