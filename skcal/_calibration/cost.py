"""The one least-squares problem behind every regressor.

Superpixel j of shot i holds c_ij counts, and belongs to cloud k. With a map γ,

    n_ik = Σ_{j∈k} c_ij γ_j            N_i = Σ_k n_ik

(If ↑ is read and then all atoms, n↓ is a difference of two such sums: `Clouds.table`.)

The shot should have the shares p_ik, apart from what its reference y_i reads. Each of
its R combinations v_ir gives one residual, which is linear in the unknowns γ, u and b:

    r_ir = Σ_k v_irk (n_ik − p_ik N_i)  −  u y_i  +  Σ_m o_im b_m

    minimise  Σ_ir w_i r_ir²  +  λ Σ_<a,b> (γ_a − γ_b)²,            β = γ/u

The paper's cost has u = 1. The angle variance frees u and holds mean(c)·γ fixed. A
known atom number has u = 1 and mean(c)·γ = N. The offsets o are further free terms: a
column of ones for the intercept β0, or the parameters of a fringe. A recalibration
penalises the steps of γ − γ0, where γ0 is the old map.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from skcal._frames.clouds import JZ, Clouds
from skcal._statistics import Floats, slabs

# A cloud that should be empty still has the camera's noise, so no share counts as less
# than this part of an equal share when the combinations are weighed.
_LEAST_SHARE = 0.02


class Solution(NamedTuple):
    """The minimum, before the division by u."""

    gamma: Floats  # (cells,)
    offsets: Floats  # b, (M,)
    scale: float  # u


@dataclass(frozen=True)
class Problem:
    """Training shots, and the terms of the cost. A reference and offsets need R = 1."""

    counts: Floats  # c, (shots, cells), 0 where ignored
    clouds: Clouds
    shares: Floats  # p, (shots, K)
    combinations: Floats  # v, (shots, R, K)
    reference: Floats  # y, (shots,)
    weights: Floats  # w, (shots,)
    offsets: Floats  # o, (shots, M)
    held_counts: Floats | None = None  # mean(c), (cells,), if mean(c)·γ is held fixed
    atom_number: float | None = None  # Its fixed value. Without one, u is free.
    old_map: Floats | None = None  # γ0, (cells,)

    @classmethod
    def of_jz(
        cls, counts: Floats, clouds: Clouds, jz: Floats, shift: Floats, weights: Floats
    ) -> Self:
        """Two clouds whose Jz should be ``jz + shift · N/2``."""
        combinations = np.broadcast_to(JZ, (len(jz), 1, 2))
        none = np.empty((len(jz), 0))
        return cls(counts, clouds, two_shares(shift), combinations, jz, weights, none)

    @classmethod
    def of_shares(
        cls, counts: Floats, clouds: Clouds, shares: Floats, weights: Floats
    ) -> Self:
        """K clouds that should have these shares."""
        jz, none = np.zeros(len(shares)), np.empty((len(shares), 0))
        return cls(counts, clouds, shares, even_combinations(shares), jz, weights, none)

    def __len__(self) -> int:
        return len(self.counts)

    def with_intercept(self, wanted: bool) -> Self:
        """Add β0 as the only offset, if it is wanted."""
        return replace(self, offsets=np.ones((len(self), 1))) if wanted else self

    def with_scale_held(self, atom_number: float | None) -> Self:
        """Fix mean(c)·γ: to the atom number, or else to anything, and free u."""
        held = self.mean_counts() * self.clouds.in_total
        return replace(self, held_counts=held, atom_number=atom_number)

    def select(self, shots: NDArray[Any]) -> Self:
        """Keep the shots of a mask or of a list of indices."""
        if shots.dtype == bool and shots.all():
            return self
        per_shot = "counts", "shares", "combinations", "reference", "weights", "offsets"
        kept = replace(self, **{name: getattr(self, name)[shots] for name in per_shot})
        if self.held_counts is None or not kept.weights.any():
            return kept
        return kept.with_scale_held(self.atom_number)

    def mean_counts(self) -> Floats:
        mean = self.weights @ self.counts / self.weights.sum()
        if mean.sum() == 0:
            raise ValueError("The counts in X sum to 0: the frames show no atoms.")
        return mean

    @property
    def n_combinations(self) -> int:
        """R, the number of residuals that a shot gives."""
        return self.combinations.shape[1]

    @property
    def free_scale(self) -> bool:
        return self.held_counts is not None and self.atom_number is None

    @property
    def fixed_total(self) -> float:
        """mean(c)·γ. With u free any value serves, and this one makes γ about 1."""
        assert self.held_counts is not None
        return self.atom_number or float(self.held_counts.sum())

    def held_sums(self) -> tuple[Floats, Floats]:
        """Return the parts of the map whose sums are held, and their mean counts.

        Both are ``(parts, cells)``. One ensemble is one part. Of two, each keeps its N,
        or the map would dim the noisier one. If ↑ is read and then all atoms, ↑ keeps
        its sum too, or the map would shrink the ellipse to a point.
        """
        assert self.held_counts is not None
        parts, ensembles = self.clouds.members, self.clouds.ensembles
        if ensembles is None:
            return np.ones_like(parts[:1]), self.held_counts[None]
        if self.clouds.readout != "up_total":
            parts = parts[ensembles].sum(axis=1)
        return parts, parts * self.mean_counts()

    def design(self, shots: slice = slice(None)) -> Floats:
        """Return ∂r_ir/∂γ_j as ``(shots · R, cells)``. It is too large to keep."""
        design = self.slopes(shots).reshape(-1, self.clouds.count) @ self.clouds.table
        by_shot = design.reshape(-1, self.n_combinations, design.shape[1])
        by_shot *= self.counts[shots, None]
        return design

    def residuals(self, solution: Solution) -> Floats:
        """Return r_ir as ``(shots, R)``."""
        populations = self.counts @ (self.clouds.table * solution.gamma).T
        rest = self.offsets @ solution.offsets - solution.scale * self.reference
        return np.einsum("irk,ik->ir", self.slopes(), populations) + rest[:, None]

    def penalty_unit(self) -> float:
        """Return (T/2000)², the λ of ``alpha=1``, where T is the mean of Σ_j |c_ij|."""
        total = sum(
            (self.weights[rows] @ np.abs(self.counts[rows])).sum()
            for rows in slabs(self.counts.shape)
        )
        return float(total / self.weights.sum() / 2000) ** 2

    def slopes(self, shots: slice = slice(None)) -> Floats:
        """Return ∂r_ir/∂n_ik = v_irk − v_ir·p_i."""
        combinations = self.combinations[shots]
        expected = np.einsum("irk,ik->ir", combinations, self.shares[shots])
        return combinations - expected[..., None]


def two_shares(imbalance: Floats) -> Floats:
    """Return the shares (↓, ↑) whose difference is ``imbalance``, as ``(shots, 2)``."""
    return 0.5 + imbalance[:, None] * JZ


def shares_of(populations: Floats) -> Floats:
    """Divide ``(shots, K)`` populations by their sum. A shot with N ≤ 0 gives zeros."""
    total = populations.sum(axis=1, keepdims=True)
    return populations / np.where(total > 0, total, np.inf)


def even_combinations(shares: Floats) -> Floats:
    """Return K − 1 combinations a shot, with equal, independent projection noises.

    Each has the variance N/4, as Jz has at balance, and their squared residuals sum to
    ¼ Σ_k (n_k − p_k N)²/p_k. So a faint cloud counts as much as its noise allows.
    """
    n_clouds = shares.shape[1]
    floored = np.maximum(shares, _LEAST_SHARE / n_clouds)
    root = np.sqrt(floored / floored.sum(axis=1, keepdims=True))
    # The mirror that takes √p to the first axis. Its other rows are orthogonal to √p.
    normal = root + np.eye(n_clouds)[0]
    mirror = normal[:, 1:, None] * normal[:, None] / normal[:, :1, None]
    return (np.eye(n_clouds)[1:] - mirror) / root[:, None] / 2


def share_errors(populations: Floats, shares: Floats) -> Floats:
    """Return how far the shots are from these shares, as ``(shots, K − 1)`` angles.

    Projection noise alone gives each of them the spread 1/√N.
    """
    misses = populations / populations.sum(axis=1, keepdims=True) - shares
    return 2 * np.einsum("irk,ik->ir", even_combinations(shares), misses)


def merge_repeats(given: Problem) -> tuple[Problem, NDArray[np.intp]]:
    """Turn identical shots into one of greater weight, and drop those of no weight.

    A copy left in the fit would make a shot's held-out residual look small. Also
    returns where each given shot went, or −1.
    """
    place, used = np.full(len(given), -1), np.flatnonzero(given.weights)
    told, seen = np.c_[given.reference, given.shares], dict[int, int]()
    for shot in used:
        key = hash((given.counts[shot].tobytes(), told[shot].tobytes()))
        place[shot] = seen.setdefault(key, len(seen))
    if len(seen) == len(given):
        return given, place
    weights = np.bincount(place[used], given.weights[used])
    return replace(given, weights=weights[place]).select(first_shots(place)), place


def first_shots(place: NDArray[np.intp]) -> NDArray[np.intp]:
    """Return where in the given shots each distinct one first stands."""
    distinct, firsts = np.unique(place, return_index=True)
    return firsts[distinct >= 0]
