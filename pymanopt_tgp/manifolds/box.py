"""Real arrays with bounds on their entries."""

from typing import Any

import numpy as np

from pymanopt_tgp.geometry.box import BoxGeometry
from pymanopt_tgp.geometry.registry import built_in
from pymanopt_tgp.manifolds.base import MatrixSubmanifold
from pymanopt_tgp.support import checks


@built_in(BoxGeometry)
class Box(MatrixSubmanifold):
    """The real arrays x with lower <= x <= upper, entry by entry.

    The retraction clips. The Riemannian gradient is the projected one: it is zero for an entry that
    rests on a bound, if the cost would fall beyond that bound.

    Args:
        lower: The lower bounds. They may be minus infinity, or equal to the upper ones.
        upper: The upper bounds. They may be infinite.
        shape: The shape of a point. The bounds broadcast against each other and against it.
    """

    def __init__(self, lower: Any, upper: Any, shape: int | tuple[int, ...] | None = None) -> None:
        sizes = [
            checks.count("shape", size, 1) for size in np.ravel(() if shape is None else shape)
        ]
        lower, upper = _real("lower", lower), _real("upper", upper)
        try:
            self.lower, self.upper, _ = np.broadcast_arrays(lower, upper, np.empty(sizes, bool))
        except ValueError:
            raise ValueError(
                f"lower of shape {lower.shape}, upper of shape {upper.shape} and shape={shape} "
                "do not broadcast"
            ) from None
        holds_number = (self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf)
        if not holds_number.all():
            index = np.argwhere(~holds_number)[0].tolist()
            low, high = self.lower[tuple(index)], self.upper[tuple(index)]
            raise ValueError(
                f"No number lies between lower = {low} and upper = {high}, at entry {index}"
            )
        dimension = int(np.sum(self.lower < self.upper))
        shape = self.lower.shape
        super().__init__(f"Box of shape {shape}", dimension, shape, float)

    @property
    def typical_dist(self) -> float:
        return np.sqrt(self.dim)

    def dist(self, point_a: np.ndarray, point_b: np.ndarray) -> float:
        return self.norm(point_a, point_a - point_b)

    def log(self, point_a: np.ndarray, point_b: np.ndarray) -> np.ndarray:
        return point_b - point_a

    def pair_mean(self, point_a: np.ndarray, point_b: np.ndarray) -> np.ndarray:
        return (point_a + point_b) / 2

    def projection(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return np.where(self.lower < self.upper, vector, 0.0)

    def euclidean_to_riemannian_gradient(
        self, point: np.ndarray, euclidean_gradient: np.ndarray
    ) -> np.ndarray:
        return BoxGeometry(self).gradient(np.asarray(point), np.asarray(euclidean_gradient))

    def euclidean_to_riemannian_hessian(
        self,
        point: np.ndarray,
        euclidean_gradient: np.ndarray,
        euclidean_hessian: np.ndarray,
        tangent_vector: np.ndarray,
    ) -> np.ndarray:
        """The Euclidean product, but zero on the entries that the projected gradient leaves out."""
        projected = self.euclidean_to_riemannian_gradient(point, euclidean_gradient)
        is_free = projected == euclidean_gradient
        return self.projection(point, np.where(is_free, euclidean_hessian, 0.0))

    def weingarten(
        self, point: np.ndarray, tangent_vector: np.ndarray, normal_vector: np.ndarray
    ) -> np.ndarray:
        return self.zero_vector(point)

    def retraction(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        # The gradient at a vertex can be exactly zero. pymanopt's optimizers then divide by its
        # norm before they test it, and their step is NaN where it should be zero.
        step = np.where(np.isnan(tangent_vector), 0.0, tangent_vector)
        return np.asarray(np.clip(point + step, self.lower, self.upper))

    def random_point(self) -> np.ndarray:
        """Each entry is uniform between two bounds, half-normal from one, or else normal."""
        share = np.random.uniform(size=self._shape)
        draw = self._gaussian()
        has_lower, has_upper = np.isfinite(self.lower), np.isfinite(self.upper)
        low, high = np.where(has_lower, self.lower, 0), np.where(has_upper, self.upper, 0)
        point = np.select(
            [has_lower & has_upper, has_lower, has_upper],
            [(1 - share) * low + share * high, low + np.abs(draw), high - np.abs(draw)],
            draw,
        )
        return self.retraction(point, self.zero_vector(point))


def _real(name: str, bounds: Any) -> np.ndarray:
    array = np.asarray(bounds)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be real numbers, with np.inf for no bound, got {bounds!r}")
    return array.astype(float)
