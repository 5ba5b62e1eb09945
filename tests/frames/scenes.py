"""Mean frames that share no code with the simulator."""

import numpy as np
from scipy.special import erf


def cloud(shape, centre, widths, *, turn=0.0, kind="gaussian"):
    """Return a cloud of peak near 1, averaged over 3 by 3 points in each pixel."""
    down, across = (np.indices(np.multiply(shape, 3)) - 1) / 3
    down, across = down - centre[0], across - centre[1]
    widths = np.broadcast_to(widths, 2)
    u = (down * np.cos(turn) - across * np.sin(turn)) / widths[0]
    v = (down * np.sin(turn) + across * np.cos(turn)) / widths[1]
    r2 = u**2 + v**2
    profile = {
        "gaussian": lambda: np.exp(-r2 / 2),
        "skewed": lambda: np.exp(-r2 / 2) * (1 + erf(1.5 * v)) / 1.5,
        "condensate": lambda: np.maximum(1 - r2 / 5, 0) ** 1.5,
        "halo": lambda: 0.9 * np.exp(-r2 / 2) + 0.1 * np.exp(-r2 / 5),
    }[kind]()
    return profile.reshape(shape[0], 3, shape[1], 3).mean(axis=(1, 3))


def fringe(shape, wavelength, direction, bend=0.0):
    down, across = np.indices(shape)
    path = down * np.sin(direction) + across * np.cos(direction)
    path = path + bend * (down - shape[0] / 2) ** 2 / max(shape)
    return np.cos(2 * np.pi * path / wavelength + 1)


def random_scene(seed):
    """Return a frame, and its clouds as ``(clouds, rows, cols)`` in reading order."""
    rng = np.random.default_rng(seed)
    layouts = [(1, 2), (1, 3), (1, 5), (3, 1), (5, 1), (2, 2), (2, 3), (3, 4), (4, 3)]
    counts = np.array(layouts[rng.integers(len(layouts))])
    width = np.exp(rng.uniform(np.log(0.6), np.log(3.5)))
    widths = width * rng.permutation([1, rng.uniform(1, 2)])
    pitch, tilt = widths * rng.uniform(6.5, 9, 2), rng.uniform(-0.3, 0.3)
    turn = np.array([[np.cos(tilt), -np.sin(tilt)], [np.sin(tilt), np.cos(tilt)]])
    centres = np.argwhere(np.ones(counts)) * pitch @ turn.T
    centres += rng.normal(0, 0.2 * width, centres.shape)
    margins = widths.max() * rng.uniform(3, 8, (2, 2))
    centres += margins[0] - centres.min(axis=0)
    shape = tuple(np.ceil(centres.max(axis=0) + margins[1]).astype(int))
    faintest = rng.choice([1, 0.3, 0.05])
    peaks = rng.permutation(np.geomspace(faintest, 1, len(centres)))
    kind = rng.choice(["gaussian", "skewed", "condensate", "halo"])
    clouds = np.array(
        [
            peak
            * cloud(shape, at, widths * rng.uniform(0.85, 1.1), turn=-tilt, kind=kind)
            for peak, at in zip(peaks, centres, strict=True)
        ]
    )
    ripple = sum(
        fringe(shape, width * rng.uniform(3, 12), rng.uniform(0, np.pi), bend) / 2
        for bend in (0, rng.uniform(0, 0.2))
    )
    frame = clouds.sum(axis=0) * (1 + 0.05 * ripple + rng.normal(0, 0.03, shape))
    frame += faintest * rng.uniform(0, 0.3) * ripple
    frame += faintest * rng.uniform(0, 0.06) * rng.normal(size=shape)
    frame += rng.uniform(-0.1, 0.5) + rng.uniform(0, 0.05) * np.linspace(0, 1, shape[1])
    for _ in range(rng.integers(3)):
        frame.flat[rng.integers(frame.size)] += rng.choice([0.3, 2, 50])
    return 1000 * frame, clouds


def kept(labels, clouds):
    """Return the share of each cloud that bears its own label."""
    return np.array([c[labels == k].sum() / c.sum() for k, c in enumerate(clouds)])
