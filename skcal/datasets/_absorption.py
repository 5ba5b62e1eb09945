"""A simulated absorption camera."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import Bunch

from skcal._statistics import Floats
from skcal._validation import check_shape
from skcal.datasets._apparatus import (
    EXTENT,
    PAPER_ATOMS,
    land,
    pixel_centres,
    smooth_field,
    store,
    streams,
)
from skcal.datasets._clouds import draw_clouds
from skcal.datasets._fluorescence import DEFAULTS
from skcal.datasets._options import read_options
from skcal.datasets._states import ATOM_NUMBER_JITTER, CONTRAST, Atoms

# Totals over the frame, so that the physics is the same at every resolution.
_PROBE_PHOTONS = 9e7
_CROSS_SECTION = 8e-7  # As a share of the frame: a peak optical density near 3.
_CROSS_SECTION_SPREAD = 0.1
_FRINGE_AMPLITUDE = 0.04
_FRINGE_SLIP = 0.2  # Radians between the two exposures of a shot.
_POWER_SLIP = 0.02
_CAMERA_OFFSET = 100
_READ_NOISE = 8
_SLICES = 12


def make_absorption_shots(
    n_shots: int = 500,
    *,
    frame_shape: tuple[int, int] = (48, 64),
    atom_number: ArrayLike = PAPER_ATOMS,
    saturation: float = 1.0,
    power_jitter: float = 0.1,
    atom_number_jitter: float = ATOM_NUMBER_JITTER,
    angle_drift: float = 0.0,
    imbalance: float = 0.0,
    displacement: float = 0.0,
    skew: float = 0.0,
    separation: float = 1.0,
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
    """Simulate the run of :func:`make_shots` as an absorption camera sees it.

    An uneven, fringed probe of varying power is propagated through the clouds slice by
    slice. The cross-section varies over the frame, and the saturation intensity varies
    inversely, as it does when polarisation or detuning is uneven.

    Parameters
    ----------
    n_shots : int, default=500
        Number of shots.
    frame_shape : (int, int), default=(48, 64)
        Height and width in pixels.
    atom_number : float or array of shape (shots,), default=390000
        Number of atoms before jitter, for the run or for each shot.
    saturation : float, default=1
        Mean probe intensity over the saturation intensity.
    power_jitter : float, default=0.1
        Relative spread of the probe's power from shot to shot.
    atom_number_jitter, angle_drift, imbalance, displacement, skew, separation : float
        As for :func:`make_shots`.
    phase, contrast, phase_offset, midpoint, phase_noise
        A fringe, as for :func:`make_shots`.
    second_harmonic, decay_time, decay_shape, decay_to
        Its bend and its decay, as for :func:`make_shots`.
    shares, layout, readout
        Any number of clouds, and how they are imaged, as for :func:`make_shots`.
    differential_phase, squeezing
        Two ensembles, as for :func:`make_shots`.
    apparatus : int, default=0
        Chooses the probe's profile, its fringes and the cross-section map.
    random_state : int or numpy.random.Generator, default=None
        Seeds the shots.

    Returns
    -------
    sklearn.utils.Bunch
        X : ndarray of shape (shots, 3, height, width)
            The atoms, probe and dark frames, as unsigned counts.
        y, populations, jz, atom_number, shares, labels, atom_mask, contrast
            As for :func:`make_shots`.
        i_sat : float
            The saturation intensity at the nominal cross-section, in counts per pixel.
        cross_section : ndarray of shape (height, width)
            Optical density per atom in each pixel.
        floor : float
            Δθ from these frames, within ``atom_mask``, when the cross-section, the
            saturation intensity, and the probe's change between its two exposures are
            known exactly. NaN without a cavity.
        ideal_populations : ndarray of shape (shots, clouds)
            The atoms in each cloud, counted with that same knowledge.

    Examples
    --------
    >>> make_absorption_shots(5, random_state=0).X.shape
    (5, 3, 48, 64)
    """
    options = read_options(locals(), DEFAULTS)
    shape = check_shape(frame_shape, "frame_shape")
    atoms, (machine, rng) = Atoms(options), streams(apparatus, random_state)
    clouds = draw_clouds(machine, rng, atoms.n_clouds, options)
    atoms.draw(rng)
    labels, mask = clouds.regions(shape)
    uneven = np.exp(_CROSS_SECTION_SPREAD * smooth_field(machine, shape, 2.5))
    cross_section = _CROSS_SECTION * uneven * uneven.size
    beam, fringes = _draw_probe(machine, shape)
    i_sat = beam.mean() / saturation

    X: NDArray[Any] = np.empty((n_shots, 3, *shape), dtype=np.uint16)
    ideal = np.empty_like(atoms.populations)
    for shot in range(n_shots):
        column = sum(
            land(rng, number, down, across, clouds.resolved) * np.outer(down, across)
            for number, down, across in zip(
                atoms.populations[shot] @ atoms.readout,
                *clouds.profiles(shot, shape),
                strict=True,
            )
        )
        power = np.exp(power_jitter * rng.normal() + _POWER_SLIP * rng.normal(size=2))
        phases = rng.uniform(0, 2 * np.pi, len(fringes))
        phases = np.array([phases, rng.normal(phases, _FRINGE_SLIP)])
        ripple = np.tensordot(np.exp(1j * phases), fringes, axes=1).real
        incident, probe = power[:, None, None] * beam * (1 + ripple)
        passed = propagate(incident, column * cross_section, i_sat / uneven)
        photons = rng.poisson([passed, probe, np.zeros(shape)])
        frames = np.rint(
            photons + rng.normal(_CAMERA_OFFSET, _READ_NOISE, photons.shape)
        )
        X = store(X, shot, frames)

        after, before = np.maximum(frames[:2] - frames[2], 1)
        before *= incident / probe
        density = np.log(before / after) + (before - after) * uneven / i_sat
        ideal[shot] = clouds.count(mask * density / cross_section, labels)

    return Bunch(
        X=X,
        labels=labels,
        atom_mask=mask,
        i_sat=float(i_sat),
        cross_section=cross_section,
        **atoms.truth(ideal),
    )


def propagate(incident: Floats, depth: Floats, i_sat: Floats) -> Floats:
    """Integrate dI/dz = −n σ I / (1 + I/I_sat) through a cloud of depth ∫ n σ dz."""
    step, level = depth / _SLICES, np.log(incident / i_sat)
    for _ in range(_SLICES):  # The midpoint rule, on ln I.
        midway = level - step / 2 / (1 + np.exp(level))
        level = level - step / (1 + np.exp(midway))
    return i_sat * np.exp(level)


def _draw_probe(
    machine: np.random.Generator, shape: tuple[int, int]
) -> tuple[Floats, NDArray[np.complex128]]:
    """Return the mean counts of the beam, and three fringes of adjustable phase."""
    down, across = pixel_centres(shape)
    down, across = down[:, None] - EXTENT[0] / 2, across - EXTENT[1] / 2
    beam = np.exp(-(down**2 + across**2) / 200 + 0.1 * smooth_field(machine, shape, 2))
    direction = machine.uniform(0, np.pi, (3, 1, 1))
    wavenumber = 2 * np.pi / machine.uniform(1.5, 4, (3, 1, 1))
    phase = wavenumber * (np.cos(direction) * down + np.sin(direction) * across)
    fringes = np.asarray(_FRINGE_AMPLITUDE * np.exp(1j * phase), dtype=np.complex128)
    return _PROBE_PHOTONS * beam / beam.sum(), fringes
