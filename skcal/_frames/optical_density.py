"""Absorption frames to a map that is proportional to the atoms."""

from itertools import compress
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skcal._estimator import all_or_nothing
from skcal._frames.background import (
    BackgroundPredictor,
    bases_of,
    fit_probe,
    shots_for_background,
)
from skcal._frames.background_basis import sum_frames
from skcal._frames.beer_lambert import Density, Exposures, term_reducers
from skcal._frames.blocks import Grid
from skcal._frames.cache import digest
from skcal._frames.i_sat import fit_saturation
from skcal._frames.mask import check_mask
from skcal._frames.panels import join_panels
from skcal._frames.stack import ShotStack, cache_of
from skcal._frames.steps import (
    Frames,
    FrameStep,
    as_frames,
    as_stack,
    evenly_spaced,
    fill_doc,
    match_shots,
)
from skcal._frames.sweep import reduce_shots, remember
from skcal._statistics import Floats
from skcal._validation import as_real_array, check_number

_DARK_FRAMES = 64
# I_sat is fitted on this many superpixels along each side of the atoms' region.
_BLOCKS_FOR_I_SAT = 16
# More shots would add to the memory, and little to what is known of two numbers.
_SHOTS_FOR_I_SAT = 600


@fill_doc
class OpticalDensity(FrameStep):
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
    {frame_options}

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
    panel_steps_ : list of OpticalDensity
        After :func:`skcal.io.side_by_side`, the step of each panel. Each scales its
        own probe, and has its own ``probe_``.

    Examples
    --------
    >>> import numpy as np
    >>> atoms, probe = np.full((1, 2), 500), np.full((1, 2), 1000)
    >>> OpticalDensity(i_sat=2000).fit_transform([[atoms, probe]]).round(3)
    array([[[0.943, 0.943]]])
    """

    probe_: BackgroundPredictor | None

    def __init__(
        self,
        i_sat: float | str | None = None,
        *,
        atom_mask: ArrayLike | None = None,
        probe: BackgroundPredictor | None = None,
        dark: ArrayLike | None = None,
        n_jobs: int | None = None,
        saturation_level: float | None = None,
        check_frames: bool = True,
    ) -> None:
        self.i_sat = i_sat
        self.atom_mask = atom_mask
        self.probe = probe
        self.dark = dark
        self.n_jobs = n_jobs
        self.saturation_level = saturation_level
        self.check_frames = check_frames

    @all_or_nothing
    def fit(self, X: Any, y: ArrayLike | None = None) -> Self:
        """Learn what the parameters leave open: the probe's basis, and I_sat.

        Parameters
        ----------
        X : array-like or ShotStack of shape (shots, 2 or 3, height, width)
            The atoms frame, the probe frame and optionally the dark frame of each shot.
        y : array-like, default=None
            What the regressor that follows takes: the reference Jz, a scanned phase or
            shares. Only ``i_sat="auto"`` uses it.

        Returns
        -------
        self
        """
        shots = self._read(X)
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
        self.shot_shape_, self.probe_ = shots.shape[1:], None
        self._learn_cameras(shots)
        if self.panels_ > 1:
            self._fit_panels(shots, i_sat=i_sat)
        else:
            self._learn_probe(shots_for_background(as_stack(shots)))
        self.i_sat_, self.tilt_, self._ramp_ = i_sat, 0.0, np.zeros(())
        if automatic:
            self._fit_saturation(shots, y)
        if automatic or self.probe is not None:
            self._warn_of_learning_from(shots)
        return self

    def _learn_probe(self, stack: ShotStack) -> None:
        """Learn all that a shot's light depends on."""
        mask = (
            getattr(self.probe, "atom_mask", None)
            if self.atom_mask is None
            else self.atom_mask
        )
        self._empty_ = None if mask is None else ~check_mask(mask, stack.shape[2:])
        self._dark_ = self._common_dark(stack)
        self._key_ = digest(self._empty_, self._dark_)
        if self.probe is not None and self._dark_ is not None:
            self.probe_ = fit_probe(self.probe, stack, self._dark_, self.n_jobs)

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
        return join_panels(
            [
                Density(
                    check,
                    self.n_jobs,
                    step._exposures(),
                    step.i_sat_,
                    step.tilt_,
                    step._ramp_,
                ).apply(panel)
                for step, panel, check in self._each_panel(self._match(X))
            ]
        )

    def _match(self, X: Any) -> Frames:
        check_is_fitted(self, "i_sat_")
        shapes = [self.shot_shape_]
        if getattr(self, "panel_steps_", [self])[0].probe_ is not None:
            shapes.append(self.shot_shape_[1:])
        advice = "Give the same exposures as in training."
        return match_shots(as_frames(X), shapes, advice)

    def _upgrade(self, version: int) -> None:
        super()._upgrade(version)
        if hasattr(self, "_empty_"):
            self._key_ = digest(self._empty_, self._dark_)

    def _exposures(self) -> Exposures:
        probe = None if self.probe_ is None else bases_of(self.probe_, self._dark_)
        key = self._key_, probe and probe.key
        return Exposures(self.shot_shape_[1:], self._dark_, self._empty_, probe, key)

    def _common_dark(self, stack: ShotStack) -> Floats | None:
        """Return the dark counts of all shots, or None if each brings its own."""
        if stack.shape[1] == 3:
            if self.dark is not None:
                raise ValueError("X brings its own dark frames: leave dark=None.")
            if self.probe is None:
                return None
            some = stack[:: -(-len(stack) // _DARK_FRAMES)]
            return remember(
                some,
                "dark",
                lambda: np.divide(sum(sum_frames(some, 2, self.n_jobs)), len(some)),
            )
        dark = as_real_array(0 if self.dark is None else self.dark, "dark").astype(
            float
        )
        if dark.shape not in [(), stack.shape[2:]] or not np.isfinite(dark).all():
            raise ValueError(
                f"dark must be a finite number, or a frame of shape {stack.shape[2:]}."
            )
        return dark

    def _fit_saturation(self, shots: Frames, y: Any) -> None:
        """Set I_sat and its tilt, which runs across the frame or the panels."""
        steps, panels, checks = zip(*self._each_panel(shots), strict=True)
        boxes = np.array([step._exposures().atoms_box for step in steps])
        (top, _, left, _), (_, bottom, _, right) = boxes.min(0), boxes.max(0)
        rows, columns = (
            -(-n // _BLOCKS_FOR_I_SAT)
            for n in (bottom - top, (right - left) * len(steps))
        )
        grid = Grid((top, bottom, left, right), (rows, columns))
        n_shots, kept = len(shots), evenly_spaced(len(shots), _SHOTS_FOR_I_SAT)
        y = np.asanyarray(y)[kept] if np.shape(y)[:1] == (n_shots,) else y
        terms = np.empty((4, len(kept), *np.multiply(grid.shape, (1, len(steps)))))
        powers, places = np.zeros(len(kept)), np.linspace(-1, 1, len(steps))
        parts = np.split(terms, len(steps), axis=-1)
        for step, stack, check, part, x in zip(
            steps, map(as_stack, panels), checks, parts, places, strict=True
        ):
            # What the binner and the checks will need is taken in the same pass.
            reducers = term_reducers(
                step._exposures(), grid, *cache_of(stack).notes.get(Grid, ())
            )
            reducers += check.checks
            every = reduce_shots(stack, reducers, n_jobs=self.n_jobs)
            for shot, row in enumerate(compress(every, np.isin(range(n_shots), kept))):
                part[:, shot] = row[0].terms
                powers[shot] += row[0].power / len(steps)
            if len(steps) > 1:
                part[2:] = x * part[1]
        self.i_sat_, self.tilt_, axis = fit_saturation(terms, powers, y)
        if len(steps) == 1:
            self._ramp_ = np.expand_dims(self._exposures().ramps[axis], 1 - axis)
        else:
            for step, x in zip(steps, places, strict=True):
                step.i_sat_ = self.i_sat_ / (1 + self.tilt_ * x)
