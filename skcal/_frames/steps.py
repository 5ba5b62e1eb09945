"""What the steps that take raw frames share."""

import math
from contextvars import ContextVar
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import TransformerMixin, clone
from sklearn.utils import Tags, check_array

from skcal._docs import filler
from skcal._estimator import VersionedEstimator
from skcal._findings import announce, renumber
from skcal._frames.blocks import Window
from skcal._frames.frame_checks import BinShot, FrameCheck, FrameFaults, Usual
from skcal._frames.panels import split_panels
from skcal._frames.reading import Frames, as_frames, as_stack
from skcal._frames.stack import ShotStack
from skcal._validation import check_flag, check_number

fill_doc = filler(
    {
        "frame_options": """
n_jobs : int, default=None
    Number of joblib workers that read the shots.
saturation_level : float, default=None
    Warn about shots with a raw pixel at or above this level.
check_frames : bool, default=True
    Warn about counts that are clipped, at whatever level, or that wrap around, and
    about runs of one value, as from a lost packet, that the training frames lack."""
    }
)

_FRAMES = ("atom_mask", "background", "dark")  # The parameters that may be frames.
_transform_follows = ContextVar("transform_follows", default=False)


class FrameStep(TransformerMixin, VersionedEstimator):
    """A transformer of camera frames, which checks them as it reads them.

    Frames of several panels are left to a copy of the step for each panel.
    """

    # The defaults serve models that were saved before these existed.
    n_jobs: int | None = None
    saturation_level: float | None = None
    check_frames: bool = True
    panels_: int = 1
    _usual: Usual | None = None

    def _match(self, X: Any) -> Frames:
        """Return X as shots that this fitted step takes."""
        raise NotImplementedError

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def _read(self, X: Any) -> Frames:
        """Return the training shots. A table gets scikit-learn's usual errors."""
        frames = as_frames(X)
        if frames.ndim < 3:
            check_array(frames, ensure_all_finite=False)
        self.n_features_in_ = math.prod(frames.shape[1:][-2:])
        return frames

    def _fit_panels(self, frames: Frames, panels: int, **settings: Any) -> list[Self]:
        """Fit a copy to each panel, with its part of each mask or background."""
        self.panels_, self.panel_steps_ = panels, []
        for index, panel in enumerate(split_panels(frames, panels)):
            step = clone(self).set_params(**settings)
            for name, value in step.get_params().items():
                if name.endswith(_FRAMES) and np.shape(value)[-1:] == frames.shape[-1:]:
                    part = split_panels(np.asarray(value), panels)[index]
                    step.set_params(**{name: part})
            self.panel_steps_.append(step.fit(panel))
        return self.panel_steps_

    def _each_panel(self, frames: Frames) -> list[tuple[Self, Frames]]:
        """Return each panel's step, with its part of these frames."""
        steps = getattr(self, "panel_steps_", [self])
        return list(zip(steps, split_panels(frames, self.panels_), strict=True))

    def _check(
        self, window: Window | None = None, binning: BinShot | None = None
    ) -> FrameCheck:
        level = self.saturation_level
        level = None if level is None else check_number(level, "saturation_level")
        search = check_flag(self.check_frames, "check_frames")
        return FrameCheck(window, level, search, binning, self._usual)

    def _learn_usual(self, stack: ShotStack) -> None:
        self._usual = self._check().learn(stack)

    def _warn_of_learning_from(self, stack: ShotStack, used: NDArray[Any]) -> None:
        """Announce the faults of the shots that were used, unless transform will."""
        check = self._check()
        if check.reducers and not _transform_follows.get():
            findings = check.faults(stack[used], self.n_jobs).findings(stack[used])
            announce(finding and renumber(finding, used) for finding in findings)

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
    return FrameFaults.of_panels(
        part._check().faults(as_stack(panel), n_jobs or step.n_jobs)
        for part, panel in step._each_panel(step._match(X))
    )


def raw_faults(X: Any, *, n_jobs: int | None = None) -> FrameFaults:
    """As `frame_faults`, for ``(shots, [exposures,] height, width)`` and no model."""
    panels = split_panels(as_frames(X), getattr(X, "panels", 1))
    return FrameFaults.of_panels(
        FrameCheck().faults(as_stack(one), n_jobs) for one in panels
    )
