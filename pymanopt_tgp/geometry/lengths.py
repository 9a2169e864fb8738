"""The lengths of a run's steps and differences.

A curved manifold or a bounded box has a length of its own for a long step. A linear space has none.
There the first step's length is measured, and later steps may grow with the distance from the
start, so that they do not depend on the origin.
"""

import math

from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.support.arrays import Point, Vector, norm

# A step may be this many times as long as the distance from the start point. So a distant minimum
# takes few steps, and a first step does not leave the basin of a near one.
GROWTH = 4.0


class Lengths:
    """The lengths for one run. On a product, each is the root sum of squares over the factors."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._start: list | None = None
        self._first_step = 1.0
        # The latest point that was asked about, and the `step_scale` of each factor there.
        self._latest: tuple[Point, list[float]] = (None, [])

    @property
    def lacks_first_step(self) -> bool:
        """Whether some factor needs `set_first_step`, which has not been called yet."""
        factors = self._geometry.factors
        return self._start is None and not all(factor.has_step_scale for factor in factors)

    def set_first_step(self, start: Point, length: float) -> None:
        """Let the steps of linear factors begin with this length, and grow from this point."""
        self._start = self._geometry.split(start)
        self._first_step = length
        self._latest = (None, [])

    def step_scale(self, point: Point) -> float:
        """The length of a long step. It sizes the first step, and caps later ones."""
        return math.hypot(*self._step_scales(point))

    def difference_scale(self, point: Point) -> float:
        """The length over which the cost is taken to vary. Finite differences are a share of it."""
        geometry = self._geometry
        groups = zip(geometry.factors, geometry.split(point), self._step_scales(point), strict=True)
        lengths = [
            min(factor.manifold_scale(part), max(factor.rounding_scale(part), step))
            for factor, part, step in groups
        ]
        return math.hypot(*lengths)

    def largest_tau(self, point: Point, direction: Vector) -> float:
        """The cap on a trial step: each linear factor's `step_scale`, and each other's own cap."""
        geometry = self._geometry
        groups = geometry.factors, geometry.split(point), geometry.split(direction)
        largest = math.inf
        for factor, part, vector, step in zip(*groups, self._step_scales(point), strict=True):
            if not factor.has_linear_factor:
                largest = min(largest, factor.largest_tau(part, vector))
            elif speed := norm(vector):
                largest = min(largest, step / speed)
        return largest

    def _step_scales(self, point: Point) -> list[float]:
        if point is not self._latest[0]:
            parts = self._geometry.split(point)
            self._latest = point, [self._of_factor(index, part) for index, part in enumerate(parts)]
        return self._latest[1]

    def _of_factor(self, index: int, part: Point) -> float:
        factor = self._geometry.factors[index]
        if factor.has_step_scale:
            return factor.step_scale(part)
        if self._start is None:
            return self._first_step
        return max(self._first_step, GROWTH * norm(factor.in_units(part - self._start[index])))
