"""What an ellipse says about the map, for a fit and for a recalibration.

Only a shot's distance from the ellipse says anything. With μ the nearest point, n the
normal there and σ the noise along it, over that of the mean shot, the residual is

    r = (N/σ) Σ_e n_e (n↑_e − μ_e N_e) / N_e

for the ensembles e. If N/N_e and μ come from an earlier map, r is linear in the new
one, and this is the usual `Problem`. The ellipse's five parameters are its offsets.

A map could also lower r by shrinking the ellipse, noise and all, as a wrong ratio of
the clouds' gains does. So r is expanded around μ and not around the shot: the counts
are moved onto the ellipse, and the distance that they moved is the reference. A change
of gain then acts on the ellipse alone, and cannot scale the noise.
"""

from dataclasses import replace

import numpy as np

from skcal._calibration.calibration import Calibration
from skcal._calibration.cost import Problem
from skcal._calibration.ellipse_fit import describe, find_ellipse, read_shots
from skcal._calibration.ellipse_likelihood import PHASE, sensitivity
from skcal._calibration.failed_shots import find_empty
from skcal._statistics import Floats, Mask


def across_ellipse(shots: Problem, gamma: Floats) -> tuple[Problem, Mask, Mask]:
    """Return the problem around the map γ, the empty shots, and the doubtful ones."""
    clouds = shots.clouds
    populations = clouds.populations(shots.counts * gamma)
    atoms, up = clouds.in_each(populations), clouds.up_shares(populations)
    empty = find_empty(atoms[:, 0]) | find_empty(atoms[:, 1])
    fit = find_ellipse(read_shots(up, shots.weights * ~empty), for_map=True)
    up, normal, moves, noise = sensitivity(fit.parameters, fit.common_phase)
    moves[:, -1] *= np.sin(fit.parameters[PHASE]).round(10)  # A line stays a line.
    # The noise is known only roughly, so no shot may outweigh the usual one by far.
    noise = np.sqrt((noise / np.average(noise, weights=shots.weights)).clip(1 / 10))
    scale = atoms.sum(axis=1, keepdims=True) / noise[:, None]
    slopes = scale * normal / np.where(atoms > 0, atoms, np.inf)
    shares, combinations = np.empty((2, len(shots), 4))
    shares[:, clouds.ensembles] = np.stack([1 - up, up], axis=2) / 2
    combinations[:, clouds.ensembles] = (
        np.stack([-up, 1 - up], axis=2) * slopes[..., None]
    )
    # The atoms that would move each shot onto the ellipse, in each cloud's mean shape.
    missing = up * atoms - populations[:, clouds.ensembles[:, 1]]
    shapes = clouds.members * shots.mean_counts()
    other, upper = (shapes / (shapes @ gamma)[:, None])[clouds.ensembles.T]
    linear = replace(
        shots,
        counts=shots.counts + missing @ (upper - other * (clouds.readout == "down_up")),
        shares=shares,
        combinations=combinations[:, None],
        reference=np.sum(slopes * missing, axis=1),
        offsets=-scale * moves,
    )
    return linear, empty, empty | (fit.sound < 0.5)


def with_ellipse(learned: Calibration, counts: Floats, weights: Floats) -> Calibration:
    """Add the ellipse of the shots that the map was just fitted to."""
    clouds, populations = learned.clouds, learned.populations(counts)
    shots = read_shots(clouds.up_shares(populations), weights * (learned.failed == 0))
    atoms = np.average(clouds.in_each(populations), axis=0, weights=shots.weights)
    # The map has drawn its own shots toward the ellipse. Held out, they scatter more.
    widening = (1 + (learned.map_noise or 0)) ** 2
    atoms *= 1 if learned.in_atoms else np.nan
    ellipse = describe(find_ellipse(shots), shots, atoms, widening)
    return replace(learned, ellipse_fields=vars(ellipse))
