"""The covariance E C E' of some quantities, where E is their derivative along the coordinates.

C is the inverse of a curvature G, which is J'J or a Hessian. This module has the interface, the
inverse for small components, and the rule for bounds. `connected` has the one for large components.
"""

import abc
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from pymanopt_tgp.least_squares.algebra.spectra import SIGNIFICANT
from pymanopt_tgp.least_squares.linearization.coordinates import Coordinates
from pymanopt_tgp.least_squares.uncertainty.axes import FIRST_STEP, Axes, Derivative

# Beyond this relative error of the derivatives, a standard deviation counts as unreliable.
UNRELIABLE = 0.1
# A slope holds an entry on its bound if it would move it by this share of its standard deviation.
_PRESSED = 0.01
# A matrix with at least this share of nonzero entries is multiplied as a dense one.
_FULL = 0.05


class Rates(NamedTuple):
    """The derivative E of the quantities.

    Attributes:
        matrix: E in CSR format, with a row for each quantity.
        size: The number d of consecutive quantities that share a block of the result.
        error: The relative error of a row.
    """

    matrix: Any
    size: int
    error: float


class Estimate(NamedTuple):
    """The blocks of E C E', of shape (n, d, d), and flags for each of the n d quantities.

    Attributes:
        blocks: They mean nothing where a quantity is undetermined.
        is_undetermined: Whether a direction moves it that the data leave free.
        is_noisy: Whether the error of the derivatives matters to its variance.
        is_curved: Whether most of its variance comes from axes along which the model is not linear.
    """

    blocks: np.ndarray
    is_undetermined: np.ndarray
    is_noisy: np.ndarray
    is_curved: np.ndarray

    def variances(self) -> np.ndarray:
        return np.einsum("nii->ni", self.blocks).ravel()

    def plus(self, other: "Estimate") -> "Estimate":
        """The sum of two independent contributions. Flags add up as in a logical or."""
        return Estimate(*map(np.add, self, other))


class Part(abc.ABC):
    """C on some of the components, for sigma = 1, and 0 on all others."""

    @abc.abstractmethod
    def estimate(self, rates: Rates, sigmas: np.ndarray) -> Estimate:
        """Its contribution, with the sigma of each coordinate's component."""

    @abc.abstractmethod
    def solve(self, right: np.ndarray) -> np.ndarray:
        """About C times a vector."""


class Spectral(Part):
    """C for B small components, as the sum of p p' / (p'G p) over conjugate directions p.

    A direction is free unless its "significance", which is the size of the derivative along it over
    the error of that, is at least `SIGNIFICANT`.

    Args:
        count: The number of all coordinates.
        derivative: What G comes from.
        directions: The p, as rows: (B, n, n). A row of zeros counts for nothing.
        curvatures: p'G p, (B, n).
        significances: Theirs, (B, n).
        deviations: The standard deviation along each of the derivative's axes. It is 0 if held.

    Attributes:
        is_kept: For each direction, whether it is not free.
    """

    def __init__(
        self,
        count: int,
        derivative: Derivative,
        directions: np.ndarray,
        curvatures: np.ndarray,
        significances: np.ndarray,
        deviations: np.ndarray,
    ) -> None:
        axes, slopes = derivative
        self.is_kept = significances > SIGNIFICANT
        self._axes = axes
        self._directions = _as_columns(directions, axes.columns, count)
        self._lengths = np.linalg.norm(directions * axes.scales[:, None], axis=2).ravel()
        self._variances = np.where(self.is_kept, 1 / curvatures, 0.0).ravel()
        self._turns = np.where(self.is_kept, 1 / significances, 0.0).ravel()
        self._has_noise = slopes.noise.any(axis=1).repeat(directions.shape[1])
        # A free direction has no standard deviation that the model could be linear over.
        is_regular = self.is_kept.sum(axis=1) >= np.count_nonzero(deviations, axis=1)
        self._deviations = np.where(is_regular[:, None], deviations, 0.0)
        self._radii = slopes.radii

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._directions @ (self._variances * (right @ self._directions))

    def estimate(self, rates: Rates, sigmas: np.ndarray) -> Estimate:
        along = rates.matrix @ self._directions
        squares = along.power(2)
        variances = squares @ self._variances
        is_undetermined = self._moves_freely(rates, squares)
        noise = squares @ (self._variances * self._turns**2 * self._has_noise)
        is_hidden = is_undetermined & (squares @ self._has_noise > 0)
        columns = self._axes.columns
        own_sigmas = sigmas[columns].max(axis=1, keepdims=True)
        roots = np.sqrt(self._variances) * own_sigmas.repeat(columns.shape[1])
        return Estimate(
            _products(with_columns_scaled(along, roots), rates.size),
            is_undetermined,
            (noise > UNRELIABLE**2 * variances) | is_hidden,
            self._curved_variances(rates, own_sigmas) > variances / 2,
        )

    def _curved_variances(self, rates: Rates, sigmas: np.ndarray) -> np.ndarray:
        """For each quantity, the variance from axes that are curved within the first step."""
        is_curved = self._radii < FIRST_STEP * sigmas * self._deviations
        if not is_curved.any():
            return np.zeros(rates.matrix.shape[0])
        axes = _as_columns(self._axes.directions(), self._axes.columns, rates.matrix.shape[1])
        return (rates.matrix @ axes).power(2) @ np.where(is_curved, self._deviations**2, 0).ravel()

    def _moves_freely(self, rates: Rates, squares: Any) -> np.ndarray:
        """For each quantity, whether the free directions move it by more than errors explain."""
        is_free = ~self.is_kept.ravel()
        # The error of G turns a free direction towards each other one, by 1 over its significance.
        from_curvature = SIGNIFICANT**2 * (squares @ self._turns**2)
        weights = np.zeros(rates.matrix.shape[1])
        lengths = (is_free * self._lengths**2).reshape(self.is_kept.shape).sum(axis=1)
        weights[self._axes.columns] = lengths[:, None] / self._axes.scales**2
        from_rates = rates.error**2 * (rates.matrix.power(2) @ weights)
        return squares @ is_free > from_curvature + from_rates


def _as_columns(rows: np.ndarray, columns: np.ndarray, count: int) -> Any:
    """Vectors (B, n, n) on the coordinates (B, n), as the B n columns of a sparse matrix."""
    width = columns.shape[1]
    indices = np.broadcast_to(columns[:, None], rows.shape).ravel()
    layout = rows.ravel(), indices, width * np.arange(columns.size + 1)
    return scipy.sparse.csc_array(layout, (count, columns.size)).tocsr()


def with_columns_scaled(matrix: Any, factors: np.ndarray) -> Any:
    """A copy of a matrix in CSR format, with each column times its factor, and no stored zeros."""
    scaled = matrix.copy()
    scaled.data *= factors[scaled.indices]
    scaled.eliminate_zeros()
    return scaled


def by_block(matrix: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """A CSR matrix as n dense blocks of `size` rows, each with the k columns that it uses.

    Returns the columns (n, k) and the blocks (n, size, k). A block that uses fewer is padded with
    zeros, in the column -1.
    """
    count = matrix.shape[0] // size
    block, row = np.divmod(np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr)), size)
    keys, which = np.unique(block * matrix.shape[1] + matrix.indices, return_inverse=True)
    owners, used = np.divmod(keys, matrix.shape[1])
    ranks = np.arange(len(keys)) - np.searchsorted(owners, owners)
    columns = np.full((count, ranks.max(initial=0) + 1), -1)
    columns[owners, ranks] = used
    blocks = np.zeros((count, size, columns.shape[1]))
    blocks[block, row, ranks[which]] = matrix.data
    return columns, blocks


def _products(matrix: Any, size: int) -> np.ndarray:
    """X X' for each block X of `size` rows."""
    if size < matrix.shape[0]:
        _, blocks = by_block(matrix, size)
        return blocks @ blocks.swapaxes(1, 2)
    if matrix.nnz < _FULL * matrix.shape[0] * matrix.shape[1]:
        return (matrix @ matrix.T).toarray()[None]
    dense = matrix.toarray()
    return (dense @ dense.T)[None]


class Inverse(NamedTuple):
    """C on all components.

    Attributes:
        parts: Its parts.
        is_idle: For each coordinate, whether it is not held, and has no effect at all.
        sigmas: For each coordinate, the sigma of its component, or 0 if held, or NaN if unknown.
    """

    parts: list[Part]
    is_idle: np.ndarray
    sigmas: np.ndarray

    def solve(self, right: np.ndarray) -> np.ndarray:
        """About C times a vector, for sigma = 1."""
        return np.sum([part.solve(right) for part in self.parts], axis=0)

    def estimate(self, rates: Rates) -> Estimate:
        first, *others = (part.estimate(rates, np.nan_to_num(self.sigmas)) for part in self.parts)
        for other in others:
            first = first.plus(other)
        is_undetermined = first.is_undetermined | (abs(rates.matrix) @ self.is_idle > 0)
        return first._replace(is_undetermined=is_undetermined)


class Curvature(abc.ABC):
    """G and the gradient of a cost, on all coordinates, whether they are held or not.

    Attributes:
        at: The coordinates at the point.
        axes: Bases that span them all. Other functions can be differenced along these too.
        gradient: The slope of the cost along each coordinate.
        scales: The root of the diagonal of G.
        sigmas: For each coordinate, about the sigma of its component.
    """

    at: Coordinates
    axes: list[Axes]
    gradient: np.ndarray
    scales: np.ndarray
    sigmas: np.ndarray

    @abc.abstractmethod
    def inverse(self, is_held: np.ndarray) -> Inverse:
        """C, given that these coordinates are known."""

    @abc.abstractmethod
    def checked(self, inverse: Inverse, rates: Rates, estimate: Estimate) -> Estimate:
        """The estimate after the checks of this kind of cost, which may raise an error."""


def inverse_within_bounds(curvature: Curvature) -> Inverse:
    """C, given the coordinates that are held at a bound.

    Without its bound, a coordinate with the slope g would move by g C_ii, which is g sqrt(C_ii) / s
    standard deviations. C_ii is at least 1 / G_ii, which settles most cases without a second look.
    """
    at = curvature.at
    is_lower = at.below <= 0
    is_upper = at.above <= 0
    is_fixed = is_lower & is_upper
    pressures = np.where(is_lower, 1.0, -1.0 * is_upper) * curvature.gradient / curvature.sigmas
    is_held = is_fixed | (pressures > _PRESSED * curvature.scales)
    inverse = curvature.inverse(is_held)
    doubtful = np.flatnonzero((pressures > 0) & ~is_held)
    if not len(doubtful):
        return inverse
    units = scipy.sparse.csr_array(scipy.sparse.identity(at.count))[doubtful]
    found = inverse._replace(sigmas=np.ones(at.count)).estimate(Rates(units, 1, 0.0))
    is_pressed = pressures[doubtful] * np.sqrt(found.variances()) > _PRESSED
    is_held[doubtful] = is_pressed | found.is_undetermined
    return curvature.inverse(is_held) if is_held[doubtful].any() else inverse
