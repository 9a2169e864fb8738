"""Products with D H D, the Hessian H in units in which each of its rows has a norm near 1.

The diagonal matrix D takes the units out of the unknowns and the cost. It has a weight for each
entry of a linear factor, and one for the whole of any other factor, whose entries share a unit.
It comes from Ruiz's equilibration, D <- D / sqrt(row norms of D H D). As in Bradley and Murray's
matrix-free form of it, a row norm is estimated from that row's entries in products with random
vectors.

The products are forward differences of the gradient. Their length is chosen in the scaled
coordinates too, so that it suits an unknown near 1e-9 and one near 1e9 at the same time.
"""

import contextlib
import math
from typing import Any

import numpy as np

from pymanopt_tgp.evaluation.hessian import ProbeFailed, probed_gradient
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.lanczos import tangent_part
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.geometry.sizes import rounding_sizes, typical_sizes
from pymanopt_tgp.support import arrays, seeding
from pymanopt_tgp.support.arrays import Point, Vector

# Equilibration ends once the estimated row norms are within this factor of each other. Chance alone
# spreads them by 100 on a million rows. Each round halves the logarithm of the spread, or better.
_BALANCED = 300.0


def random_tangent(objective: Objective, iterate: Iterate, random: np.random.Generator) -> Vector:
    """A random tangent vector. If the manifold offers no way to draw one, it is the gradient."""

    def draw(factor: Geometry, point: Point, gradient: Vector) -> Vector:
        if factor.is_plain:
            return factor.tangent(point, arrays.gaussian_like(gradient, random))
        if _has_arrays(point) and not objective.is_riemannian:
            return factor.gradient(point, arrays.gaussian_like(point, random))
        with contextlib.suppress(NotImplementedError), seeding.seeded(int(random.integers(2**31))):
            if (native := factor.manifold.random_tangent_vector(point)) is not None:
                return factor.from_native(point, native, "The manifold's random tangent vector")
        if _has_arrays(gradient):
            return tangent_part(factor, point, arrays.gaussian_like(gradient, random))
        return gradient

    geometry = objective.geometry
    groups = geometry.factors, geometry.split(iterate.point), geometry.split(iterate.gradient)
    return geometry.join(list(map(draw, *groups)))


def _has_arrays(value: Point | Vector) -> bool:
    """False if it holds objects of the user's own."""
    if isinstance(value, list | tuple):
        return all(map(_has_arrays, value))
    return isinstance(value, np.ndarray)


class ScaledHessian:
    """The operator D H D at one iterate. A scaled vector u stands for the tangent vector D u.

    Raises ProbeFailed if the gradient is not finite on either side of the iterate.

    Args:
        objective: The objective.
        iterate: The iterate.
        random: Draws the vectors that estimate the row norms.
        earlier: The operator at a nearby iterate, whose weights are the first guess.
        may_be_noisy: Whether to test for errors in the gradient that its type does not show.

    Attributes:
        precision: The relative error of the gradient. That of a product is about its square root.
        weights: The diagonal of D, as an array or a number for each factor.
        length: The scaled length of a difference.
    """

    length: float

    def __init__(
        self,
        objective: Objective,
        iterate: Iterate,
        random: np.random.Generator,
        earlier: "ScaledHessian | None" = None,
        may_be_noisy: bool = False,
    ) -> None:
        self._objective, self._geometry, self.iterate = objective, objective.geometry, iterate
        self._parts = list(
            zip(self._geometry.factors, self._geometry.split(iterate.point), strict=True)
        )
        self.weights: list[Any] = earlier.weights if earlier else [1.0] * len(self._parts)
        self.precision: float = earlier.precision if earlier else objective.eps
        try:
            self._balance(random)
        except ProbeFailed:
            # A small unknown may have left the cost's domain. A change relative to it will not.
            sizes = rounding_sizes(self._geometry, iterate.point)
            self.weights = [size + (size == 0) * objective.eps for size in sizes]
            self._balance(random)
        single = float(np.finfo(np.float32).eps)
        if may_be_noisy and self.precision < single and self._is_noisy(random):
            self.precision = single
            self._balance(random)

    def _is_noisy(self, random: np.random.Generator) -> bool:
        """Whether a product changes by 1% with the length of its difference."""
        point, norm = self.iterate.point, self._geometry.norm
        probe = random_tangent(self._objective, self.iterate, random)
        if not norm(point, probe):
            return False
        first, length = self(probe), self.length
        self.length *= 2
        second, self.length = self(probe), length
        return not norm(point, second - first) < 0.01 * norm(point, first)

    def _balance(self, random: np.random.Generator) -> None:
        """Equilibrate. Eight rounds cover the whole range of double precision."""
        self.length = self._scaled_length()
        safe = None
        for _ in range(8):
            tried = self.weights, self.length
            try:
                spread = self._equilibrate(random)
            except ProbeFailed:
                # On a plateau, a weight grows until the difference leaves the cost's domain.
                if safe is None:
                    raise
                self.weights, self.length = safe
                return
            safe, self.length = tried, self._scaled_length()
            if spread <= _BALANCED:
                return

    def __call__(self, scaled: Vector) -> Vector:
        geometry, point = self._geometry, self.iterate.point
        size = geometry.norm(point, scaled)
        tau = self.length / size if size else math.inf
        return self.times_weights(self.difference(self.times_weights(scaled), tau))

    def difference(self, vector: Vector, tau: float) -> Vector:
        """H times a tangent vector, from the gradient at a step of tau times it."""
        if not 0 < tau < math.inf:  # The point or the cost has underflowed or overflowed.
            raise ProbeFailed
        try:
            return self._one_sided(vector, tau)
        except ProbeFailed:  # The iterate may lie at the boundary of the cost's domain.
            return self._one_sided(vector, -tau)

    def _one_sided(self, vector: Vector, tau: float) -> Vector:
        objective, geometry, point = self._objective, self._geometry, self.iterate.point
        moved = geometry.move(point, vector, -tau)
        gradient = probed_gradient(objective, moved)
        if not objective.is_riemannian:
            gradient = geometry.gradient(moved, gradient)
        change = geometry.transport(moved, point, gradient) - self.iterate.gradient
        if not math.isfinite(geometry.norm(point, change)):
            raise ProbeFailed
        return geometry.tangent(point, change) * (1 / tau)

    def times_weights(self, vector: Vector, inverse: bool = False) -> Vector:
        """D times the vector, or its inverse times it."""
        pairs = zip(self._geometry.split(vector), self.weights, strict=True)
        return self._geometry.join(
            [part * (1 / weight if inverse else weight) for part, weight in pairs]
        )

    def _equilibrate(self, random: np.random.Generator) -> float:
        """One round. Returns the ratio of the largest row norm to the least that is not zero."""
        geometry, point = self._geometry, self.iterate.point
        # One entry of one product is often near zero by chance. That is rare in three.
        count = 3 if geometry.has_linear_factor else 1
        norms: list[Any] = [0.0] * len(self._parts)
        for _ in range(count):
            probe = random_tangent(self._objective, self.iterate, random)
            if not (size := geometry.norm(point, probe)):
                return 1.0
            share = math.sqrt(geometry.manifold.dim / count) / size
            for index, image in enumerate(geometry.split(self(probe * share))):
                factor, part = self._parts[index]
                if factor.has_linear_factor:
                    norms[index] = np.hypot(norms[index], np.abs(image))
                else:
                    typical = factor.norm(part, image) / math.sqrt(factor.manifold.dim or 1)
                    norms[index] = math.hypot(norms[index], typical)
        seen = np.concatenate([np.ravel(norm) for norm in norms])
        seen = seen[seen > 0]
        if not seen.size:
            return 1.0
        # A row of zeros says nothing of its unit. It is scaled like the least of the others.
        least = float(seen.min())
        roots = [np.sqrt(np.maximum(norm, least)) for norm in norms]
        self.weights = [
            weight / (root if np.ndim(root) else float(root))
            for weight, root in zip(self.weights, roots, strict=True)
        ]
        if not all(np.all((weight > 0) & (weight < math.inf)) for weight in self.weights):
            raise ProbeFailed
        return float(seen.max()) / least

    def limit_weights(self) -> bool:
        """Let no step of the `typical_length` change an unknown by more than its own size.

        Returns:
            Whether that lowered a weight. On a plateau, equilibration makes one far too large.
        """
        typical, before = self.typical_length(), self.weights
        self.weights = [
            np.minimum(weight, (np.abs(part) + (part == 0)) / typical)
            if factor.has_linear_factor
            else weight
            for weight, (factor, part) in zip(before, self._parts, strict=True)
        ]
        return any(np.any(new < old) for new, old in zip(self.weights, before, strict=True))

    def spread(self) -> float:
        """The ratio of the largest weight to the least."""
        return float(max(map(np.max, self.weights)) / min(map(np.min, self.weights)))

    def has_mixed_units(self) -> bool:
        """Whether the weights differ by more than chance explains."""
        return self.spread() > math.sqrt(_BALANCED)

    def norm_of_sizes(self, sizes: list[Any]) -> float:
        """The scaled norm of sizes, as `geometry.sizes` gives them."""
        pairs = zip(sizes, self.weights, strict=True)
        return math.hypot(*(arrays.norm(np.asarray(size / weight)) for size, weight in pairs))

    def rounding_scale(self) -> float:
        """The scaled norm of the point. A step of eps times it changes nothing."""
        return self.norm_of_sizes(rounding_sizes(self._geometry, self.iterate.point))

    def typical_length(self) -> float:
        """The scaled length over which the cost is taken to vary.

        That is the size of the unknowns, but at most 1 for each: a larger one may be a constant
        offset, as in 1e6 + x, and say nothing of where the cost varies.
        Near the origin it is the length over which a curvature of 1 would double the cost.
        """
        geometry, point = self._geometry, self.iterate.point
        by_cost = min(math.sqrt(abs(self.iterate.cost)), self.manifold_scale())
        found = max(self.norm_of_sizes(typical_sizes(geometry, point, point)), by_cost)
        return found or self.manifold_scale()

    def manifold_scale(self) -> float:
        """The scaled size of the manifold, where each entry of a linear factor counts as 1."""
        return self.norm_of_sizes([factor.manifold_scale(part) for factor, part in self._parts])

    def _scaled_length(self) -> float:
        """The length that balances the rounding of a difference against its truncation."""
        eps, rounding = self._objective.eps, self.rounding_scale()
        typical = max(self.typical_length(), math.sqrt(eps) * rounding)
        return 4 * math.sqrt(max(eps * rounding, self.precision * typical)) * math.sqrt(typical)
