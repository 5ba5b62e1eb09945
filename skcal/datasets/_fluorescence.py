"""A simulated fluorescence camera."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from skcal._statistics import Floats
from skcal._validation import check_shape
from skcal.datasets._apparatus import (
    EXTENT,
    OPTICAL_CELLS,
    PAPER_ATOMS,
    drift,
    land,
    smooth_field,
    store,
    streams,
)
from skcal.datasets._clouds import Clouds, draw_clouds
from skcal.datasets._options import read_options
from skcal.datasets._states import (
    ATOM_NUMBER_JITTER,
    CONTRAST,
    JZ_SPREAD,
    Atoms,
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
    atom_number: ArrayLike = PAPER_ATOMS,
    angle: ArrayLike = 0.0,
    cloud_shift: tuple[float, float] = (0.0, 0.0),
    jz_spread: float = JZ_SPREAD,
    reference_noise: float = 0.0,
    stray_light: float = 0.15,
    stray_drift: float = 0.0,
    field_of_view: float = 1.0,
    failed_fraction: float = 0.0,
    atom_number_jitter: float = ATOM_NUMBER_JITTER,
    angle_drift: float = 0.0,
    imbalance: float = 0.0,
    displacement: float = 0.0,
    skew: float = 0.0,
    separation: float = 1.0,
    swelling: float = 0.0,
    light_exponent: float = 1.0,
    smear: float = 0.0,
    aging: float = 0.0,
    phase: ArrayLike | None = None,
    contrast: float = CONTRAST,
    phase_offset: float = 0.0,
    midpoint: float = 0.5,
    phase_noise: float = 0.0,
    second_harmonic: float = 0.0,
    decay_time: float | None = None,
    decay_shape: str = "exponential",
    decay_to: float | None = None,
    shares: ArrayLike | None = None,
    differential_phase: ArrayLike | None = None,
    squeezing: float = 0.0,
    layout: str = "row",
    readout: str = "down_up",
    apparatus: int = 0,
    random_state: int | np.random.Generator | None = None,
) -> Bunch:
    """Simulate a run of an atomic sensor with a fluorescence camera.

    Clouds jitter in position, size and atom number under a smooth random map of
    collection efficiency. The defaults follow the run in arXiv:2109.08221: two clouds,
    squeezed by a cavity whose reading is the reference. With ``phase`` the run scans
    a fringe instead, with ``shares`` it has any number of clouds, and with
    ``differential_phase`` it has two ensembles. Those three have no cavity, and refuse
    the options that need one.

    Parameters
    ----------
    n_shots : int, default=500
        Number of shots.
    frame_shape : (int, int), default=None
        Height and width in pixels. If given, ``X`` holds raw signal and background
        frames. Otherwise it holds superpixels with the background subtracted.
    grid_shape : (int, int), default=(12, 16)
        Rows and columns of superpixels, when ``frame_shape`` is not given.
    atom_number : float or array of shape (shots,), default=390000
        Number of atoms before jitter, for the run or for each shot.
    angle : float or array of shape (shots,), default=0
        Rotation after the cavity reading, in radians, which the reference does not
        see. An array gives known tilts, or noise that lasts for several shots.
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
        Share of failed shots: in turn a lost lock, no atoms and a cosmic ray. With
        no cavity, a lost lock moves 5 to 20% of the fullest cloud to the next one.
    atom_number_jitter : float, default=0.03
        Spread of ln N from shot to shot. At 0.3, N scatters by 30%.
    angle_drift : float, default=0
        Radians by which the angle grows, linearly from the first shot to the last. The
        reference does not see it.
    imbalance : float, default=0
        Deliberate rms Jz as a share of N, which the reference follows.
    displacement : float, default=0
        Deliberate random displacement and resizing of the clouds, in multiples of
        their natural jitter, to which it adds.
    skew : float, default=0
        How far the clouds are from Gaussian. 1 gives a skewness near 0.6 and a heavier
        tail, whose size and side differ between clouds and between apparatus.
    separation : float, default=1
        Scales the distance between the clouds. Two clouds lie 7.4 widths apart at 1,
        and at 0.5 about 3% of each crosses the middle.
    swelling : float, default=0
        A cloud's width grows as its atoms to this power. This and the next leave a
        cloud alone that holds an even share of 390,000 atoms.
    light_exponent : float, default=1
        A cloud's light grows as its atoms to this power. Reabsorption lowers it.
    smear : float, default=0
        Share of the atoms' light in a row that each sixteenth of that row gains, as
        in a CCD that is read while lit.
    aging : float, default=0
        Radians by which the efficiency's unevenness has turned toward another pattern
        of the same size. At π/2 nothing of the first is left.
    phase : array of shape (shots,), default=None
        The known phase of each shot in radians. The share of ↑ is then
        ``midpoint + contrast / 2 * cos(phase + noise - phase_offset)``.
    contrast : float, default=0.92
        The Ramsey contrast.
    phase_offset : float, default=0
        The phase of the fringe's top, in radians.
    midpoint : float, default=0.5
        The share of ↑ halfway up the fringe.
    phase_noise : float, default=0
        Standard deviation of the unknown part of the phase, in radians.
    second_harmonic : float, default=0
        Amplitude in the share of ↑ of a cosine of twice the phase, as a third level
        gives.
    decay_time : float, default=None
        The phase, counted from 0, at which the oscillation has fallen to 1/e. A Rabi
        flop that starts from ↓ has ``phase_offset=np.pi``.
    decay_shape : {"exponential", "gaussian"}, default="exponential"
        How it falls.
    decay_to : float, default=None
        The share of ↑ in which it ends, if that is not ``midpoint``.
    shares : array of shape (clouds,) or (shots, clouds), default=None
        The expected share of the atoms in each cloud.
    differential_phase : float or array of shape (shots,), default=None
        Gives two ensembles, as the clouds ↓₁, ↑₁, ↓₂, ↑₂, and is the phase by which the
        second leads. ``phase`` is then their common phase, which is random by default,
        and ``phase_noise`` acts on the second alone. Each has ``atom_number`` atoms,
        with a jitter of its own.
    squeezing : float, default=0
        Decibels by which the projection noise of each of two ensembles is lowered.
    layout : {"row", "column", "grid", "trace"}, default="row"
        How the clouds lie. They are numbered from the left, from the top, or row by
        row in a slightly tilted grid. The default ``grid_shape`` keeps three apart,
        and five in a row to about 0.1% of their atoms. (24, 32) keeps five apart in
        any layout, and twelve in a grid. "trace" is a photodiode, on a frame of one
        row: the clouds give nearly flat pulses in turn.
    readout : {"down_up", "up_total"}, default="down_up"
        With "up_total" the image of label 0, on the left, holds all atoms, and the
        other holds ↑. Populations still come as ↓, ↑.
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
        y : ndarray
            The cavity's Jz and the frequency shift δ/Δ, as ``(shots, 2)``; or
            the (common) phase, as ``(shots,)``; or ``shares``, as ``(shots, clouds)``.
        populations : ndarray of shape (shots, clouds)
            The true atoms in each cloud. Two clouds come as ↓, ↑.
        jz, atom_number : ndarray of shape (shots,)
            The truth. Only two clouds have ``jz``. Two ensembles have an atom number
            each, as ``(shots, 2)``.
        shares : ndarray of shape (shots, clouds)
            The expected shares of each ensemble, without phase noise. A run with a
            cavity has none.
        ideal_populations : ndarray of shape (shots, clouds)
            What the frames give when the efficiency, ``light_exponent`` and ``smear``
            are known exactly: the floor for any share or contrast. Two clouds in a row
            are divided at the middle of the frame, and any others by ``labels``.
        labels : ndarray
            The nearest cloud to each pixel or superpixel.
        efficiency, background : ndarray
            Counts per atom, and mean stray counts, in each pixel or superpixel.
        atom_mask : ndarray
            True in each pixel or superpixel where atoms may be.
        failed : ndarray of shape (shots,)
            True for the failed shots.
        floor : float
            Δθ of the good shots, from ``ideal_populations``, in radians.
            NaN without a cavity.
        contrast : float
            The Ramsey contrast.

    Examples
    --------
    >>> run = make_shots(10, frame_shape=(96, 128), random_state=0)
    >>> run.X.shape, run.y.shape
    ((10, 2, 96, 128), (10, 2))
    >>> make_shots(10, shares=[0.25, 0.5, 0.25]).populations.shape
    (10, 3)
    """
    options = read_options(locals(), DEFAULTS)
    raw = frame_shape is not None
    shape = check_shape(
        frame_shape or grid_shape, "frame_shape" if raw else "grid_shape"
    )
    atoms, (machine, rng) = Atoms(options), streams(apparatus, random_state)
    clouds = draw_clouds(machine, rng, atoms.n_clouds, options)
    atoms.draw(rng)
    camera = _Camera(machine, shape, stray_light, field_of_view, aging)
    failures = rng.permutation(n_shots)[: round(failed_fraction * n_shots)]
    lost_lock, no_atoms, cosmic_ray = failures[0::3], failures[1::3], failures[2::3]
    atoms.lose_lock(rng, lost_lock)
    atoms.populations[no_atoms] = 0
    imaged = atoms.populations @ atoms.readout
    even_share = PAPER_ATOMS / atoms.n_clouds
    fill = np.maximum(imaged, 1) / even_share  # Of each cloud in each shot.
    clouds = replace(clouds, widths=clouds.widths * fill[..., None] ** swelling)
    labels, mask = clouds.regions(shape)
    smeared = smear * EXTENT[1]  # What a row gains, over its own light.
    stray_amplitudes = stray_drift * drift(rng, n_shots, len(camera.stray_patterns))

    X = (
        np.empty((n_shots, 2, *shape), np.uint16)
        if raw
        else np.empty((n_shots, *shape))
    )
    counted = np.empty_like(imaged)
    for shot in range(n_shots):
        light, efficiency = camera.fluorescence(
            rng, clouds, shot, imaged[shot], fill[shot] ** (light_exponent - 1)
        )
        light += smeared * light.mean(axis=1, keepdims=True)
        pair = camera.expose(rng, light, stray_amplitudes[shot])
        seen = pair[0] - pair[1]
        seen -= smeared / (1 + smeared) * seen.mean(axis=1, keepdims=True)
        counted[shot] = clouds.count(seen / efficiency, labels)
        if shot in cosmic_ray:
            pair[0].flat[rng.integers(light.size)] += np.rint(rng.uniform(1.5e5, 6e5))
        X = store(X, shot, pair if raw else pair[0] - pair[1])

    counted *= (np.maximum(counted, 1) / even_share) ** (1 / light_exponent - 1)
    failed = np.isin(np.arange(n_shots), failures)
    return Bunch(
        X=X,
        efficiency=camera.efficiency,
        background=camera.stray,
        atom_mask=mask,
        labels=labels,
        failed=failed,
        **atoms.truth(counted, ~failed),
    )


# The absorption camera takes from here the options that it does not offer.
DEFAULTS: dict[str, Any] = make_shots.__kwdefaults__ or {}


class _Camera:
    """The lasting optics of one apparatus, at one resolution."""

    def __init__(
        self,
        machine: np.random.Generator,
        shape: tuple[int, int],
        stray_light: float,
        view: float,
        aging: float,
    ) -> None:
        self.shape = shape
        # Efficiency varies within a large pixel too, so those are subdivided.
        self.split = [
            -(-cells // n) for cells, n in zip(OPTICAL_CELLS, shape, strict=True)
        ]
        self.fine = (shape[0] * self.split[0], shape[1] * self.split[1])
        field = sum(
            part * smooth_field(stream, self.fine, _EFFICIENCY_LENGTH / view)
            for part, stream in [
                (np.cos(aging), machine),
                (np.sin(aging), machine.spawn(1)[0]),
            ]
        )
        fine = _COUNTS_PER_ATOM * np.exp(_EFFICIENCY_SPREAD * field)
        self.strips = fine.reshape(shape[0], self.split[0], -1)
        self.efficiency = fine.reshape(*self.strips.shape[:2], shape[1], -1).mean(
            (1, 3)
        )

        glow = np.exp(0.2 * smooth_field(machine, shape, 8 / view))
        self.stray = stray_light * PAPER_ATOMS * _COUNTS_PER_ATOM * glow / glow.sum()
        self.stray_patterns = np.array(
            [smooth_field(machine, shape, 4 / view) / 2 for _ in range(4)]
        )
        self.read_noise = np.sqrt(_READ_VARIANCE / glow.size)
        self.offset = _CAMERA_OFFSET + np.ceil(8 * self.read_noise)

    def fluorescence(
        self,
        rng: np.random.Generator,
        clouds: Clouds,
        shot: int,
        populations: Floats,
        dimming: Floats,
    ) -> tuple[Floats, Floats]:
        """Return the atoms' mean counts, and the counts per atom, in each pixel.

        Each cloud's light is multiplied by its ``dimming``.
        """
        down, across = (
            profile.reshape(len(populations), n, -1)
            for profile, n in zip(
                clouds.profiles(shot, self.fine), self.shape, strict=True
            )
        )
        # Each cloud's counts per atom, summed over a pixel's rows and then its columns.
        strips = (down.swapaxes(0, 1) @ self.strips).reshape(-1, *across.shape)
        collected = np.einsum("rkcb,kcb->krc", strips, across)
        down, across = down.sum(axis=2), across.sum(axis=2)
        light = np.zeros(self.shape)
        for cloud, atoms in enumerate(populations):
            landed = land(
                rng,
                atoms,
                down[cloud],
                across[cloud],
                clouds.resolved,
                _BRIGHTNESS_SPREAD,
            )
            light += dimming[cloud] * landed * collected[cloud]
        return light, collected.sum(axis=0) / (down.T @ across)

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
