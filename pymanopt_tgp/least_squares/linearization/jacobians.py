"""The Jacobian J of the residuals with respect to the coordinates: dense, or term by term."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# numpy is slow along a short last axis. Terms with fewer residuals are stored with the terms last.
LONG_ROW = 8


class Group(NamedTuple):
    """The derivatives of T terms, each of which has m residuals and sees K coordinates.

    Attributes:
        rows: The positions of the T m residuals, as a slice or an array.
        columns: The coordinates, of shape (K, T). A term may see one more than once.
        values: The derivatives, of shape (K, T, m).
    """

    rows: Any
    columns: np.ndarray
    values: np.ndarray

    def take(self, per_residual: np.ndarray) -> np.ndarray:
        """This group's part of an array with an entry for each residual, of shape (T, m)."""
        part = per_residual[self.rows].reshape(self.values.shape[1:])
        return part if self.values.flags.c_contiguous else np.asfortranarray(part)


class DenseJacobian:
    """It stores J', so that each column of J is contiguous. `shape` is that of J."""

    def __init__(self, transposed: np.ndarray) -> None:
        self.transposed = transposed
        self.shape = transposed.shape[1], transposed.shape[0]

    def times(self, step: np.ndarray) -> np.ndarray:
        return step.dot(self.transposed)

    def transposed_times(self, residuals: np.ndarray) -> np.ndarray:
        return self.transposed.dot(residuals)

    def squared_norms(self) -> np.ndarray:
        """The squared norm of each column."""
        return np.einsum("km,km->k", self.transposed, self.transposed)

    def sums_over_pattern(self, values: np.ndarray) -> np.ndarray:
        """For each column, the sum of these values over the rows in which it may be nonzero."""
        return np.full(self.shape[1], values.sum())

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "DenseJacobian":
        """The matrix with a function of each entry. It must leave a zero as it is."""
        return DenseJacobian(function(self.transposed))

    def weighted(self, weights: np.ndarray) -> "DenseJacobian":
        """The matrix with each row times its weight."""
        return DenseJacobian(self.transposed * weights)


class SparseJacobian:
    """The same methods, for groups of terms. Residuals that are in no group have no derivative."""

    def __init__(self, groups: list[Group], shape: tuple[int, int]) -> None:
        self.groups = groups
        self.shape = shape

    def times(self, step: np.ndarray) -> np.ndarray:
        image = np.zeros(self.shape[0])
        for rows, columns, values in self.groups:
            image[rows] = np.einsum("ktm,kt->tm", values, step.take(columns)).ravel()
        return image

    def transposed_times(self, residuals: np.ndarray) -> np.ndarray:
        return self._sum(lambda group: np.einsum("ktm,tm->kt", group.values, group.take(residuals)))

    def squared_norms(self) -> np.ndarray:
        return self._sum(lambda group: np.einsum("ktm,ktm->kt", group.values, group.values))

    def sums_over_pattern(self, values: np.ndarray) -> np.ndarray:
        def of_terms(group: Group) -> np.ndarray:
            return np.tile(np.einsum("tm->t", group.take(values)), len(group.columns))

        return self._sum(of_terms)

    def _sum(self, shares: Callable[[Group], np.ndarray]) -> np.ndarray:
        """For each coordinate, the sum of the shares of the terms that see it."""
        total = np.zeros(self.shape[1])
        for group in self.groups:
            total += np.bincount(group.columns.ravel(), shares(group).ravel(), self.shape[1])
        return total

    def _with(self, values: Callable[[Group], np.ndarray]) -> "SparseJacobian":
        return SparseJacobian(
            [each._replace(values=values(each)) for each in self.groups], self.shape
        )

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "SparseJacobian":
        return self._with(lambda group: function(group.values))

    def weighted(self, weights: np.ndarray) -> "SparseJacobian":
        return self._with(lambda group: group.values * group.take(weights))

    def restricted(self, is_free: np.ndarray) -> "SparseJacobian":
        """The matrix with zeros in the columns that are not free."""
        return self._with(lambda group: group.values * is_free.take(group.columns)[..., None])

    def dense(self) -> DenseJacobian:
        transposed = np.zeros(self.shape[::-1])
        for group in self.groups:
            rows = group.take(np.arange(self.shape[0]))
            for columns, values in zip(group.columns, group.values, strict=True):
                transposed[columns[:, None], rows] += values
        return DenseJacobian(transposed)


Jacobian = DenseJacobian | SparseJacobian


def from_sparse_matrix(matrix: Any) -> SparseJacobian:
    """The rows of a matrix in CSR format as terms, grouped by their numbers of entries."""
    lengths = np.diff(matrix.indptr)
    groups = []
    for length in np.unique(lengths[lengths > 0]):
        rows = np.flatnonzero(lengths == length)
        places = matrix.indptr[rows] + np.arange(length)[:, None]
        groups.append(
            Group(rows, matrix.indices[places].astype(np.intp), matrix.data[places, None])
        )
    return SparseJacobian(groups, matrix.shape)
