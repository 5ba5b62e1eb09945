"""States that were imaged one after another, as the panels of one wide frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal._frames.stack import ShotStack, join_stacks, panels_of


class PanelArray(np.ndarray[Any, Any]):
    """An array whose columns fall into ``panels`` equal parts, until they are cut."""

    panels: int

    def __array_finalize__(self, source: Any) -> None:
        whole = np.shape(source)[-1:] == self.shape[-1:]
        self.panels = getattr(source, "panels", 1) if whole else 1

    def __array_wrap__(self, array: Any, *_: Any) -> Any:  # type: ignore[override]
        whole = array.ndim == self.ndim and array.shape[-1:] == self.shape[-1:]
        return with_panels(np.asarray(array), self.panels if whole else 1)[()]

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return with_panels, (np.asarray(self), self.panels)


def with_panels(array: NDArray[Any], panels: int) -> NDArray[Any]:
    """Return a view that knows its panels. An array of one panel stays plain."""
    if panels == 1:
        return array
    marked = array.view(PanelArray)
    marked.panels = panels
    return marked


def split_panels(frames: Any, panels: int) -> Sequence[Any]:
    """Return the frames of each panel, from left to right, without a copy."""
    if panels == 1:
        return [frames]
    if isinstance(frames, ShotStack) and frames.panels == panels:
        return panels_of(frames)
    width = frames.shape[-1] // panels
    return [frames[..., k * width : (k + 1) * width] for k in range(panels)]


def join_panels(parts: Sequence[Any]) -> Any:
    """Undo `split_panels`, for lazy stacks or for arrays."""
    if len(parts) == 1:
        return parts[0]
    if isinstance(parts[0], ShotStack):
        return join_stacks(parts)
    return with_panels(np.concatenate(parts, axis=-1), len(parts))
