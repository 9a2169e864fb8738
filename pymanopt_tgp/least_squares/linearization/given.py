"""The user's own Jacobian: checked, and turned from the point's entries to the coordinates."""

from typing import Any

import numpy as np
import scipy.sparse

from pymanopt_tgp.least_squares.algebra.components import is_small
from pymanopt_tgp.least_squares.linearization.coordinates import Coordinates
from pymanopt_tgp.least_squares.linearization.jacobians import (
    DenseJacobian,
    Jacobian,
    from_sparse_matrix,
)
from pymanopt_tgp.least_squares.residuals.parts import Definition, Part, copies_of
from pymanopt_tgp.least_squares.residuals.selection import all_picks
from pymanopt_tgp.support.arrays import Point
from pymanopt_tgp.support.returned import to_array


class GivenJacobian:
    """The function `jacobian` of a problem with this one part, for points like the given one."""

    def __init__(self, definition: Definition, part: Part, point: Point) -> None:
        self._definition = definition
        self._part = part
        self.is_dense: bool | None = None
        picks = all_picks(point, definition.arguments)
        if any(pick.dtype.kind == "c" for pick in picks):
            raise ValueError("jacobian needs a real manifold: leave it out, or use autodiff")
        self._numbers = np.concatenate([pick.numbers.ravel() for pick in picks])
        self._is_in_order = np.array_equal(self._numbers, np.arange(len(self._numbers)))

    def of_entries(self, point: Point) -> Any:
        """A real array or CSR matrix, with a column for each entry of the user's point."""
        definition = self._definition
        part = self._part
        assert definition.jacobian
        arguments = copies_of(definition.arguments(point))
        if definition.meter:
            returned = definition.meter.timed(definition.jacobian, *arguments)
        else:
            returned = definition.jacobian(*arguments)
        is_sparse = scipy.sparse.issparse(returned)
        matrix: Any = scipy.sparse.csr_array(returned) if is_sparse else to_array(returned)
        rows = part.size // part.width
        columns = len(self._numbers)
        shape = rows, columns
        if matrix.ndim < 2 and matrix.size == rows * columns and 1 in shape:
            matrix = matrix.reshape(shape)
        if matrix.shape != shape or matrix.dtype.kind not in "biufc":
            raise ValueError(
                f"jacobian must return a matrix of shape {shape}, with a row for each residual and "
                f"a column for each entry of the point, but returned shape {matrix.shape}"
            )
        if part.width == 2:  # The real and imaginary parts of a residual are two rows.
            halves = [matrix.real, matrix.imag]
            both = scipy.sparse.vstack(halves, "csr") if is_sparse else np.vstack(halves)
            matrix = both[np.arange(2 * rows).reshape(2, -1).T.ravel()]
        matrix = matrix.real.astype(float)
        if is_sparse:
            matrix.data[part.is_masked.repeat(np.diff(matrix.indptr))] = 0.0
        else:
            matrix[part.is_masked] = 0.0
        return matrix

    def __call__(self, at: Coordinates) -> Jacobian:
        """The Jacobian with a column for each coordinate. The first call sets `is_dense`."""
        matrix = self.of_entries(at.point)
        if not (self._is_in_order and at.count == len(self._numbers) and at.is_linear.all()):
            matrix = matrix @ at.embedding()[self._numbers]
        if self.is_dense is None:
            self.is_dense = not scipy.sparse.issparse(matrix) or _is_better_dense(matrix)
        if self.is_dense:
            return DenseJacobian(to_array(matrix).T)
        return from_sparse_matrix(scipy.sparse.csr_array(matrix).sorted_indices())


def _is_better_dense(matrix: Any) -> bool:
    pairs = np.sum(np.diff(matrix.indptr) ** 2.0)
    return bool(is_small(matrix.shape[1], matrix.shape[0], matrix.nnz, pairs))
