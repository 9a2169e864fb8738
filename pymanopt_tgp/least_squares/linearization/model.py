"""The Gauss-Newton model at one point: the cost after a step s is about

    f + g's + |J s|^2 / 2,    g = J'r.

Under a robust loss, each row of r and of J has the weight sqrt(rho'). That leaves g exact, and
leaves out the loss's own curvature, which is negative. Ceres does the same.

A computed residual is taken to have the rounding error eps R, where

    R = |r| + |J| |x|

is the size of the quantities that it was computed from. That holds in any units.
"""

import numpy as np

from pymanopt_tgp.least_squares.linearization.coordinates import Coordinates
from pymanopt_tgp.least_squares.linearization.jacobians import Jacobian
from pymanopt_tgp.least_squares.residuals.parts import Values


class Model:
    """The model, from the Jacobian of the residuals without their weights.

    Args:
        coordinates: The coordinates at the point.
        values: The residuals there.
        jacobian: Their Jacobian.
        sizes: The |x| in R.
        excess: What to add to R for noise that has been measured, if any.

    Attributes:
        weights: The weight of each residual, or None.
        residuals, jacobian: r and J, with those weights.
        costs: Each residual's share of the cost.
        magnitudes: R.
        norms: The norm of each column of J. The columns of a curved block share theirs.
        reach: For each coordinate, the step that changes its residuals by about R. It is NaN for a
            column of zeros.
        errors: The estimated norm of the error in each column. Whoever computed J sets it.
        accuracy: The relative error of a column at best. Whoever computed J sets it.
        is_central: Whether J comes from central differences. Whoever computed J sets it.
        is_free: False for each coordinate that is held at a bound, or whose column is zero.
    """

    errors: np.ndarray
    accuracy: float
    is_central = False

    def __init__(
        self,
        coordinates: Coordinates,
        values: Values,
        jacobian: Jacobian,
        sizes: np.ndarray,
        excess: np.ndarray | None,
    ) -> None:
        self.coordinates = coordinates
        self.costs = values.costs
        self.weights = values.weights()
        self.residuals = self.weighted(values.flat)
        self.jacobian = jacobian if self.weights is None else jacobian.weighted(self.weights)
        self.gradient = self.jacobian.transposed_times(self.residuals)
        absolute = self.jacobian.mapped(np.abs)
        self.magnitudes = np.abs(self.residuals) + absolute.times(sizes)
        if excess is not None:
            self.magnitudes += self.weighted(excess)
        squares = coordinates.pooled(self.jacobian.squared_norms())
        self.norms = np.sqrt(squares)
        self.reach = coordinates.pooled(absolute.transposed_times(self.magnitudes)) / squares
        self.is_free = self.norms > 0
        if coordinates.has_bounds:
            self.is_free &= ~self.is_held()

    def is_held(self) -> np.ndarray:
        """For each coordinate, whether the gradient presses it on a bound, or it has no room."""
        at_lower = self.coordinates.below <= 0
        at_upper = self.coordinates.above <= 0
        return (at_lower & ((self.gradient > 0) | at_upper)) | (at_upper & (self.gradient < 0))

    def reach_within(self, magnitudes: np.ndarray) -> np.ndarray:
        """`reach`, for another R."""
        sums = self.jacobian.mapped(np.abs).transposed_times(magnitudes)
        return self.coordinates.pooled(sums) / self.norms**2

    def reach_of_gradient(self) -> np.ndarray:
        """`reach`, with each row weighted by |r| and not |J|. A weak row may make most of g."""
        absolute = self.jacobian.mapped(np.abs)
        sizes = np.abs(self.residuals)
        noise = absolute.mapped(np.sign).transposed_times(sizes * self.magnitudes)
        return self.coordinates.pooled(noise) / self.coordinates.pooled(
            absolute.transposed_times(sizes)
        )

    def weighted(self, residuals: np.ndarray) -> np.ndarray:
        return residuals if self.weights is None else residuals * self.weights

    def projected_gradient(self) -> np.ndarray:
        """g, with zeros for the coordinates that are not free."""
        return self.gradient * self.is_free
