"""Absorption frames to a map that is proportional to the atoms."""

import copy
import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import TransformerMixin, clone
from sklearn.utils.validation import check_is_fitted

from skcal._estimator import VersionedEstimator
from skcal._imaging.background import BackgroundPredictor
from skcal._imaging.saturation import fit_saturation
from skcal._numerics.blocks import Window, block_sums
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
from skcal._stack.stack import ShotStack, map_shots, shots_of
from skcal._stack.sweep import with_progress
from skcal._validation import as_real_array, check_number
from skcal.exceptions import DarkPixelWarning

_OPAQUE_TRANSMISSION = 1e-3
_DARK_FRAMES = 64


class OpticalDensity(TransformerMixin, VersionedEstimator):
    """Turn atoms, probe and optional dark frames into optical density.

    Applies the Beer–Lambert law with its high-intensity term::

        OD = −ln(I_atoms / I_probe) + (I_probe − I_atoms) / I_sat

    Where the probe has no light, OD is 0. Where only the atoms frame has none, the
    transmission is taken as 0.001. Both are counted in a ``DarkPixelWarning``.

    Parameters
    ----------
    i_sat : float, "auto" or None, default=None
        The saturation intensity, in counts per pixel. None leaves the second term out.
        ``"auto"`` fits it to the reference ``y`` and to changes of the probe's power.
    atom_mask : array of bool, shape (height, width), default=None
        True where atoms may be. If given, each probe frame is scaled so that the mean
        of −ln(I_atoms / I_probe) is 0 outside it. By default, the mask of ``probe``.
    probe : BackgroundPredictor, default=None
        If given, a copy learns from the training shots' probe frames and replaces them,
        and the mean dark frame replaces each shot's own. The atoms frame alone is then
        enough for ``transform``.
    dark : float or array of shape (height, width), default=None
        Dark counts, for shots that bring no dark frame.

    Attributes
    ----------
    i_sat_ : float
        The saturation intensity in use; infinite for None.
    tilt_ : float
        With ``"auto"``, the second term is multiplied by 1 + ``tilt_`` · x, where x
        runs from −1 to 1 from one cloud to the other. This takes up a saturation
        intensity that differs between the clouds. Otherwise 0.
    probe_ : BackgroundPredictor or None
        The fitted copy of ``probe``.
    shot_shape_ : tuple of int
        ``(2, height, width)`` or ``(3, height, width)``.

    Examples
    --------
    >>> atoms, probe = np.full((1, 2), 500), np.full((1, 2), 1000)
    >>> OpticalDensity(i_sat=2000).fit_transform([[atoms, probe]]).round(3)
    array([[[0.943, 0.943]]])
    """

    def __init__(
        self,
        i_sat: float | str | None = None,
        *,
        atom_mask: ArrayLike | None = None,
        probe: BackgroundPredictor | None = None,
        dark: ArrayLike | None = None,
    ) -> None:
        self.i_sat = i_sat
        self.atom_mask = atom_mask
        self.probe = probe
        self.dark = dark

    def fit(self, X: Any, y: ArrayLike | None = None) -> Self:
        """Learn what the parameters leave open: the probe's basis, and I_sat.

        Parameters
        ----------
        X : array-like or ShotStack of shape (shots, 2 or 3, height, width)
            The atoms frame, the probe frame and optionally the dark frame of each shot.
        y : array-like of shape (shots,) or (shots, 2), default=None
            The reference Jz, and optionally δ/Δ. Only ``i_sat="auto"`` uses it.

        Returns
        -------
        self
        """
        self.__dict__.pop("i_sat_", None)
        shots = as_frames(X)
        if shots.ndim != 4 or shots.shape[1] not in (2, 3) or 0 in shots.shape:
            raise ValueError(
                "X must hold an atoms, a probe and optionally a dark frame for each "
                f"shot, (shots, 2 or 3, height, width); got {shots.shape}."
            )
        if not isinstance(self.probe, BackgroundPredictor | None):
            raise ValueError(
                f"probe must be a BackgroundPredictor; got {self.probe!r}."
            )
        automatic = isinstance(self.i_sat, str) and self.i_sat == "auto"
        i_sat = np.inf
        if not (automatic or self.i_sat is None or self.i_sat == np.inf):
            i_sat = check_number(self.i_sat, "i_sat, unless 'auto' or None,", above=0)
        stack, frame = as_stack(shots), shots.shape[2:]
        self.shot_shape_ = shots.shape[1:]
        mask = self.atom_mask
        if mask is None and self.probe is not None:
            mask = self.probe.atom_mask
        self._empty = None if mask is None else ~check_mask(mask, frame)
        self._dark = self._common_dark(stack)
        self.probe_ = None
        if self.probe is not None:
            pairs = map_shots(
                stack,
                lambda c, s, i: self._less_dark(c, s.name),
                (2, *frame),
                np.float64,
            )
            self.probe_ = clone(self.probe).fit(pairs)
        self.tilt_, self._ramp = 0.0, np.zeros(())
        if automatic:
            window = _bounding_box(self._empty, frame)
            ramps = [_ramp(window, frame, axis) for axis in (0, 1)]
            terms, powers = self._bin_terms(stack, window, ramps)
            i_sat, self.tilt_, axis = fit_saturation(terms, powers, y)
            self._ramp = ramps[axis]
        self.i_sat_ = i_sat
        return self

    def transform(self, X: Any) -> Frames:
        """Return the optical density of each pixel.

        Parameters
        ----------
        X : array-like or ShotStack
            Shots as for ``fit``, or one of them. With ``probe``, also atoms frames
            alone; input of three axes is then always taken as such frames.

        Returns
        -------
        ndarray or ShotStack of shape (shots, height, width)
            Lazy if X is.
        """
        check_is_fitted(self, "i_sat_")
        shapes = [self.shot_shape_]
        if self.probe_ is not None:
            shapes.append(self.shot_shape_[1:])
        frames = match_shots(
            as_frames(X), shapes, "Give the same exposures as in training."
        )
        return PerShot(copy.copy(self)._density, _warn_dark).apply(frames)

    def _common_dark(self, stack: ShotStack) -> Floats | None:
        """Return the dark counts of all shots, or None if each brings its own."""
        if stack.shape[1] == 3:
            if self.dark is not None:
                raise ValueError("X brings its own dark frames: leave dark=None.")
            if self.probe is None:
                return None
            some = stack[:: -(-len(stack) // _DARK_FRAMES)]
            total = np.zeros(stack.shape[2:])
            for shot, name in zip(some, some.names, strict=True):
                total += finite_floats(shot[2], name)
            return total / len(some)
        dark = as_real_array(0 if self.dark is None else self.dark, "dark").astype(
            float
        )
        if dark.shape not in [(), stack.shape[2:]] or not np.isfinite(dark).all():
            raise ValueError(
                f"dark must be a finite number, or a frame of shape {stack.shape[2:]}."
            )
        return dark

    def _less_dark(self, counts: NDArray[Any], name: str) -> Floats:
        lit = finite_floats(counts[:2] if counts.ndim == 3 else counts, name)
        lit -= finite_floats(counts[2], name) if self._dark is None else self._dark
        return lit

    def _terms(
        self, counts: NDArray[Any], name: str
    ) -> tuple[Floats, Floats, Floats, int]:
        """Return both terms without I_sat, the probe, and the tally of dark pixels."""
        if self.probe_ is None:
            atoms, probe = self._less_dark(counts, name)
        else:
            atoms = self._less_dark(counts[0] if counts.ndim == 3 else counts, name)
            probe = self.probe_._predict_one(atoms, name)
        unlit, opaque = probe <= 0, atoms <= 0
        with np.errstate(divide="ignore", invalid="ignore"):
            log = np.divide(probe, atoms)
            np.log(log, out=log)
        if self._empty is not None:
            usable = self._empty & ~opaque
            usable &= probe > max(0.1 * probe.mean(where=self._empty), 0)
            if usable.any():
                # The mean of the logarithm, not of the light: a noiseless probe over a
                # noisy frame would otherwise leave an offset in every pixel.
                offset = log.mean(where=usable)
                log -= offset
                probe *= np.exp(-offset)
        log[opaque] = -np.log(_OPAQUE_TRANSMISSION)
        missing = np.subtract(probe, atoms, out=atoms)
        log[unlit] = missing[unlit] = 0
        return log, missing, probe, int(np.count_nonzero(unlit | opaque))

    def _density(self, counts: NDArray[Any], name: str) -> tuple[Floats, int]:
        log, missing, _, n_dark = self._terms(counts, name)
        missing *= (1 + self.tilt_ * self._ramp) / self.i_sat_
        log += missing
        return log, n_dark

    def _bin_terms(
        self, stack: ShotStack, window: Window, ramps: list[Floats]
    ) -> tuple[Floats, Floats]:
        """Return the terms that `fit_saturation` takes, and each shot's mean probe."""
        top, bottom, left, right = window
        block = (-((top - bottom) // 16), -((left - right) // 16))
        terms, powers = [], []
        for shot in with_progress(shots_of(stack), len(stack), "Reading"):
            log, missing, probe, _ = self._terms(shot.read(), shot.name)
            powers.append(probe[top:bottom, left:right].mean())
            sums = [block_sums(term, window, block) for term in (log, missing)]
            for ramp in ramps:
                sums.append(
                    block_sums(np.multiply(missing, ramp, out=log), window, block)
                )
            terms.append(sums)
            del log, missing, probe  # Or two shots would be in memory at once.
        return np.swapaxes(terms, 0, 1), np.array(powers)


def _bounding_box(empty: NDArray[np.bool_] | None, frame: tuple[int, ...]) -> Window:
    if empty is None:
        return 0, frame[0], 0, frame[1]
    rows, columns = (np.flatnonzero(~empty.all(axis=axis)).tolist() for axis in (1, 0))
    return rows[0], rows[-1] + 1, columns[0], columns[-1] + 1


def _ramp(window: Window, frame: tuple[int, ...], axis: int) -> Floats:
    """Return x, which runs from −1 to 1 along this axis of the window."""
    start, stop = window[2 * axis : 2 * axis + 2]
    x = np.interp(np.arange(frame[axis]), [start - 0.5, stop - 0.5], [-1, 1])
    return np.expand_dims(x, 1 - axis)


def _warn_dark(shots: str, count: int) -> None:
    warnings.warn(
        f"{count} pixel(s) have no light in {shots}. Their optical density is 0 where "
        f"the probe is dark, and assumes a transmission of {_OPAQUE_TRANSMISSION:g} "
        "elsewhere. Crop to the beam, use a brighter probe, or let the cloud expand.",
        DarkPixelWarning,
        stacklevel=4,
    )
