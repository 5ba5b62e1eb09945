"""Scans as unkind as real ones, and the plain least squares that a lab would write.

Each scene takes a seed, and returns the shots with the truth. They are all healthy, but
for the few failed shots that ``n_failed`` counts.
"""

from types import SimpleNamespace

import numpy as np
from scipy import optimize

ATOMS = 1e5


def read_out(share, rng):
    """Return two detectors, two traces or a camera's frames, with ↑ on the right."""
    n_shots, kind = len(share), rng.integers(3)
    wander = np.cumsum(rng.normal(size=n_shots)) / np.sqrt(n_shots)
    total = ATOMS * np.exp(
        0.15 * wander + rng.uniform(0.02, 0.1) * rng.normal(size=n_shots)
    )
    populations = total[:, None] * np.c_[1 - share, share]
    if kind < 2:
        pulse = np.exp(-np.linspace(0, 0.2, rng.choice([5, 30, 200]) if kind else 1))
        shapes = np.kron(np.eye(2), pulse)[:, None]
    else:
        jitter = rng.normal(0, 0.05, (n_shots, 2, 1, 1, 1))
        row, column = np.moveaxis(np.mgrid[:8, :14][:, None] - jitter, 1, 0)
        shapes = np.exp(-((row - 3.5) ** 2 + (column - [[[3]], [[10]]]) ** 2) / 2)
    light = populations[..., None, None] * shapes / shapes.sum((-2, -1), keepdims=True)
    X = light.sum(axis=1)
    return X + rng.normal(0, 0.003 * ATOMS / np.sqrt(X[0].size), X.shape)


def _scene(rng, y, share, failed, **truth):
    share = share + rng.uniform(0.003, 0.02) * rng.standard_t(4, len(y))
    share[failed] = rng.uniform(0, 1, len(failed))
    X = read_out(share, rng)
    return SimpleNamespace(X=X, y=y, n_failed=len(failed), **truth)


def fringe(seed, phase_noise=None):
    """20 sorted phases, 15 times each, as the phase and the contrast wander."""
    rng = np.random.default_rng([seed, 1])
    steps = np.linspace(0, 2 * np.pi, 20, endpoint=rng.random() < 0.5)
    phase = np.tile(steps, 15) if rng.random() < 0.7 else steps.repeat(15)
    noise = rng.uniform(0.1, 0.8) if phase_noise is None else phase_noise
    wander = np.cumsum(rng.normal(size=300)) / np.sqrt(300)
    strays = noise * (0.5 * (wander - wander.mean()) + rng.normal(size=300))
    contrast = rng.uniform(0.25, 0.9)
    midpoint = 0.5 + rng.uniform(-0.4, 0.4) * (1 - contrast)
    drifting = contrast * (1 + rng.normal(0, 0.03) * np.linspace(-1, 1, 300))
    share = midpoint + drifting / 2 * np.cos(phase + strays + rng.uniform(0, 7))
    seen = contrast * np.exp(-(noise**2) * (1 + 0.25 * wander.var()) / 2)
    failed = rng.choice(300, rng.choice([0, 0, 3]))
    return _scene(rng, phase, share, failed, contrast=seen, frequency=1.0, stated=1.0)


def flop(seed):
    """A decaying Rabi flop in sorted steps of any unit, maybe after a warm-up."""
    rng = np.random.default_rng([seed, 2])
    n_shots, cycles = rng.choice([60, 100, 200]), np.exp(rng.uniform(0.2, 2.3))
    time = np.linspace(rng.uniform(0, 0.1), cycles, n_shots)  # In periods.
    decay, power = np.exp(rng.uniform(-0.3, 2.5)), rng.integers(1, 3)
    contrast, end = rng.uniform(0.3, 0.95), rng.uniform(0.3, 0.6)
    centre = end if rng.random() < 0.5 else contrast / 2 + 0.02
    contrast, harmonic = (
        min(contrast, 2 * centre),
        rng.choice([0, rng.normal(0, 0.015)]),
    )

    def curve(t, jitter=0):
        angle = 2 * np.pi * t * (1 + jitter)
        swing = (
            centre - end - contrast / 2 * np.cos(angle) + harmonic * np.cos(2 * angle)
        )
        return end + swing * np.exp(-((t / decay) ** power))

    share = curve(time, rng.choice([0, 0.005]) * rng.normal(size=n_shots))
    unit, offset = 10 ** rng.uniform(-6, 4), rng.choice([0, 0, 0, 1000])
    truth = {
        "contrast": np.ptp(curve(time[0] + np.linspace(0, 1, 200))),
        "frequency": 2 * np.pi / unit,
        "stated": "auto",
        "harmonic": harmonic,
    }
    warm_up = np.arange(rng.choice([0, 1, 3]))
    return _scene(rng, unit * (time + offset), share, warm_up, **truth)


def ensemble(cause, size, rng, n_atoms=4000):
    """Return each atom's Rabi frequency, of mean 2π, and its detuning.

    The larger the ``size``, from 0 to 1, the sooner the flop dies. At 1 it lasts about
    one period. None of these decays is exponential or Gaussian.
    """
    normal, thermal = rng.normal(size=(2, n_atoms)), rng.exponential(size=n_atoms)
    rabi, detuning = {
        "Doppler shifts": (1 + 0.2 * size * normal[0], 1.5 * size * normal[1]),
        "thermal motion in a trap": (1 - 0.25 * size * thermal, 0),
        "a Gaussian beam": (np.exp(-0.4 * size * thermal), 0),
        "an intensity gradient": (1 + 0.4 * size * rng.uniform(-1, 1, n_atoms), 0),
        "speckle": (np.exp(0.25 * size * normal[0]), 0),
    }[cause]
    return 2 * np.pi * rabi / rabi.mean(), 2 * np.pi * detuning


CAUSES = (
    "Doppler shifts",
    "thermal motion in a trap",
    "a Gaussian beam",
    "an intensity gradient",
    "speckle",
)


def dephasing_flop(seed, cause):
    """A flop of atoms that turn at different rates. Every shot is sound."""
    rng = np.random.default_rng([seed, 3])
    rabi, detuning = ensemble(cause, rng.uniform(0.15, 1), rng)
    time = np.linspace(
        rng.uniform(0, 0.1), rng.uniform(2, 5), rng.choice([40, 80, 160])
    )
    turning = np.hypot(rabi, detuning)
    excited = (rabi / turning * np.sin(np.outer(time, turning) / 2)) ** 2
    share = 0.03 + rng.uniform(0.6, 0.94) * excited.mean(axis=1)
    X = read_out(share + rng.normal(0, rng.uniform(0.002, 0.015), len(time)), rng)
    return SimpleNamespace(X=X, y=time, n_failed=0, frequency=2 * np.pi, stated="auto")


def least_squares(X, y, stated):
    """Return the contrast and the frequency that a damped sinusoid gives plain sums."""
    down, up = (half.sum(axis=(1, 2)) for half in np.split(X, 2, axis=2))
    share, x = up / (down + up), y - y.min()

    def linear(frequency, rate=0):
        wave = np.exp((1j * frequency - rate) * x)
        design = np.c_[np.ones_like(x), wave.real, wave.imag]
        found = np.linalg.lstsq(design, share, rcond=None)[0]
        return found, design @ found - share

    if stated != "auto":
        return 2 * np.hypot(*linear(stated)[0][1:]), stated
    x, span = x / x.max(), x.max()
    grid = np.arange(2, np.pi * len(x) / 2)
    start = min(grid, key=lambda frequency: linear(frequency, 2)[1].var())
    frequency, rate = optimize.least_squares(lambda p: linear(*p)[1], [start, 2]).x
    (_, a, b), frequency = linear(abs(frequency), rate)[0], abs(frequency)
    first = np.exp(
        (1j * frequency - max(rate, 0)) * np.linspace(0, 2 * np.pi / frequency, 200)
    )
    return np.ptp(a * first.real + b * first.imag), frequency / span
