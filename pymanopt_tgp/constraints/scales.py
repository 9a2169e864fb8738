"""The scales of the cost and of each entry of the constraints, which make the method unit-free.

An entry c is divided by its slope, so that it measures a distance. The slope is

    s = sqrt(|grad c|^2 + 2 k |c|),    k the curvature of c,

which for a quadratic is about the norm of the gradient where c = 0, even if the gradient vanishes
here. Central differences along a few random orthonormal tangent vectors estimate |grad c| and k
for all entries at once, as in Hutchinson's estimator. The scale of the cost is a curvature.

Lengths and slopes are measured in the run's units, each multiplied by a weight that an
`Equilibration` holds. The weights start at 1, except that an unknown of a linear space that is
larger than its unit gets its size. If equilibrating the cost's Hessian then changes some weights at
least 100 times as much as others, the units are called mixed, and the new weights are used.
"""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from pymanopt_tgp.constraints.collection import Constraints
from pymanopt_tgp.constraints.functions import values_or_nan
from pymanopt_tgp.evaluation.differences import ProbeFailed, difference, random_tangent
from pymanopt_tgp.evaluation.equilibration import Equilibration
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.krylov import Basis
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point, Vector

# With this many directions, one estimated slope in 10,000 is off by more than the factor `_SPREAD`.
# A slope within that factor of the median of its constraint's slopes is replaced by the median, so
# that chance does not give similar entries different penalties.
_DIRECTIONS = 8
_SPREAD = 4.0
# Scales are valid within their `length` of the point where they were measured. At this multiple of
# that distance they are useless.
_OUTGROWN = 1e3
# Units or lengths that differ by less than this factor count as alike.
_ALIKE = 100.0


class Scales:
    """The estimates at one point. They take a few gradients, and about 20 constraint values.

    Args:
        objective: Its backend must be set to the cost alone.
        constraints: The constraints.
        values: Computes them at a point of the objective.
        at: The iterate of the cost alone.
        start: The first point of the run.
        may_be_mixed: Whether to look for very different units.

    Attributes:
        has_mixed_units: Whether very different units were found.
        length: The size of the manifold, or of the unknowns in a linear space.
        curvature: The cost's curvature, or its gradient norm over `length` if that is larger.
        gradient: The size of the cost's gradient over that length, in the run's units.
        slopes: The slope of each entry of the constraints.
    """

    def __init__(
        self,
        objective: Objective,
        constraints: Constraints,
        values: Callable[[Point], np.ndarray],
        at: Iterate,
        start: Point,
        may_be_mixed: bool,
    ) -> None:
        self._objective = objective
        self._geometry = objective.geometry
        self._constraints = constraints
        self._at = at
        self._function = values
        self._values = values(at.point)
        self._basis = random_directions(objective, at)
        self._equilibration = Equilibration(objective)
        pairs = zip(self._equilibration.sizes(at.point), self._geometry.factors, strict=True)
        self._equilibration.set_weights(
            [np.maximum(size, 1) if factor.has_linear_factor else 1.0 for size, factor in pairs]
        )
        self.has_mixed_units = may_be_mixed and self._equilibrate()
        if self.has_mixed_units:
            self._measure(self._length_in_mixed_units())
        else:
            self._measure_in_like_units(start)

    def _equilibrate(self) -> bool:
        """Equilibrate, and keep the weights only if they differ much. Returns whether they do."""
        equilibration = self._equilibration
        before = equilibration.weights
        equilibration.equilibrate(self._at, equilibration.differences(self._at))
        pairs = zip(equilibration.weights, before, strict=True)
        changes = np.concatenate([np.ravel(new / old) for new, old in pairs])
        if changes.max() < _ALIKE * changes.min() or not equilibration.curvature:
            equilibration.set_weights(before)
            return False
        return True

    def _length_in_mixed_units(self) -> float:
        """The scaled size of the unknowns, or the length of a Newton step if that is more.

        The second serves near the origin. It is capped at a change of 1 in each unknown.
        """
        equilibration = self._equilibration
        at = self._at
        slope = self._geometry.norm(at.point, equilibration.times(at.gradient))
        newton = min(slope / equilibration.curvature, equilibration.length_of_ones())
        return max(equilibration.length_of(equilibration.sizes(at.point)), newton) or 1.0

    def _measure_in_like_units(self, start: Point) -> None:
        """Measure over the size of the unknowns, or over less if they have a large offset."""
        equilibration = self._equilibration
        point = self._at.point
        is_too_long = self._measure(max(equilibration.length_of(equilibration.sizes(point)), 1.0))
        if is_too_long:
            sizes = map(
                np.maximum, equilibration.sizes(point, 1.0), equilibration.sizes(start, 1.0)
            )
            shorter = equilibration.length_of(list(sizes))
            if 0 < shorter < self.length / _ALIKE:
                self._measure(shorter)

    def _measure(self, length: float) -> bool:
        """Measure the scales over this length, and set the attributes.

        Returns whether the length is too long: some slope changes by its own size within 1% of it.
        """
        geometry = self._geometry
        at = self._at
        eps = self._objective.eps
        step = eps**0.25 * length  # The usual one for a second difference.
        directions = list(map(self._equilibration.times, self._basis))
        first, second = np.zeros((2, self._values.size))
        for direction in directions:
            ahead, behind = (
                self._change(geometry.move(at.point, direction, t)) for t in (step, -step)
            )
            first += ((ahead - behind) / 2) ** 2 / len(directions)
            second += (ahead + behind) ** 2 / len(directions)
        size = np.abs(self._values)
        second = np.sqrt(second) + eps * size  # No smaller than its own rounding error.
        changes = np.sqrt(first * geometry.manifold.dim + second * (2 * size + second))
        self.length = length
        self.slopes = np.maximum(changes / step, self._sensitivity() / length)
        for slopes in self._constraints.split(self.slopes):
            _pool(slopes)
        gradients = [at.gradient]
        with contextlib.suppress(ProbeFailed):
            gradients += [difference(self._objective, at, v, step) * length for v in directions[:1]]
        self.gradient = max(geometry.norm(at.point, g) for g in gradients) or length
        scaled = max(geometry.norm(at.point, self._equilibration.times(g)) for g in gradients)
        self.curvature = scaled / length or 1.0
        return bool((second > _ALIKE * eps**0.25 * changes).any())

    def _distance(self, point: Point) -> float:
        """The scaled distance from where the scales were measured.

        On a curved factor it is the norm of the difference of the arrays, not a geodesic's length.
        """
        geometry = self._geometry
        points, centres = geometry.split(point), geometry.split(self._at.point)
        groups = zip(geometry.factors, points, centres, self._equilibration.weights, strict=True)
        lengths = []
        for factor, part, centre, weight in groups:
            for here, there in zip(arrays.leaves(part), arrays.leaves(centre), strict=True):
                change = here - there
                if factor.has_linear_factor:
                    change = factor.in_units(change)
                elif factor.takes_units:
                    # On `Positive`, the change is relative to the smaller of the two entries, so
                    # that shrinking an entry outdates the scales as much as growing it does.
                    sizes = np.minimum(factor.entry_sizes(here), factor.entry_sizes(there))
                    change = change / sizes
                lengths.append(arrays.norm(change / weight))
        return math.hypot(*lengths)

    def are_valid_at(self, point: Point) -> bool:
        return self._distance(point) <= self.length

    def are_outgrown_at(self, point: Point) -> bool:
        """Whether the point is so far away that even a running round should renew them."""
        return self._distance(point) > _OUTGROWN * self.length

    def beside(self, point: Point, distance: float) -> list[Point | None]:
        """The points at about this scaled distance, on both sides in each random direction."""
        length = min(distance, self.length / 10)
        vectors = (
            self._geometry.transport(self._at.point, point, self._equilibration.times(v))
            for v in self._basis
        )
        return [self._geometry.move(point, v, t) for v in vectors for t in (length, -length)]

    def _change(self, point: Point | None) -> np.ndarray:
        """The constraints' change from where the scales are measured, or 0 where not finite."""
        change = values_or_nan(self._function, point) - self._values
        return np.where(np.isfinite(change), change, 0.0)

    def _sensitivity(self) -> np.ndarray:
        """The change of each entry for a relative change of the arrays of the curved factors.

        An entry that is constant on the manifold, such as |x|^2 - 1 on the sphere, has only
        rounding error for a slope. Dividing by that slope would magnify the error, so this
        sensitivity serves as a floor for it. The points used are off the manifold by about 1e-12.
        Linear factors and `Positive` are not disturbed, since rounding cannot move a point off
        them.
        """
        geometry = self._geometry
        random = np.random.default_rng(0)
        share = self._objective.eps**0.75

        def disturbed(leaf: np.ndarray) -> np.ndarray:
            size = share * arrays.norm(leaf) / math.sqrt(leaf.size)
            return np.asarray(leaf + size * arrays.gaussian_like(leaf, random))

        def point() -> Point:
            pairs = zip(geometry.factors, geometry.split(self._at.point), strict=True)
            return geometry.join(
                [
                    X if f.takes_units or f.has_linear_factor else arrays.map_leaves(disturbed, X)
                    for f, X in pairs
                ]
            )

        return np.sqrt(sum(self._change(point()) ** 2 for _ in range(3)) / 3) / share


def _pool(slopes: np.ndarray) -> None:
    """In place, give the median to the slopes that are near it, and to those that are zero."""
    known = slopes[slopes > 0]
    median = np.quantile(known, 0.5, method="lower") if known.size else 1.0
    slopes[(slopes == 0) | ((median / _SPREAD < slopes) & (slopes < median * _SPREAD))] = median


def random_directions(objective: Objective, at: Iterate) -> list[Vector]:
    """Orthonormal tangent vectors. There are fewer on a smaller manifold."""
    geometry = objective.geometry
    random = np.random.default_rng(0)
    found = []
    basis = Basis(geometry, at.point, _DIRECTIONS * arrays.size(at.point))
    for _ in range(min(_DIRECTIONS, int(geometry.manifold.dim))):
        drawn = random_tangent(objective, at, random)
        norm = geometry.norm(at.point, vector := basis.removed_from(drawn))
        if norm > math.sqrt(objective.eps) * geometry.norm(at.point, drawn):
            found.append(vector * (1 / norm))
            basis.add(found[-1], found[-1], 1.0)
    return found
