"""What the steps that take raw frames share."""

from contextvars import ContextVar
from typing import Any

from numpy.typing import NDArray
from sklearn.base import TransformerMixin

from skcal._estimator import VersionedEstimator
from skcal._findings import announce, renumber
from skcal._imaging.faults import FrameCheck, FrameFaults, Inspect, Usual
from skcal._numerics.blocks import Window
from skcal._stack.frames import Frames, as_frames, as_stack
from skcal._stack.stack import ShotStack
from skcal._stack.sweep import Reducer

_transform_follows = ContextVar("transform_follows", default=False)


class FrameStep(TransformerMixin, VersionedEstimator):
    """A transformer of camera frames, which checks them as it reads them."""

    # The defaults serve models that were saved before these existed.
    n_jobs: int | None = None
    saturation_level: float | None = None
    check_frames: bool = True
    _usual: Usual | None = None

    def _match(self, X: Any) -> Frames:
        """Return X as shots that this fitted step takes."""
        raise NotImplementedError

    def _window(self) -> Window:
        """Return the part of a frame that the result depends on."""
        raise NotImplementedError

    def _check(self) -> FrameCheck:
        return FrameCheck.of(self, self._window(), self._usual)

    def _learn_usual(self, stack: ShotStack, along: tuple[Reducer, ...] = ()) -> None:
        self._usual = self._check().learn(stack, along=along)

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
    return isinstance(step, FrameStep) and bool(step._check().reducers)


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
    return step._check().faults(as_stack(step._match(X)), n_jobs or step.n_jobs)


def raw_faults(X: Any, *, n_jobs: int | None = None) -> FrameFaults:
    """As `frame_faults`, for ``(shots, [exposures,] height, width)`` and no model."""
    stack = as_stack(as_frames(X))
    height, width = stack.shape[-2:]
    return FrameCheck(Inspect((0, height, 0, width))).faults(stack, n_jobs)
