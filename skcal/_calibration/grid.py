"""The neighbour penalty Σ_<a,b> (β_a − β_b)² on a grid of superpixels.

Each pair of cells that share an edge counts once, and nothing wraps around. The
penalty is then diagonal in the basis of the type-II cosine transform. Dividing each
cosine by the root of its eigenvalue gives a matrix P for which the penalty of
β = constant + P z is |z|², so the problem becomes ordinary ridge regression.

Images that were taken apart and joined side by side are *panels*. No edge crosses the
seam between two of them, so each has its own cosines and its own constant.
"""

from functools import lru_cache

import numpy as np
from scipy import fft, sparse

from skcal._statistics import Floats


def neighbor_steps(shape: tuple[int, int], panels: int = 1) -> sparse.csr_array:
    """Return the matrix that takes a flat map to its step across each shared edge."""
    cell = np.arange(shape[0] * shape[1]).reshape(shape[0], panels, -1)
    first = np.concatenate([cell[..., :-1].ravel(), cell[:-1].ravel()])
    second = np.concatenate([cell[..., 1:].ravel(), cell[1:].ravel()])
    identity = sparse.csr_array(sparse.identity(cell.size))
    return identity[first] - identity[second]


@lru_cache(maxsize=8)
def _cosines(length: int) -> Floats:
    return fft.dct(np.eye(length), axis=0, norm="ortho")


class SmoothBasis:
    """The matrix P, applied without forming it. Its constant columns are zero."""

    def __init__(self, shape: tuple[int, int], panels: int = 1) -> None:
        self.shape, self.panel = shape, (shape[0], shape[1] // panels)
        down, across = (
            4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in self.panel
        )
        eigenvalues = down[:, None] + across
        eigenvalues[0, 0] = np.inf
        self.scale = np.tile(eigenvalues**-0.5, panels)

    def project(self, maps: Floats) -> Floats:
        """Return ``maps @ P`` for one flat map, or one in each row."""
        modes = self._transform(maps.reshape(-1, *self.shape), inverse=False)
        modes *= self.scale
        return modes.reshape(maps.shape)

    def expand(self, modes: Floats) -> Floats:
        """Return ``modes @ P.T``: the flat maps with these amplitudes."""
        scaled = modes.reshape(-1, *self.shape) * self.scale
        return self._transform(scaled, inverse=True).reshape(modes.shape)

    def row_norms_squared(self) -> Floats:
        """Return the diagonal of ``P @ P.T``."""
        down, across = (_cosines(n) ** 2 for n in self.panel)
        return ((down.T @ self.scale**2).reshape(-1, len(across)) @ across).ravel()

    def _transform(self, grids: Floats, *, inverse: bool) -> Floats:
        rows, cols = self.panel
        if max(rows, cols) > 256:
            transform = fft.idctn if inverse else fft.dctn
            by_panel = grids.reshape(len(grids), rows, -1, cols)
            return transform(by_panel, axes=(1, 3), norm="ortho").reshape(grids.shape)
        # On short axes two matrix products are quicker than the fast transform.
        down, across = (_cosines(n).T if inverse else _cosines(n) for n in self.panel)
        return down @ (grids.reshape(-1, cols) @ across.T).reshape(grids.shape)


class IdentityBasis:
    """P = 1, for the unpenalised problem, whose ties go to the smallest |β|."""

    def project(self, maps: Floats) -> Floats:
        return maps

    def expand(self, modes: Floats) -> Floats:
        return modes
