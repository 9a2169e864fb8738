"""The user's own Jacobian: checked, and turned from the point's entries to the coordinates."""

from typing import Any

import numpy as np
import scipy.sparse

from pymanopt_tgp.least_squares.linearization.coordinates import Coordinates
from pymanopt_tgp.least_squares.linearization.jacobians import (
    DenseJacobian,
    Jacobian,
    from_sparse_matrix,
)
from pymanopt_tgp.least_squares.residuals.parts import Definition, Part
from pymanopt_tgp.least_squares.residuals.selection import all_picks
from pymanopt_tgp.support.arrays import Point
from pymanopt_tgp.support.returned import to_array


class GivenJacobian:
    """The function `jacobian` of a problem with this one part, for points like the given one."""

    def __init__(self, definition: Definition, part: Part, point: Point) -> None:
        self._definition = definition
        self._part = part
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
        if definition.meter:
            returned = definition.meter.timed(definition.jacobian, *definition.arguments(point))
        else:
            returned = definition.jacobian(*definition.arguments(point))
        is_sparse = scipy.sparse.issparse(returned)
        matrix = scipy.sparse.csr_array(returned) if is_sparse else to_array(returned)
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
        if part.width == 1:
            return matrix.real.astype(float)
        parts = [matrix.real, matrix.imag]
        both = scipy.sparse.vstack(parts, "csr") if is_sparse else np.vstack(parts)
        return both[np.arange(2 * rows).reshape(2, -1).T.ravel()].astype(float)

    def __call__(self, at: Coordinates) -> Any:
        """The Jacobian as a real array or CSR matrix, with a column for each coordinate."""
        matrix = self.of_entries(at.point)
        if self._is_in_order and at.count == len(self._numbers) and at.is_linear.all():
            return matrix
        return matrix @ at.embedding()[self._numbers]

    @staticmethod
    def as_jacobian(matrix: Any, is_dense: bool) -> Jacobian:
        if is_dense:
            return DenseJacobian(to_array(matrix).T)
        return from_sparse_matrix(scipy.sparse.csr_array(matrix).sorted_indices())
