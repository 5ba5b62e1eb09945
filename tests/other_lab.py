"""A camera that shares no code and few assumptions with `skcal.datasets`.

Its clouds are tilted and trail a halo, and its lens vignettes.
"""

import warnings
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np

FINE = 2  # Efficiency varies within a superpixel too.


@contextmanager
def findings():
    """Collect the findings of a block, by kind."""
    found = {}
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield found
    found |= {record.message.finding.kind: record.message.finding for record in caught}


def shares_of(populations):
    return populations / populations.sum(axis=1, keepdims=True)


def scan(n_shots, cycles=1, *, shuffled=False):
    phase = np.linspace(0, 2 * np.pi * cycles, n_shots, endpoint=False)
    return np.random.default_rng(0).permutation(phase) if shuffled else phase


def fringe_shares(phase, contrast=0.8, offset=0.7, midpoint=0.5):
    up = midpoint + contrast / 2 * np.cos(phase - offset)
    return np.column_stack([1 - up, up])


def row_of(n_clouds, grid, separation=1.0):
    across = (np.arange(n_clouds) - (n_clouds - 1) / 2) * separation / n_clouds + 0.5
    return np.column_stack([np.full(n_clouds, 0.5), across]) * grid


def shoot(
    shares,
    *,
    grid=(10, 18),
    centres=None,
    width=1.0,
    atoms=1e5,
    scatter=0.05,
    jitter=0.05,
    lab=0,
    seed=0,
):
    """Return ``X`` for ``(shots, clouds)`` shares, and what a perfect map counts."""
    optics, rng = np.random.default_rng(lab), np.random.default_rng([lab, seed, 1])
    n_shots, n_clouds = shares.shape
    centres = row_of(n_clouds, grid) if centres is None else np.asarray(centres)
    place = (np.indices(np.multiply(grid, FINE)).reshape(2, -1).T + 0.5) / FINE
    unit = place / max(grid)
    gain = 1 - 0.5 * ((unit - unit.mean(0) - optics.normal(0, 0.1, 2)) ** 2).sum(1)
    for _ in range(3):
        gain *= 1 + 0.04 * np.sin(unit @ optics.normal(0, 7, 2) + optics.uniform(0, 7))
    gain *= 20

    total = np.rint(atoms * np.exp(scatter * rng.normal(size=n_shots))).astype(int)
    populations = rng.multinomial(total, shares.clip(0, 1))
    common, landed = rng.normal(size=(n_shots, 1, 2)), 0
    for centre, number in zip(centres, populations.T, strict=True):
        shear = np.eye(2) + optics.normal(0, 0.1, (2, 2))
        moved = jitter * width * (common + 0.5 * rng.normal(size=(n_shots, 1, 2)))
        size = width * np.exp(0.3 * jitter * rng.normal(size=(n_shots, 1)))
        z = [((place - centre) @ a - moved @ a) / size for a in shear]
        trail = optics.normal(0, 0.5, 2)
        density = np.exp(-(z[0] ** 2 + z[1] ** 2) / 2)
        density += 0.15 * np.exp(-((z[0] - trail[0]) ** 2 + (z[1] - trail[1]) ** 2) / 3)
        landed += rng.multinomial(number, density / density.sum(1, keepdims=True))

    def binned(fine):
        return fine.reshape(-1, grid[0], FINE, grid[1], FINE).sum(axis=(2, 4))

    X = rng.poisson(binned(landed * gain)) + rng.normal(0, 15, (n_shots, *grid))
    cells = np.indices(grid).transpose(1, 2, 0) + 0.5
    labels = np.linalg.norm(cells[:, :, None] - centres, axis=3).argmin(axis=2)
    counted = X / binned(gain) * FINE**2
    ideal = np.column_stack([counted[:, labels == k].sum(1) for k in range(n_clouds)])
    return SimpleNamespace(X=X, populations=populations, ideal=ideal, labels=labels)
