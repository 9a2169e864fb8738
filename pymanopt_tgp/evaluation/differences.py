"""A product with the Riemannian Hessian by a forward difference of gradients.

    Hess f(x)[v]  ~  (T grad f(R(x, t v)) - grad f(x)) / t

R is the retraction, and T carries a vector back to the tangent space at x. On a manifold with a
nearest point, the limit is exact. On others T is not quite the parallel transport, which leaves an
error of about |grad f| |v| over the size of the manifold.
"""

import contextlib
import math

import numpy as np

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import ROUNDING, Objective
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.geometry.bounds import interior
from pymanopt_tgp.support import arrays, seeding
from pymanopt_tgp.support.arrays import Point, Vector


class ProbeFailed(Exception):
    """The cost or the gradient cannot be evaluated at a point near the iterate."""


def difference_length(objective: Objective, scale: float, rounding: float) -> float:
    """The length that balances the error of a forward difference from noise and from truncation.

    Args:
        objective: The objective.
        scale: The length over which the cost is taken to vary.
        rounding: The length that the rounding of the point is relative to.
    """
    resolution = objective.eps * max(rounding, scale) * objective.geometry.condition
    if objective.noise.curvature:
        resolution = max(resolution, objective.noise.gradient / objective.noise.curvature)
    return math.sqrt(ROUNDING * resolution) * math.sqrt(scale)


def probed_gradient(objective: Objective, point: Point | None, with_cost: bool = True) -> Vector:
    """`Objective.raw_gradient`, or else `ProbeFailed`."""
    gradient = objective.raw_gradient(point, with_cost)
    if gradient is None:
        raise ProbeFailed
    return gradient


def difference(
    objective: Objective, iterate: Iterate, vector: Vector, t: float, G: Vector | None = None
) -> Vector:
    """The quotient for this t, of either sign. Raises ProbeFailed if it is not finite.

    Given the Euclidean gradient G at the iterate, that gradient is differenced, and the manifold's
    formula makes the product Riemannian. Then the limit is exact on every manifold.
    """
    geometry = objective.geometry
    point = iterate.point
    if not 0 < abs(t) < math.inf:
        raise ProbeFailed
    if objective.bounds:  # Entries that would reach a bound are moved the other way.
        ahead = objective.bounds.inward(point, vector, t)
        parts = [
            (part, sign)
            for part, sign in ((ahead, t), (vector - ahead, -t))
            if geometry.norm(point, part)
        ]
        return sum((_quotient(objective, iterate, *each, G) for each in parts), vector * 0.0)
    return _quotient(objective, iterate, vector, t, G)


def _quotient(
    objective: Objective, iterate: Iterate, vector: Vector, t: float, G: Vector | None
) -> Vector:
    geometry = objective.geometry
    point = iterate.point
    moved = geometry.move(point, vector, -t)
    gradient = probed_gradient(objective, moved)
    if G is not None:
        product = geometry.hessian(point, G)(vector, (gradient - G) * (1 / t))
    else:
        if not objective.is_riemannian:
            # In a box, the entries to leave out are those held at a bound at the iterate, not those
            # held at `moved`. So this gradient is taken at an interior point, where none is held.
            gradient = geometry.gradient(interior(objective.bounds, moved), gradient)
        change = geometry.transport(moved, point, gradient) - iterate.gradient
        product = iterate.without_held(geometry.tangent(point, change)) * (1 / t)
    if not geometry.norm(point, product) < math.inf:
        raise ProbeFailed
    return product


def downhill_curvature(objective: Objective, iterate: Iterate, length: float) -> float:
    """The change of the gradient over a step of steepest descent, divided by that step's length.

    It is infinite if the step leaves the cost's domain.
    """
    downhill = iterate.gradient * (-1 / iterate.gradient_norm)
    try:
        change = difference(objective, iterate, downhill, length)
    except ProbeFailed:
        return math.inf
    return objective.geometry.norm(iterate.point, change)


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
    return iterate.without_held(geometry.join(list(map(draw, *groups))))


def tangent_part(geometry: Geometry, point: Point, vector: Vector) -> Vector:
    """Project onto the tangent space.

    On some manifolds `tangent` leaves a vector as it is. There the transport from the point to
    itself projects it.
    """
    return geometry.tangent(point, geometry.transport(point, point, vector))


def _has_arrays(value: Point | Vector) -> bool:
    """False if it holds objects of the user's own."""
    if isinstance(value, list | tuple):
        return all(map(_has_arrays, value))
    return isinstance(value, np.ndarray)
