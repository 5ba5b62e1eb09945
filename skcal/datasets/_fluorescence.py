"""A simulated fluorescence camera."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import Bunch

from skcal._numerics.grid import Floats
from skcal._validation import check_number, check_shape
from skcal.datasets._apparatus import (
    CONTRAST,
    JZ_SPREAD,
    OPTICAL_CELLS,
    Clouds,
    count_halves,
    draw_clouds,
    drift,
    ideal_delta_theta,
    land,
    smooth_field,
    store,
    streams,
)

_COUNTS_PER_ATOM = 65.0
# The paper's floor is 690 µrad, and scales as 1/√N. What the cavity, the photons and
# the background leave of it is put down to atoms that scatter unequal amounts.
_BRIGHTNESS_SPREAD = 0.32
_EFFICIENCY_SPREAD = 0.1
_EFFICIENCY_LENGTH = 2.5
# Totals over the frame, so that the noise is the same at every resolution.
_READ_VARIANCE = 1.5e6
_CAMERA_OFFSET = 100


def make_shots(
    n_shots: int = 500,
    *,
    frame_shape: tuple[int, int] | None = None,
    grid_shape: tuple[int, int] = (12, 16),
    atom_number: float = 390_000,
    angle: float = 0.0,
    cloud_shift: tuple[float, float] = (0.0, 0.0),
    jz_spread: float = JZ_SPREAD,
    reference_noise: float = 0.0,
    stray_light: float = 0.15,
    stray_drift: float = 0.0,
    field_of_view: float = 1.0,
    failed_fraction: float = 0.0,
    apparatus: int = 0,
    random_state: int | np.random.Generator | None = None,
) -> Bunch:
    """Simulate a run of a squeezed atomic sensor with a fluorescence camera.

    Two clouds jitter in position, size and atom number under a smooth random map of
    collection efficiency. The defaults follow the run in arXiv:2109.08221.

    Parameters
    ----------
    n_shots : int, default=500
        Number of shots.
    frame_shape : (int, int), default=None
        Height and width in pixels. If given, ``X`` holds raw signal and background
        frames. Otherwise it holds superpixels with the background subtracted.
    grid_shape : (int, int), default=(12, 16)
        Rows and columns of superpixels, when ``frame_shape`` is not given.
    atom_number : float, default=390000
        Mean number of atoms.
    angle : float, default=0
        Rotation after the cavity reading, in radians.
    cloud_shift : (float, float), default=(0, 0)
        Displacement of both clouds, down and right, as shares of the frame.
    jz_spread : float, default=0.553
        Standard deviation of Jz over the projection noise √N/2. 1 is unsqueezed.
    reference_noise : float, default=0
        Further noise on the cavity reading that is independent of Jz, in atoms.
    stray_light : float, default=0.15
        Background light in one frame, over the light of 390,000 atoms.
    stray_drift : float, default=0
        Relative size of the changes in the background's pattern between shots.
    field_of_view : float, default=1
        How much wider and higher the camera sees. At 1 the clouds fill the frame; at 2
        the same scene takes up its central quarter.
    failed_fraction : float, default=0
        Share of failed shots: in turn a lost lock, no atoms and a cosmic ray.
    apparatus : int, default=0
        Chooses the efficiency map, the stray light and the clouds' geometry. Keep it,
        and change the other arguments, to shoot on another day.
    random_state : int or numpy.random.Generator, default=None
        Seeds the shots.

    Returns
    -------
    sklearn.utils.Bunch
        X : ndarray
            Unsigned ``(shots, 2, height, width)``, or float ``(shots, rows, cols)``.
        y : ndarray of shape (shots, 2)
            The cavity's Jz and the frequency shift δ/Δ.
        jz, atom_number : ndarray of shape (shots,)
            The truth.
        efficiency, background : ndarray
            Counts per atom, and mean stray counts, in each pixel or superpixel.
        atom_mask : ndarray
            True in each pixel or superpixel where atoms may be.
        failed : ndarray of shape (shots,)
            True for the failed shots.
        floor : float
            Δθ of the good shots when the efficiency is known exactly, in radians.
        contrast : float
            The Ramsey contrast, 0.92.

    Examples
    --------
    >>> run = make_shots(10, frame_shape=(96, 128), random_state=0)
    >>> run.X.shape, run.y.shape
    ((10, 2, 96, 128), (10, 2))
    """
    check_number(n_shots, "n_shots", minimum=1, integer=True)
    check_number(atom_number, "atom_number", above=0)
    check_number(field_of_view, "field_of_view", minimum=1)
    check_number(failed_fraction, "failed_fraction", minimum=0, maximum=1)
    for name, value in [
        ("jz_spread", jz_spread),
        ("reference_noise", reference_noise),
        ("stray_light", stray_light),
        ("stray_drift", stray_drift),
    ]:
        check_number(value, name, minimum=0)
    raw = frame_shape is not None
    shape = check_shape(
        frame_shape or grid_shape, "frame_shape" if raw else "grid_shape"
    )

    machine, rng = streams(apparatus, random_state)
    clouds = draw_clouds(
        machine,
        rng,
        n_shots,
        atom_number=atom_number,
        angle=angle,
        cloud_shift=cloud_shift,
        jz_spread=jz_spread,
        reference_noise=reference_noise,
    ).shrunk(field_of_view)
    camera = _Camera(machine, shape, stray_light, field_of_view)
    failures = rng.permutation(n_shots)[: round(failed_fraction * n_shots)]
    lost_lock, no_atoms, cosmic_ray = failures[0::3], failures[1::3], failures[2::3]
    clouds.y[lost_lock, 0] += _either_sign(rng, 1500, 6000, len(lost_lock))
    clouds.populations[no_atoms] = 0
    stray_amplitudes = stray_drift * drift(rng, n_shots, len(camera.stray_patterns))

    X: NDArray[Any] = np.empty((n_shots, *shape))
    if raw:
        X = np.empty((n_shots, 2, *shape), dtype=np.uint16)
    ideal = np.empty((n_shots, 2))
    for shot in range(n_shots):
        light, efficiency = camera.fluorescence(rng, clouds, shot)
        pair = camera.expose(rng, light, stray_amplitudes[shot])
        ideal[shot] = count_halves((pair[0] - pair[1]) / efficiency)
        if shot in cosmic_ray:
            pair[0].flat[rng.integers(light.size)] += np.rint(rng.uniform(1.5e5, 6e5))
        X = store(X, shot, pair if raw else pair[0] - pair[1])

    failed = np.isin(np.arange(n_shots), failures)
    return Bunch(
        X=X,
        y=clouds.y,
        jz=clouds.jz,
        atom_number=clouds.atom_number,
        efficiency=camera.efficiency,
        background=camera.stray,
        atom_mask=clouds.mask(shape),
        failed=failed,
        floor=ideal_delta_theta(clouds.y[~failed], ideal[~failed]),
        contrast=CONTRAST,
    )


def _either_sign(rng: np.random.Generator, low: float, high: float, n: int) -> Floats:
    return rng.uniform(low, high, n) * rng.choice([-1, 1], n)


class _Camera:
    """The lasting optics of one apparatus, at one resolution."""

    def __init__(
        self,
        machine: np.random.Generator,
        shape: tuple[int, int],
        stray_light: float,
        view: float,
    ) -> None:
        self.shape = shape
        # Efficiency varies within a large pixel too, so those are subdivided.
        self.split = [
            -(-cells // n) for cells, n in zip(OPTICAL_CELLS, shape, strict=True)
        ]
        self.fine = (shape[0] * self.split[0], shape[1] * self.split[1])
        field = smooth_field(machine, self.fine, _EFFICIENCY_LENGTH / view)
        fine = _COUNTS_PER_ATOM * np.exp(_EFFICIENCY_SPREAD * field)
        self.fine_efficiency = fine.reshape(shape[0], self.split[0], shape[1], -1)
        self.efficiency = self.fine_efficiency.mean(axis=(1, 3))

        glow = np.exp(0.2 * smooth_field(machine, shape, 8 / view))
        self.stray = stray_light * 390_000 * _COUNTS_PER_ATOM * glow / glow.sum()
        self.stray_patterns = np.array(
            [smooth_field(machine, shape, 4 / view) / 2 for _ in range(4)]
        )
        self.read_noise = np.sqrt(_READ_VARIANCE / glow.size)
        self.offset = _CAMERA_OFFSET + np.ceil(8 * self.read_noise)

    def fluorescence(
        self, rng: np.random.Generator, clouds: Clouds, shot: int
    ) -> tuple[Floats, Floats]:
        """Return the atoms' mean counts, and the counts per atom, in each pixel."""
        light, seen, density = np.zeros((3, *self.shape))
        for atoms, down, across in zip(
            clouds.populations[shot], *clouds.profiles(shot, self.fine), strict=True
        ):
            down, across = (
                down.reshape(self.shape[0], -1),
                across.reshape(self.shape[1], -1),
            )
            collected = np.einsum(
                "ra,rac->rc",
                down,
                np.einsum("racb,cb->rac", self.fine_efficiency, across),
            )
            down, across = down.sum(axis=1), across.sum(axis=1)
            light += land(rng, atoms, down, across, _BRIGHTNESS_SPREAD) * collected
            seen += collected
            density += np.outer(down, across)
        return light, seen / density

    def expose(
        self, rng: np.random.Generator, light: Floats, amplitudes: Floats
    ) -> Floats:
        """Return a signal and a background frame under the same stray light."""
        change = np.tensordot(amplitudes, self.stray_patterns, axes=1)
        stray = self.stray * np.maximum(1 + change, 0)
        photons = rng.poisson(np.stack([light + stray, stray]))
        return np.rint(
            photons + rng.normal(self.offset, self.read_noise, photons.shape)
        )
