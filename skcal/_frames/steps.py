"""What the steps that take raw frames share: reading them, and checking them."""

import math
from collections.abc import Hashable
from contextvars import ContextVar
from dataclasses import dataclass, replace
from pkgutil import resolve_name
from typing import Any, Self
from weakref import WeakValueDictionary

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import NDArray
from sklearn.base import TransformerMixin, clone
from sklearn.utils import Tags, check_array

from skcal._docs import filler
from skcal._estimator import VersionedEstimator
from skcal._findings import Finding, Message, Option, announce
from skcal._frames.blocks import Frame, Grid, suits_numba, survey
from skcal._frames.camera import Camera, FrameFaults
from skcal._frames.panels import split_panels
from skcal._frames.stack import ShotStack, cache_of, shots_of, stack_array, stamp_of
from skcal._frames.sweep import Reducer, reduce_shots
from skcal._frames.threads import in_threads
from skcal._statistics import Floats
from skcal._validation import as_real_array, check_flag, check_number
from skcal.exceptions import DamagedFrameWarning, SaturationWarning

Frames = NDArray[Any] | ShotStack

fill_doc = filler(
    {
        "frame_options": """
n_jobs : int, default=None
    Number of joblib workers that read the shots.
saturation_level : float, default=None
    Warn about shots with a raw pixel at or above this level.
check_frames : bool, default=True
    Warn about counts that are clipped, at whatever level, or that wrap around, and
    about runs of one value along a row, as from a lost packet. ``fit`` learns from a
    few frames which pixels are hot or dead, so that those draw no warning."""
    }
)

UNDEFINED_PIXELS = Finding(
    "undefined_pixels",
    UserWarning,
    "X contains NaN or infinity in {shots}.",
    "Repair those pixels, crop them away, or drop the shots.",
)
_CLIPPED = Finding(
    "clipped",
    SaturationWarning,
    "Pixels reach saturation in {shots}. Up to {pixels} a shot are clipped at "
    "{level:g} counts. The light above that level is lost, so atoms are missed, and no "
    "calibration can restore them.",
    "Shorten the exposure or lower the gain, or drop those shots.",
)
_WRAPPED = Finding(
    "wrapped",
    SaturationWarning,
    "Counts wrap around in {shots}: neighbouring pixels jump by {range}, as when a "
    "number overflows its type, or falls below zero in an unsigned one. N and Jz are "
    "then wrong.",
    "Sum and subtract frames in a wider, signed type, or lower the exposure. If counts "
    "above 32767 read as negative, read the files as unsigned.",
)
_DAMAGED = Finding(
    "damaged_frame",
    DamagedFrameWarning,
    "Part of a frame is missing in {shots}. Up to {pixels} pixels in a row hold one "
    "value, which the camera's noise rules out. This happens when data are lost on the "
    "way from the camera, and it changes Jz and N.",
    Message(
        "Drop those shots, and check the camera's link. If the frames are meant to be "
        "so, set ",
        Option("check_frames", False),
        ".",
    ),
)

_FRAMES = ("atom_mask", "background", "dark")  # The parameters that may be frames.
_SHOTS_FOR_THE_CAMERA = 8
# NumPy takes as many pixels at a time as stay in the processor's cache.
_PIXELS_AT_ONCE = 1_000_000
_ANY_BLOCK = 100  # For a pass that only checks the frames.
_transform_follows = ContextVar("transform_follows", default=False)

converted: WeakValueDictionary[int, Floats] = WeakValueDictionary()
"""The maps that a step has made, by their ``id``. It has checked their raw frames."""


def as_frames(X: Any) -> Frames:
    """Return X as an array or a lazy stack."""
    if isinstance(X, ShotStack):
        return X
    if type(X).__module__.startswith("h5py") and getattr(X, "ndim", 0) > 2:
        # Formats are not known here, and those who know them import this module.
        return resolve_name("skcal.io:open_shots")(X, shot_axis=0)  # type: ignore[no-any-return]
    return as_real_array(X, "X")


def as_stack(frames: Frames) -> ShotStack:
    """Return a lazy stack, whichever of the two ``frames`` is."""
    return frames if isinstance(frames, ShotStack) else stack_array(frames)


def match_shots(frames: Frames, shapes: list[tuple[int, ...]], advice: str) -> Frames:
    """Return shots of one of these shapes. A lone shot gains the axis of shots."""
    if frames.shape[:1] == (0,):
        raise ValueError("X holds no shots.")
    if frames.shape[1:] in shapes:
        return frames
    if frames.shape in shapes:
        return np.asarray(frames)[None]
    wanted = " or ".join(str(shape) for shape in shapes)
    raise ValueError(
        f"X has shape {frames.shape}, but the model was fitted on shots of shape "
        f"{wanted}. {advice}"
    )


def about_shots(
    finding: Finding, frames: Frames, chosen: NDArray[np.bool_], **numbers: Any
) -> Finding | None:
    """Return the finding for the chosen shots, with their files' names, if any are."""
    if not (indices := np.flatnonzero(chosen).tolist()):
        return None
    shots = shots_of(frames[indices]) if isinstance(frames, ShotStack) else []
    names = tuple(shot.name for shot in shots if shot.path)
    return replace(finding, shots=tuple(indices), names=names, numbers=numbers)


def evenly_spaced(n_shots: int, most: int) -> NDArray[np.intp]:
    """Return the indices of at most so many shots, from the first to the last."""
    return np.unique(np.linspace(0, n_shots - 1, most).round().astype(np.intp))


@dataclass(frozen=True, eq=False)
class BinShot(Reducer):
    """Reduce a shot to the block sums of each exposure, and to its faults."""

    grid: Grid
    camera: Camera | None = None
    level: float | None = None  # Pixels from here up are clipped, whatever they show.
    subtract: bool = False  # Whether to take the second exposure from the first.

    @property
    def key(self) -> Hashable:
        return self.grid, self.camera and self.camera.key, self.level, self.subtract

    @property
    def checks(self) -> list[Reducer]:
        """What to add to another pass over the shots: nothing if the checks are off."""
        return [self] if self.camera or self.level is not None else []

    def __call__(self, counts: Frame, name: str) -> tuple[Floats, Floats]:
        sums, faults = self._of_batch(counts[None])
        return sums[0], faults[0]

    def of_all(self, frames: Frames, n_jobs: int | None) -> tuple[Floats, FrameFaults]:
        """Return the sums and the faults. A stack's shots are read only once."""
        if isinstance(frames, ShotStack):
            rows = reduce_shots(frames, [self], n_jobs=n_jobs, label="Binning")
            sums, faults = map(np.array, zip(*(row[0] for row in rows), strict=True))
            return sums, FrameFaults.of(faults)
        size = max(_PIXELS_AT_ONCE // frames[0].size, 1)
        if suits_numba(frames):  # Its sums along the columns must stay small.
            size = 1 + min(self.grid.block[0] // 4, len(frames) // (n_jobs or 1) ** 2)
        batches = [
            frames[start : start + size] for start in range(0, len(frames), size)
        ]
        done = map(self._of_batch, batches)
        if effective_n_jobs(n_jobs) > 1:
            done = in_threads(self._of_batch, batches, n_jobs)  # type: ignore[assignment]
        parts, tables = zip(*done, strict=True)
        return np.concatenate(parts, dtype=float), FrameFaults.of(np.vstack(tables))

    def _of_batch(self, shots: Frame) -> tuple[Floats, Floats]:
        frames = shots if shots.ndim == 4 else shots[:, None]
        shortest_run = self.camera.shortest_run if self.camera else frames.shape[-1] + 4
        seen = survey(frames, self.grid, shortest_run if self.checks else 0)
        sums, inside = seen.sums, self.grid.crop(frames)
        faults = np.zeros((*frames.shape[:2], len(FrameFaults._fields)))
        if self.checks:
            faults[..., 0] = seen.peaks.max(axis=(2, 3))
            if sums.dtype.kind == "f":  # A compiled maximum passes over NaN.
                faults[~np.isfinite(sums).all(axis=(2, 3)), 0] = np.nan
        if self.camera:
            faults[..., 1:] = self.camera.faults(inside, seen)
        if self.level is not None:
            for at in map(tuple, np.argwhere(faults[..., 0] >= self.level)):
                faults[at][1:3] = (
                    np.count_nonzero(inside[at] >= self.level),
                    faults[at][0],
                )
        worst = faults.max(axis=1)
        worst[:, 1] = faults[..., 1].sum(axis=1)
        with np.errstate(invalid="ignore"):  # The caller reports infinite pixels.
            sums = sums[:, 0] - sums[:, 1] if self.subtract else sums
        shape = shots.shape[: 1 if self.subtract else -2] + self.grid.shape
        return sums.reshape(shape).astype(float, copy=False), worst


def frame_findings(faults: FrameFaults, frames: Frames) -> list[Finding | None]:
    """Return what there is to announce about these shots."""
    worst = faults.clipped.argmax()
    most, level = int(faults.clipped[worst]), float(faults.level[worst])
    return [
        about_shots(_CLIPPED, frames, faults.clipped > 0, pixels=most, level=level),
        about_shots(_WRAPPED, frames, faults.wrap > 0, range=int(faults.wrap.max())),
        about_shots(_DAMAGED, frames, faults.damaged, pixels=int(faults.lost.max())),
    ]


def learn_camera(frames: Frames, grid: Grid) -> Camera | None:
    """Learn the camera from a few shots across the run.

    The folds of a search have many shots in common. They share one camera, and so
    no file is checked again for each of them.
    """
    sample = evenly_spaced(len(frames), _SHOTS_FOR_THE_CAMERA)
    exposures = range(frames.shape[1] if frames.ndim == 4 else 1)
    if not isinstance(frames, ShotStack):
        inside = grid.crop(frames if frames.ndim == 4 else frames[:, None])
        return Camera.learn(inside[sample, exposure] for exposure in exposures)
    notes, key = cache_of(frames).notes, (Camera, grid.window)
    shots, stamp, camera = notes.get(key, ([], None, None))
    shared = np.isin([shot.position for shot in shots], frames.positions).any()
    if stamp is None or not shared or stamp != stamp_of(shots):
        shots = shots_of(frames[sample])
        stamp = stamp_of(shots)
        camera = Camera.learn(
            np.array([grid.crop(shot.read_exposure(exposure)) for shot in shots])
            for exposure in exposures
        )
        notes[key] = shots, stamp, camera
    return camera  # type: ignore[no-any-return]


class FrameStep(TransformerMixin, VersionedEstimator):
    """A transformer of camera frames, which checks them as it reads them."""

    n_jobs: int | None
    saturation_level: float | None
    check_frames: bool
    panels_: int = 1
    # The fields of each panel's `Camera`. Where there are none, as in an old model, it
    # is learned from the frames at hand.
    _cameras_: list[dict[str, Any] | None] | None = None

    def _match(self, X: Any) -> Frames:
        """Return X as shots that this fitted step takes."""
        raise NotImplementedError

    def _binning(self, panel: Frames) -> BinShot:
        """Return the pass over a panel's frames, without its checks."""
        return BinShot(Grid.whole(panel.shape, _ANY_BLOCK))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def _upgrade(self, version: int) -> None:
        """Give what was learned a final underscore, by which a failed fit finds it."""
        state = self.__dict__
        state.pop("_usual", None)
        for name in state.keys() & {"_one_row", "_empty", "_dark", "_ramp"}:
            state[f"{name}_"] = state.pop(name)

    def _read(self, X: Any) -> Frames:
        """Return the training shots. A table gets scikit-learn's usual errors."""
        frames = as_frames(X)
        if frames.ndim < 3:
            check_array(frames, ensure_all_finite=False)
        self.n_features_in_ = math.prod(frames.shape[1:][-2:])
        self.panels_ = getattr(X, "panels", 1)
        return frames

    def _panels(self, frames: Frames) -> list[Frames]:
        return [frames] if self.panels_ == 1 else [*split_panels(frames, self.panels_)]

    def _fit_panels(self, frames: Frames, **settings: Any) -> None:
        """Fit a copy to each panel, with its part of each mask and no checks."""
        self.panel_steps_ = []
        for index, panel in enumerate(self._panels(frames)):
            for name, value in self.get_params().items():
                if name.endswith(_FRAMES) and np.shape(value)[-1:] == frames.shape[-1:]:
                    settings[name] = self._panels(np.asarray(value))[index]
            step = clone(self).set_params(check_frames=False, saturation_level=None)
            self.panel_steps_.append(step.set_params(**settings).fit(panel))

    def _checked(
        self, frames: Frames, search: bool = True
    ) -> list[tuple[Frames, BinShot]]:
        """Return each panel, and the pass that checks it as the parameters now say."""
        level = self.saturation_level
        level = None if level is None else check_number(level, "saturation_level")
        search &= check_flag(self.check_frames, "check_frames")
        passes, known = [], self._cameras_ or [None] * self.panels_
        for panel, fields in zip(self._panels(frames), known, strict=True):
            binning, camera = self._binning(panel), None
            if search:
                camera = (
                    Camera(**fields) if fields else learn_camera(panel, binning.grid)
                )
            passes.append((panel, replace(binning, camera=camera, level=level)))
        return passes

    def _each_panel(self, frames: Frames) -> list[tuple[Self, Frames, BinShot]]:
        """Return what `_checked` does, each behind the step that serves that panel."""
        steps, passes = getattr(self, "panel_steps_", [self]), self._checked(frames)
        return [(step, *one) for step, one in zip(steps, passes, strict=True)]

    def _learn_cameras(self, frames: Frames, search: bool = True) -> None:
        cameras = [one.camera for _, one in self._checked(frames, search)]
        self._cameras_ = [dict(vars(one)) if one else None for one in cameras]

    def _warn_of_learning_from(self, frames: Frames) -> None:
        """Announce the faults of the training shots, unless ``transform`` will."""
        for panel, binning in self._checked(frames):
            if binning.checks and not _transform_follows.get():
                announce(frame_findings(binning.of_all(panel, self.n_jobs)[1], panel))

    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Any:
        """Fit to X, and then transform it."""
        token = _transform_follows.set(True)
        try:
            self.fit(X, y, **fit_params)
        finally:
            _transform_follows.reset(token)
        return self.transform(X)


def checks_frames(step: Any) -> bool:
    """Say whether a fitted transformer looks for faults in the frames that it reads."""
    return isinstance(step, FrameStep) and bool(
        step.check_frames or step.saturation_level is not None
    )


def frame_faults(
    steps: list[Any], X: Any, *, n_jobs: int | None = None
) -> FrameFaults | None:
    """Return each shot's peak, clipped pixels and damage, and issue no warning.

    ``steps`` are a model's fitted transformers, whose first decides how X is checked.
    Shots that it has read from this stack are not read again. If it takes no frames,
    there is nothing to check, and None is returned.
    """
    if not steps or not isinstance(step := steps[0], FrameStep):
        return None
    return _worst(step._checked(step._match(X)), n_jobs or step.n_jobs)


def raw_faults(X: Any, *, n_jobs: int | None = None) -> FrameFaults:
    """As `frame_faults`, for ``(shots, [exposures,] height, width)`` and no model."""
    panels = split_panels(as_frames(X), getattr(X, "panels", 1))
    grid = Grid.whole(panels[0].shape, _ANY_BLOCK)
    # No pixel reaches this level, but it makes the pass take the peaks.
    return _worst(
        [(p, BinShot(grid, learn_camera(p, grid), np.inf)) for p in panels], n_jobs
    )


def _worst(passes: list[tuple[Frames, BinShot]], n_jobs: int | None) -> FrameFaults:
    each = [binning.of_all(panel, n_jobs)[1] for panel, binning in passes]
    return FrameFaults.of(np.max(each, axis=0).T)
