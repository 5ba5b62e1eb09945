"""The equations of docs/explanation/method.md, solved the slow and obvious way."""

import numpy as np
from scipy.linalg import null_space


def steps(shape):
    cells = np.eye(shape[0] * shape[1]).reshape(-1, *shape)
    return np.hstack([np.diff(cells, axis=a).reshape(len(cells), -1) for a in (1, 2)]).T


def terms(X, y, weights):
    counts = X.reshape(len(X), -1)
    signs = np.tile(np.sign(np.arange(X.shape[2]) - (X.shape[2] - 1) / 2), X.shape[1])
    unit = (np.average(np.abs(counts).sum(axis=1), weights=weights) / 2000) ** 2
    return counts * (signs - y[:, 1:]) / 2, np.average(counts, 0, weights), unit


def stacked(design, reference, weights, shape, penalty, intercept):
    """Rows whose squared norm is the cost, for the unknowns γ, u and β0."""
    data = np.column_stack([design, -reference, np.full(len(design), float(intercept))])
    rough = np.pad(np.sqrt(penalty) * steps(shape), [(0, 0), (0, 2)])
    return np.vstack([np.sqrt(weights)[:, None] * data, rough])


def minimise(rows, constraints, values):
    start = np.linalg.lstsq(constraints, values, rcond=None)[0]
    scale = np.where(rows.any(axis=0), np.linalg.norm(rows, axis=0), 1)
    free = null_space(np.array(constraints) / scale) / scale[:, None]
    return start - free @ np.linalg.lstsq(rows @ free, rows @ start, rcond=1e-12)[0]


def solve(X, y, alpha, *, weights=None, intercept=False, atom_number=None, angle=False):
    """Return β and β0."""
    weights = np.ones(len(X)) if weights is None else weights
    design, mean, unit = terms(X, y, weights)
    rows = stacked(design, y[:, 0], weights, X.shape[1:], alpha * unit, intercept)
    total, scale = np.r_[mean, 0, 0], np.r_[0 * mean, 1, 0]
    if atom_number:
        x = minimise(rows, [total, scale], [atom_number, 1])
    else:
        x = minimise(rows, [total if angle else scale], [1])
    return x[:-2] / x[-2], intercept * x[-1] / x[-2]
