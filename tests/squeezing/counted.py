"""Two clouds counted in one superpixel each, with noise that is known exactly."""

import numpy as np

from skcal import PlainCountRegressor

GAIN = 20  # Counts per atom.
STEPS = np.geomspace(5e3, 4e5, 5)


def counted(numbers, *, share=None, jitter=0.03, camera=30, technical=1e-3, seed=0):
    """Return ``(shots, 1, 2)``. Technical noise is that of (n↑ − n↓)/N."""
    rng, n_shots = np.random.default_rng(seed), len(numbers)
    atoms = (numbers * np.exp(jitter * rng.normal(size=n_shots))).astype(int)
    mean = share(atoms) if share else 0.5
    up = rng.binomial(atoms, mean + technical / 2 * rng.normal(size=n_shots))
    return GAIN * rng.normal(np.column_stack([atoms - up, up]), camera)[:, None]


def counter():
    """Return a model whose weights are all 1, so that it counts in camera counts."""
    X = counted(np.full(5, 1e5), seed=1000)
    return PlainCountRegressor(atom_number=X.sum() / len(X)).fit(X)
