"""Where the simulated clouds lie in each shot, and what shape they have."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr
from sklearn.utils import Bunch

from skcal._statistics import Floats
from skcal.datasets._apparatus import EXTENT, OPTICAL_CELLS, pixel_centres

# These two give the paper's baselines, 1.86 and 0.81 mrad, for the median apparatus.
_POSITION_JITTER = 0.07
_SIZE_JITTER = 0.021
# The paper's two clouds, and the part of the frame that each has to itself.
_PAIR_CENTRES = np.array([[6.0, 4.1], [6.0, 11.9]])
_PAIR_WIDTHS = np.array([1.55, 1.05])
_PAIR_CELL = 8.0
# Other layouts are this many widths apart, so that a superpixel fits between clouds.
_SPACING = 9.0
_GRID_TILT = 0.1  # Radians.
_GRID_FILL = 0.88  # Leaves room in the frame for the tilted corners.
# The sinh-arcsinh family of Jones and Pewsey. At skew=1 these give a skewness near 0.6.
_ASYMMETRY = 0.25
_TAIL_WEIGHT = 0.1
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
_PULSE_DROOP = 0.2  # A photodiode's pulse fades as the probe heats the atoms.


@dataclass(frozen=True)
class Clouds:
    """The clouds of a run. Each is the product of a profile down and one across."""

    centres: Floats  # (shots, cloud, axis)
    widths: Floats  # (shots, cloud, axis): standard deviations
    skews: Floats  # (cloud, axis): 0 is Gaussian, and the sign is the long tail's side
    side_by_side: bool  # Two clouds, one in each half of the frame.
    resolved: tuple[int, int] = OPTICAL_CELLS  # Cells that the optics tell apart.

    def profiles(self, shots: Any, shape: tuple[int, int]) -> tuple[Floats, Floats]:
        """Return each cloud's share of atoms in every row, and in every column."""
        shares = []
        for axis, n in enumerate(shape):
            edges = np.linspace(0, EXTENT[axis], n + 1)
            centre, width = (a[shots, :, axis] for a in (self.centres, self.widths))
            share = np.diff(ndtr(self._score(edges, centre, width, axis))) + 1e-100
            shares.append(share / share.sum(axis=-1, keepdims=True))
        return shares[0], shares[1]

    def regions(
        self, shape: tuple[int, int]
    ) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """Return each pixel's nearest cloud, and whether that is within 3.6 widths.

        Those pixels hold 99.85% of a cloud.
        """
        centre, width = self.centres.mean(axis=0), self.widths.mean(axis=0)
        down, across = (
            self._score(coordinates, centre[:, axis], width[:, axis], axis)
            for axis, coordinates in enumerate(pixel_centres(shape))
        )
        distance = np.hypot(down[:, :, None], across[:, None, :])
        return distance.argmin(axis=0), distance.min(axis=0) < 3.6

    def count(self, atoms: Floats, labels: NDArray[np.intp]) -> Floats:
        """Return the sum of a map of atoms over each cloud's part of the frame."""
        if not self.side_by_side:
            sums = np.bincount(labels.ravel(), atoms.ravel(), len(self.skews))
            return sums.astype(np.float64)
        columns = atoms.sum(axis=0)  # An odd width splits the middle one.
        right = np.clip(np.arange(len(columns)) + 1 - len(columns) / 2, 0, 1)
        return np.array([columns @ (1 - right), columns @ right])

    def _score(self, at: Floats, centre: Floats, width: Floats, axis: int) -> Floats:
        """Return the normal deviates of these coordinates, as ``(..., cloud, at)``."""
        z = (at - centre[..., None]) / width[..., None]
        if not self.skews.any():
            return z
        skew = self.skews[:, axis, None]
        asymmetry, stretch = _ASYMMETRY * skew, 1 + _TAIL_WEIGHT * np.abs(skew)
        # Quadrature gives the moments, so that skew leaves centre and width alone.
        weights = _WEIGHTS[:, None] / _WEIGHTS.sum()
        x = np.sinh((np.arcsinh(_NODES) + asymmetry) * stretch)
        mean = x @ weights
        spread = np.sqrt(x**2 @ weights - mean**2)
        return np.sinh(np.arcsinh(mean + spread * z) / stretch - asymmetry)


class Pulses(Clouds):
    """A photodiode's trace: the clouds shine in turn, each for an equal time."""

    def profiles(self, shots: Any, shape: tuple[int, int]) -> tuple[Floats, Floats]:
        """Return each cloud's share of light in every row, and in every sample."""
        n_clouds = len(self.skews)
        fading = np.exp(-np.linspace(0, _PULSE_DROOP, shape[1] // n_clouds))
        across = np.kron(np.eye(n_clouds), fading / fading.sum())
        return np.full((n_clouds, shape[0]), 1 / shape[0]), across

    def regions(
        self, shape: tuple[int, int]
    ) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """Return each sample's cloud, and that atoms shine in all of them."""
        if shape[0] > 1 or shape[1] % len(self.skews):
            raise ValueError(
                f'layout="trace" needs one row, with equally many samples for each of '
                f"{len(self.skews)} clouds; got {shape}. Set grid_shape or frame_shape."
            )
        return self.profiles(0, shape)[1].argmax(axis=0)[None], np.ones(shape, bool)


def draw_clouds(
    machine: np.random.Generator,
    rng: np.random.Generator,
    n_clouds: int,
    options: Bunch,
) -> Clouds:
    """Draw the lasting geometry from ``machine``, and the shots from ``rng``."""
    own_machine, layout = machine.spawn(1)[0], options.layout
    skews = options.skew * own_machine.uniform(0.7, 1.3, (n_clouds, 2))
    skews *= own_machine.choice([-1, 1], skews.shape)

    # Every layout takes the same draws from `machine`, and so gets the same optics.
    offsets = machine.normal(0, 0.08, (2, 2))
    sizes = machine.uniform(0.95, 1.05, (2, 2))
    side_by_side = n_clouds == 2 and layout == "row"
    centres, widths, room = _PAIR_CENTRES, _PAIR_WIDTHS, np.ones(2)
    if not side_by_side:
        centres, cell = _arrange(own_machine, n_clouds, layout)
        widths = np.minimum(cell, 2 * cell.min()) / _SPACING
        room = np.minimum(cell / _PAIR_CELL, 1)  # Packed clouds wander less far.
        offsets = room * own_machine.normal(0, 0.08, centres.shape)
        sizes = own_machine.uniform(0.95, 1.05, centres.shape)
    middle = np.divide(EXTENT, 2)
    centres = centres + (options.separation - 1) * (centres - middle) + offsets

    motion, breathing = _jitter(
        rng, options.n_shots, n_clouds
    ) + options.displacement * _jitter(rng.spawn(1)[0], options.n_shots, n_clouds)
    centres = (
        centres
        + np.multiply(options.cloud_shift, EXTENT)
        + _POSITION_JITTER * room * motion
    )
    if layout == "trace":
        return Pulses(centres, centres, skews, side_by_side=False, resolved=(1, 1))
    return Clouds(
        centres=middle + (centres - middle) / options.field_of_view,
        widths=widths
        * sizes
        * np.exp(_SIZE_JITTER * breathing)
        / options.field_of_view,
        skews=skews,
        side_by_side=side_by_side,
    )


def _jitter(rng: np.random.Generator, n_shots: int, n_clouds: int) -> Floats:
    """Draw changes of position and size, ``(2, shots, cloud, axis)``, of variance 1."""
    # The clouds leave one trap, so they share most of their motion and size.
    common = rng.normal(size=(2, n_shots, 1, 2))
    return 0.8 * common + 0.6 * rng.normal(size=(2, n_shots, n_clouds, 2))


def _arrange(
    machine: np.random.Generator, n_clouds: int, layout: str
) -> tuple[Floats, Floats]:
    """Return the centres ``(cloud, axis)``, and the pitch of rows and of columns."""
    square = int(np.ceil(np.sqrt(n_clouds)))
    columns = {"column": 1, "grid": square}.get(layout, n_clouds)
    counts = np.array([-(-n_clouds // columns), columns])
    cell, tilt = EXTENT / counts, 0.0
    if layout == "grid":
        cell, tilt = _GRID_FILL * cell, _GRID_TILT * machine.choice([-1, 1])
    places = np.column_stack(np.divmod(np.arange(n_clouds), counts[1]))
    turn = np.array([[np.cos(tilt), np.sin(tilt)], [-np.sin(tilt), np.cos(tilt)]])
    return np.divide(EXTENT, 2) + (places - (counts - 1) / 2) * cell @ turn, cell
