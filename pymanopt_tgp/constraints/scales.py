"""The scales of the cost and of each entry of the constraints, which make the method unit-free.

An entry c is divided by its slope, so that it measures a distance. The slope is

    s = sqrt(|grad c|^2 + 2 k |c|),    k the curvature of c,

which for a quadratic is about the norm of the gradient where c = 0, even if the gradient vanishes
here. Central differences along a few random orthonormal tangent vectors estimate |grad c| and k
for all entries at once, as in Hutchinson's estimator. The scale of the cost is a curvature.
In a linear space, where the unknowns may have different units, the vectors are stretched by the
sizes of the unknowns, which `units` guesses.
"""

import math
from collections.abc import Iterator

import numpy as np

from pymanopt_tgp.constraints import units
from pymanopt_tgp.constraints.functions import Constraints
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point, Vector
from pymanopt_tgp.support.domain import is_domain_error

# With this many directions, one estimated slope in 10,000 is off by more than `_SPREAD`. Slopes
# within that factor of their array's median take the median, so that like entries weigh alike.
_DIRECTIONS = 8
_SPREAD = 4.0
# Scales are taken to hold within this share of the point's size.
NEIGHBOURHOOD = 0.1


class Scales:
    """The estimates at one point. They take a few gradients, and about 24 constraint values.

    Attributes:
        eps: The machine epsilon of the least precise among point, cost and constraints.
        length: The size of the manifold, or of the unknowns in a linear space.
        curvature: That of the cost, or its gradient norm over `length` if that is larger.
        gradient: Their product, the size of the cost's gradient.
        slopes: The slope of each entry of the constraints.
    """

    def __init__(
        self,
        objective: Objective,
        constraints: Constraints,
        at: Iterate,
        values: np.ndarray,
        start: Point,
    ) -> None:
        geometry = self._geometry = objective.geometry
        point = at.point
        self._constraints, self._point, self._values = constraints, point, values
        self.eps = max(objective.eps, *(part.eps for part, _ in constraints.parts))
        random = np.random.default_rng(0)
        basis = list(random_directions(geometry, at, random))
        chosen = units.by_curvature(objective, at) or units.by_size(geometry, point)
        slopes, is_too_long = self._set_units(chosen, basis)
        smaller = units.by_start(geometry, point, start) if is_too_long else None
        if smaller and 100 * smaller.length < self.length:
            slopes, _ = self._set_units(smaller, basis)
        changes = [at.gradient * (1 / self.length)]
        if basis and objective.cost_evaluations < objective.max_evaluations:
            direction = self._units.times(basis[0])
            end = objective.probe(geometry.move(point, direction, self._step / self._stretch))
            if end is not None:
                change = geometry.transport(end.point, point, end.gradient) - at.gradient
                changes.append(geometry.tangent(point, change) * (1 / self._step))
        self.curvature = max(self.gradient_norm(point, change) for change in changes) or 1.0
        self.gradient = self.curvature * self.length
        # An entry that is constant on the manifold has only noise for a slope. Its sensitivity
        # keeps that noise from being magnified.
        sensitivity = self._sensitivity(random)
        self.slopes = np.maximum(slopes, sensitivity / self.length)
        for _, entries in constraints.parts:
            _pool(self.slopes[entries])

    def _set_units(self, chosen: units.Units, basis: list[Vector]) -> tuple[np.ndarray, bool]:
        """Gives the slopes, and whether some entry's slope changes within 1% of the length."""
        geometry, point = self._geometry, self._point
        self._units, self.length = chosen, chosen.length
        self._step = self.eps**0.25 * self.length  # The usual step for a second difference.
        directions = list(map(chosen.times, basis))
        stretch = arrays.norm([geometry.norm(point, v) for v in directions]) or 1.0
        self._stretch = stretch / math.sqrt(len(directions) or 1)  # Their mean length.
        first, second = np.zeros((2, self._values.size))
        for direction in directions:
            ahead, behind = (
                self._change(geometry.move(point, direction, sign * self._step / self._stretch))
                for sign in (1, -1)
            )
            first += ((ahead - behind) / 2) ** 2 / len(directions)
            second += (ahead + behind) ** 2 / len(directions)
        size = np.abs(self._values)
        second = np.sqrt(second) + self.eps * size  # No smaller than its own rounding error.
        changes = np.sqrt(first * geometry.manifold.dim + second * (2 * size + second))
        return changes / self._step, bool((second > 100 * self.eps**0.25 * changes).any())

    def gradient_norm(self, point: Point, gradient: Vector) -> float:
        """The norm of a gradient, weighted by the sizes of the unknowns."""
        return self._geometry.norm(point, self._units.times(gradient)) / self._stretch

    def _distance(self, point: Point) -> float:
        pairs = zip(arrays.leaves(self._point), arrays.leaves(point), strict=True)
        return arrays.norm([here - there for here, there in pairs])

    def are_valid_at(self, point: Point) -> bool:
        size = min(arrays.norm(list(arrays.leaves(self._point))), self.length)
        return self._distance(point) <= NEIGHBOURHOOD * size

    def are_outgrown_at(self, point: Point) -> bool:
        """Whether the point is so far away that even a running round should renew them."""
        return self._distance(point) > 1e3 * self.length

    def _change(self, point: Point | None) -> np.ndarray:
        """From the values at the centre. Zero for an entry that is outside its domain."""
        change = values_or_nan(self._constraints, point) - self._values
        return np.where(np.isfinite(change), change, 0.0)

    def _sensitivity(self, random: np.random.Generator) -> np.ndarray:
        """The change of each entry for a relative change of the point's arrays.

        The points are off the manifold, but by little more than rounding.
        """
        share, squares = self.eps**0.75, np.zeros(self._values.size)

        def disturbed(leaf: np.ndarray, size: np.ndarray) -> np.ndarray:
            return np.asarray(leaf + share * size * arrays.gaussian_like(leaf, random))

        sizes = self._units.of_arrays(self._point)
        for _ in range(_DIRECTIONS):
            squares += self._change(arrays.map_leaves(disturbed, self._point, sizes)) ** 2
        return np.sqrt(squares / _DIRECTIONS) / share


def _pool(slopes: np.ndarray) -> None:
    """In place, give the median to the slopes that are near it, and to those that are zero."""
    known = slopes[slopes > 0]
    median = np.quantile(known, 0.5, method="lower") if known.size else 1.0
    slopes[(slopes == 0) | ((median / _SPREAD < slopes) & (slopes < median * _SPREAD))] = median


def values_or_nan(constraints: Constraints, point: Point | None) -> np.ndarray:
    """The constraints at a point that the run chose, which may lie outside their domain."""
    try:
        if point is not None:
            return constraints.values(point)
    except Exception as error:
        if not is_domain_error(error):
            raise
    return np.full(constraints.start_values.size, math.nan)


def random_directions(
    geometry: Geometry, at: Iterate, random: np.random.Generator
) -> Iterator[Vector]:
    """Orthonormal tangent vectors, by Gram-Schmidt. There are fewer on a smaller manifold."""
    point, basis = at.point, list[Vector]()
    for _ in range(min(_DIRECTIONS, int(geometry.manifold.dim))):
        if geometry.is_plain:
            vector = geometry.tangent(point, arrays.gaussian_like(at.gradient, random))
        else:
            vector = geometry.gradient(point, arrays.gaussian_like(point, random))
        drawn = geometry.norm(point, vector)
        for other in basis:
            vector = vector - other * geometry.inner(point, other, vector)
        if (norm := geometry.norm(point, vector)) > math.sqrt(arrays.epsilon(point)) * drawn:
            basis.append(vector * (1 / norm))
            yield basis[-1]
