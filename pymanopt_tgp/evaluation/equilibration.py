"""Equilibrates the Hessian H: finds a diagonal scaling under which its rows have similar norms.

This scaling comes on top of the run's units. Its matrix D has a weight for each entry of a linear
factor, and one for the whole of any other factor, whose entries share a unit. A scaled vector u
stands for the tangent vector D u, and the scaled length of a tangent vector v is |v / D|. Ruiz's
equilibration,

    D <- D / sqrt(row norms of D H D),

gives all rows of D H D about the same norm. As in Bradley and Murray's matrix-free form of it, a
row norm is estimated from that row's entries in products with random vectors. Norms count relative
to their median, so D stays the identity while the rows are alike.
"""

import functools
import math
import operator
from typing import Any

import numpy as np

from pymanopt_tgp.evaluation.backends.base import HessianProduct
from pymanopt_tgp.evaluation.differences import (
    ProbeFailed,
    difference,
    difference_length,
    random_tangent,
)
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point, Vector

# Row norms are estimated from random vectors, so chance alone can put one this factor from the
# median. Only the excess over this factor is corrected.
_CHANCE = 4.0
# Each round halves the logarithm of the spread, so this many cover the range of double precision.
_ROUNDS = 8


class Equilibration:
    """The matrix D of one run.

    Attributes:
        geometry: The objective's geometry when D was made. The weights are relative to its units.
        weights: The diagonal of D, as an array or a number for each factor.
        is_identity: Whether they are all 1.
        curvature: The median row norm of D H D. It is 0 until an equilibration has found it.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self.geometry = objective.geometry
        self.weights: list[Any] = [1.0] * len(self.geometry.factors)
        self.is_identity = True
        self.curvature = 0.0
        self._measured_at: Iterate | None = None

    @functools.cached_property
    def _random(self) -> np.random.Generator:
        return np.random.default_rng(0)  # Most runs need none, and it is slow to make.

    def times(self, vector: Vector, inverse: bool = False) -> Vector:
        """D times the vector, or its inverse times it."""
        if self.is_identity:
            return vector
        parts = self.geometry.split(vector)
        weights = self._inverses if inverse else self.weights
        return self.geometry.join(list(map(operator.mul, parts, weights)))

    def scaled(self, hessian: HessianProduct) -> HessianProduct:
        """The product with D H D."""
        return lambda vector: self.times(hessian(self.times(vector)))

    def length(self, point: Point, vector: Vector) -> float:
        """The scaled length of a tangent vector."""
        return self.geometry.norm(point, self.times(vector, inverse=True))

    def spread(self) -> float:
        """The ratio of the largest weight to the least."""
        return float(max(map(np.max, self.weights)) / min(map(np.min, self.weights)))

    def sizes(self, point: Point, most: float = math.inf) -> list[Any]:
        """For each weight, the size of its unknowns.

        On a linear factor that is |x / unit| for each entry, capped at `most`. On any other it is
        the factor's `rounding_scale`.
        """
        return [
            np.minimum(np.abs(factor.in_units(part)), most)
            if factor.has_linear_factor
            else factor.rounding_scale(part)
            for factor, part in zip(self.geometry.factors, self.geometry.split(point), strict=True)
        ]

    def length_of(self, sizes: list[Any]) -> float:
        """The scaled length of a vector whose entries have these sizes."""
        pairs = zip(sizes, self.weights, strict=True)
        return math.hypot(*(arrays.norm(np.asarray(size / weight)) for size, weight in pairs))

    def length_of_ones(self) -> float:
        """The scaled length of a vector with a length of 1 for each weight."""
        return self.length_of([1.0] * len(self.weights))

    def by_cost(self, iterate: Iterate) -> float:
        """The scaled length over which the curvature would double the cost."""
        return math.sqrt(abs(iterate.cost) / self.curvature) if self.curvature else 0.0

    def typical_length(self, iterate: Iterate) -> float:
        """The scaled length over which the cost is taken to vary.

        That is the size of the unknowns, but at most 1 for each: a larger one may be a constant
        offset, as in 1e6 + x. Near the origin it is the length `by_cost`.
        """
        if self.is_identity and not self.curvature:
            return self._objective.lengths.difference_scale(iterate.point)
        of_point = self.length_of(self.sizes(iterate.point, 1.0))
        of_ones = self.length_of_ones()
        return max(of_point, min(self.by_cost(iterate), of_ones)) or of_ones

    def _difference_length(self, iterate: Iterate) -> float:
        """The length of a difference. It is scaled, to suit unknowns near 1e-9 and 1e9 at once."""
        if iterate is not self._measured_at:
            scale = self.typical_length(iterate)
            rounding = self.length_of(self.sizes(iterate.point))
            self._length = difference_length(self._objective, scale, rounding)
            self._measured_at = iterate
        return self._length

    def error(self, iterate: Iterate) -> float:
        """About the relative error of a product by differences."""
        return self._difference_length(iterate) / self.typical_length(iterate)

    def differences(self, iterate: Iterate, G: Vector | None = None) -> HessianProduct:
        """Products with the Hessian by differences of gradients. G is as in `difference`."""

        def product(vector: Vector) -> Vector:
            t = self._difference_length(iterate) / (self.length(iterate.point, vector) or math.nan)
            try:
                return difference(self._objective, iterate, vector, t, G)
            except ProbeFailed:  # The iterate may lie at the boundary of the cost's domain.
                return difference(self._objective, iterate, vector, -t, G)

        return product

    def equilibrate(self, iterate: Iterate, hessian: HessianProduct, rounds: int = _ROUNDS) -> bool:
        """Take rounds until the weights have settled. Returns whether they have."""
        self._measured_at = None
        if len(self.weights) == 1 and not self.geometry.has_linear_factor:
            return True  # With a single weight there is nothing to do.
        for _ in range(rounds):
            try:
                if self._round(iterate, hessian) < _CHANCE:
                    return True
            except ProbeFailed:
                # The difference may have moved a small unknown out of the cost's domain, as for
                # log(x) at x = 1e-9. With the sizes as weights, each change is relative to x.
                self.set_weights([np.where(size, size, 1) for size in self.sizes(iterate.point)])
        return False

    def set_weights(self, weights: list[Any]) -> None:
        self.weights = [weight if np.ndim(weight) else float(weight) for weight in weights]
        self._inverses = [1 / weight for weight in self.weights]
        self.is_identity = all(np.all(weight == 1) for weight in self.weights)
        self._measured_at = None

    def measure_imbalance(self, iterate: Iterate) -> float:
        """The largest row norm of D H D over the least, as far as chance does not explain it.

        It is infinite if the differences leave the cost's domain.
        """
        try:
            excesses = self._measure_excesses(iterate, self.differences(iterate))
        except ProbeFailed:
            return math.inf
        return float(max(map(np.max, excesses)) / min(map(np.min, excesses)))

    def _round(self, iterate: Iterate, hessian: HessianProduct) -> float:
        """Returns the largest factor by which a row norm was corrected."""
        excesses = self._measure_excesses(iterate, hessian)
        self.set_weights([w / np.sqrt(e) for w, e in zip(self.weights, excesses, strict=True)])
        return max(np.maximum(excess, 1 / excess).max() for excess in excesses)

    def _measure_excesses(self, iterate: Iterate, hessian: HessianProduct) -> list[Any]:
        """For each weight, the factor by which its row norm lies outside the range of chance.

        This sets `curvature`.
        """
        norms = self._row_norms(iterate, hessian)
        known = np.concatenate([np.ravel(norm) for norm in norms])
        known = known[(known > 0) & (known < math.inf)]
        if not known.size:
            return [1.0] * len(norms)
        median = float(np.exp(np.median(np.log(known))))
        self.curvature = median
        # A row of zeros says nothing of its unit.
        ratios = [np.where((norm > 0) & (norm < math.inf), norm / median, 1) for norm in norms]
        # Among n norms that are each estimated from three products, chance makes the least too low
        # by a factor of about n^(1/3). So the range of chance is wider below the median.
        lowest = known.size ** (-1 / 3) / _CHANCE
        return [ratio / np.clip(ratio, lowest, _CHANCE) for ratio in ratios]

    def _row_norms(self, iterate: Iterate, hessian: HessianProduct) -> list[Any]:
        """Estimate the row norms of D H D, for each weight.

        A linear factor needs three products, since an entry of just one is often near 0 by chance.
        """
        geometry = self.geometry
        count = 3 if self.geometry.has_linear_factor else 1
        parts = geometry.split(iterate.point)
        norms: list[Any] = [0.0] * len(parts)
        for _ in range(count):
            probe = random_tangent(self._objective, iterate, self._random)
            size = geometry.norm(iterate.point, probe) or 1.0
            probe = probe * (math.sqrt(geometry.manifold.dim / count) / size)
            images = geometry.split(self.scaled(hessian)(probe))
            for i, (factor, part, image) in enumerate(
                zip(geometry.factors, parts, images, strict=True)
            ):
                if factor.has_linear_factor:
                    norms[i] = np.hypot(norms[i], np.abs(image))
                else:
                    mean = factor.norm(part, image) / math.sqrt(factor.manifold.dim or 1)
                    norms[i] = math.hypot(norms[i], mean)
        return norms
