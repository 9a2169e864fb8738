"""The Gauss-Newton model at one point: the cost after a step s is about

    f + g's + |J s|^2 / 2,    g = J'r.

Under a robust loss, each row of r and of J has the weight sqrt(rho'). That leaves g exact, and
leaves out the loss's own curvature, which is negative. Ceres does the same.

A computed residual is taken to have the rounding error eps R, where

    R = |r| + |J| |x|

is the size of the quantities that it was computed from. That holds in any units.
"""

import enum

import numpy as np

from pymanopt_tgp.least_squares.linearization.coordinates import Coordinates
from pymanopt_tgp.least_squares.linearization.jacobians import Jacobian
from pymanopt_tgp.least_squares.residuals.parts import Values

# A column or a singular value of J counts if it is this many times its error.
SIGNIFICANT = 4.0
# The error of a derivative that is no difference, in machine epsilons.
_EXACT = 100.0


class Accuracy(enum.IntEnum):
    """How much care goes into a model. Each level takes more calls than the one before."""

    ROUGH = 0  # Forward differences.
    FINE = 1  # Central differences, or the user's own derivatives.
    MEASURED = 2  # The same, with an allowance for the measured noise of the residuals.


class Model:
    """The model, from the Jacobian of the residuals without their weights.

    Args:
        coordinates: The coordinates at the point.
        values: The residuals there.
        jacobian: Their Jacobian.
        eps: The machine epsilon of the least precise type among point and residuals.
        sizes: The |x| in R.
        noise: The measured noise of each residual, if any. It is added to eps R.
        steps: If the Jacobian comes from differences, the step h of each coordinate.
        gaps: For central differences, the quotients on one side less those on the other.

    Attributes:
        weights: The weight of each residual, or None.
        residuals, jacobian: r and J, with those weights.
        magnitudes: R.
        norms: The norm of each column of J. The columns of a curved block share theirs.
        reach: For each coordinate, the step that changes its residuals by about R. It is NaN for a
            column of zeros.
        bends: For central differences, the norm of each column of the gaps. Otherwise None.
        least_error: The relative error of a column at best.
        errors: The estimated norm of the error in each column.
        is_free: False for each coordinate that is held at a bound, or whose column is zero.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        values: Values,
        jacobian: Jacobian,
        eps: float,
        sizes: np.ndarray,
        noise: np.ndarray | None,
        steps: np.ndarray | None = None,
        gaps: Jacobian | None = None,
    ) -> None:
        self.coordinates = coordinates
        self.values = values
        self.eps = eps
        self.weights = values.weights()
        self.residuals = self.weighted(values.flat)
        self.jacobian = self._with_weights(jacobian)
        self.gradient = self.jacobian.transposed_times(self.residuals)
        absolute = self.jacobian.mapped(np.abs)
        self.magnitudes = np.abs(self.residuals) + absolute.times(sizes)
        if noise is not None:
            self.magnitudes += self.weighted(noise / self.eps)
        squares = coordinates.pooled(self.jacobian.squared_norms())
        self.norms = np.sqrt(squares)
        self.reach = coordinates.pooled(absolute.transposed_times(self.magnitudes)) / squares
        self.is_free = self.norms > 0
        if coordinates.has_bounds:
            self.is_free &= ~self.is_held()
        self._estimate_errors(steps, gaps)

    def _estimate_errors(self, steps: np.ndarray | None, gaps: Jacobian | None) -> None:
        self.bends = None
        if steps is None:
            self.least_error = _EXACT * self.eps
            self.errors = self.least_error * self.norms
            return
        self.least_error = self.eps ** (1 / 2)
        shares = self.eps * self.reach / steps  # From rounding.
        if gaps is not None:
            squares = self._with_weights(gaps).squared_norms()
            self.bends = np.sqrt(self.coordinates.pooled(squares))
            self.least_error = self.eps ** (2 / 3)
            shares = np.fmax(shares, (self.bends / self.norms) ** 2 / 6)  # From truncation.
        self.errors = self.norms * np.fmax(shares, self.least_error)

    def _with_weights(self, jacobian: Jacobian) -> Jacobian:
        return jacobian if self.weights is None else jacobian.weighted(self.weights)

    def is_finite(self) -> np.ndarray:
        """For each coordinate, whether its column and its entry of g are finite."""
        return np.isfinite(self.norms + self.gradient)

    def is_significant(self) -> np.ndarray:
        """For each coordinate, whether its column is more than the error in it."""
        return self.norms > SIGNIFICANT * self.errors

    def is_held(self) -> np.ndarray:
        """For each coordinate, whether the gradient presses it on a bound, or it has no room."""
        at_lower = self.coordinates.below <= 0
        at_upper = self.coordinates.above <= 0
        return (at_lower & ((self.gradient > 0) | at_upper)) | (at_upper & (self.gradient < 0))

    def longest_reach(self, magnitudes: np.ndarray) -> np.ndarray:
        """The reach for these magnitudes R, or that for an accurate gradient if it is longer.

        `reach` suits a column's largest entries. Beside a stiff penalty that is met, the rows of
        the data have far smaller ones, and yet make all of the gradient.
        """
        pooled = self.coordinates.pooled
        absolute = self.jacobian.mapped(np.abs)
        sizes = np.abs(self.residuals)
        of_column = pooled(absolute.transposed_times(magnitudes)) / self.norms**2
        errors = pooled(absolute.mapped(np.sign).transposed_times(sizes * magnitudes))
        return np.fmax(of_column, errors / pooled(absolute.transposed_times(sizes)))

    def weighted(self, residuals: np.ndarray) -> np.ndarray:
        return residuals if self.weights is None else residuals * self.weights

    def projected_gradient(self) -> np.ndarray:
        """g, with zeros for the coordinates that are not free."""
        return self.gradient * self.is_free
