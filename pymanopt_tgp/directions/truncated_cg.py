"""Steihaug and Toint's truncated conjugate gradients (Nocedal and Wright, algorithm 7.2).

They solve Hess f H = grad f, and stop early at a radius or follow negative curvature to it. Three
things differ from the textbook:

- The radius is in the manifold's metric, and not in the preconditioner's.
- Residuals are kept orthogonal, as far as memory allows.
- A long last step that gains no more than the noise of the gradient allows is left out. It comes
  from a direction in which the cost is flat, such as that of a symmetry.
"""

import math
from typing import NamedTuple

import numpy as np

from pymanopt_tgp.evaluation.backends.base import HessianProduct
from pymanopt_tgp.evaluation.hessian import ProbeFailed
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.scalings.given import Scale
from pymanopt_tgp.support.arrays import CACHED_ENTRIES, Point, Vector, epsilon, flatten, unflatten


class Limits(NamedTuple):
    """When the iteration stops.

    Attributes:
        radius: The largest norm of H.
        residual: The norm of the residual to reach.
        fewest: The least number of Hessian products.
        most: The largest.
        plain: The number of products before the preconditioner is first used.
    """

    radius: float
    residual: float
    fewest: float
    most: float
    plain: int


class NewtonStep(NamedTuple):
    """An approximate solution of Hess f H = grad f.

    Attributes:
        direction: H.
        image: Its product with the Hessian.
        gain: How far the quadratic model falls over the step -H.
        is_cut: Whether H ends at the radius.
    """

    direction: Vector
    image: Vector
    gain: float
    is_cut: bool


class _Residuals:
    """The first residuals, to keep later ones orthogonal to, as they are without rounding.

    Once orthogonality is lost, the iteration resolves each large eigenvalue again and again.
    """

    def __init__(self, size: int, is_scaled: bool) -> None:
        rows = min(CACHED_ENTRIES // size, size)
        self._plain = np.empty((rows, size))
        self._scaled = np.empty((rows, size)) if is_scaled else self._plain
        self._count = 0

    def add(self, residual: Vector, scaled: Vector, product: float) -> None:
        if self._count < len(self._plain):
            self._plain[self._count] = flatten(residual) * product**-0.5
            if self._scaled is not self._plain:
                self._scaled[self._count] = flatten(scaled) * product**-0.5
            self._count += 1

    def removed_from(self, residual: Vector) -> Vector:
        count = self._count
        if not count:
            return residual
        flat = flatten(residual)
        return unflatten(flat - self._scaled[:count].dot(flat).dot(self._plain[:count]), residual)


def solve(
    geometry: Geometry,
    current: Iterate,
    hessian: HessianProduct,
    scale: Scale | None,
    limits: Limits,
) -> NewtonStep:
    """The iteration works on the gradient divided by its norm, so that no square overflows."""
    point, inner, size = current.point, geometry.inner, current.gradient_norm
    radius, target = limits.radius / size, limits.residual / size
    noise = current.gradient_noise / size
    plain = limits.plain if scale else 0
    unit = current.gradient * (1 / size)
    residual, H = unit, unit * 0.0
    scaled = scale(point, residual) if scale and not plain else residual
    search, rz = scaled, inner(point, residual, scaled)
    if not rz > 0:  # The line search reports a scaling without descent.
        return NewtonStep(search * size, unit, 0.0, False)
    earlier = _Residuals(flatten(unit).size, scale is not None) if geometry.is_plain else None
    # Inner products are named by their factors, with s for the search direction.
    HH, Hs, ss = 0.0, 0.0, inner(point, search, search)
    gain, products, is_cut = 0.0, 0, False
    while products < limits.most:
        products += 1
        image, curvature = _curvature(geometry, point, hessian, search)
        if image is None:
            if products > 1:
                break
            image = H  # Zero, which leaves a step along the scaled gradient.
        alpha = rz / curvature if curvature > 0 else math.inf
        is_cut = not HH + alpha * (2 * Hs + alpha * ss) < radius * radius
        if is_cut:
            alpha = (math.sqrt(Hs * Hs + ss * (radius * radius - HH)) - Hs) / ss
        added = alpha * (rz - 0.5 * alpha * curvature)
        length = alpha * math.sqrt(ss)
        if added < noise * length and products > 1 and length * length > 4 * HH:
            is_cut = False
            break
        if earlier and products > plain:
            earlier.add(residual, scaled, rz)
        H = H + search * alpha
        if products == 1:
            first = NewtonStep(H * size, image * (alpha * size), added * size * size, is_cut)
        HH += alpha * (2 * Hs + alpha * ss)
        gain += added
        residual = residual - image * alpha
        if is_cut:
            break
        if earlier:
            residual = earlier.removed_from(residual)
        rr = inner(point, residual, residual)
        # A residual that is only rounding error is not tangent, and no direction to follow.
        if rr <= target * target and (products >= limits.fewest or rr <= epsilon(point)):
            break
        scaled = scale(point, residual) if scale and products >= plain else residual
        beta = (rr if scaled is residual else inner(point, residual, scaled)) / rz
        if not beta > 0:
            break
        rz *= beta
        # Where the preconditioner starts, so do the conjugate directions.
        search = scaled if products == plain else scaled + search * beta
        if scale:
            Hs, ss = inner(point, H, search), inner(point, search, search)
        else:
            Hs, ss = beta * (Hs + alpha * ss), rr + beta * beta * ss
    if not inner(point, unit, H) > 0:  # Noise in the products has led uphill.
        return first
    return NewtonStep(H * size, (unit - residual) * size, gain * size * size, is_cut)


def _curvature(
    geometry: Geometry, point: Point, hessian: HessianProduct, search: Vector
) -> tuple[Vector | None, float]:
    """The product with the Hessian and the curvature that it shows, or None and 0."""
    try:
        image = hessian(search)
    except ProbeFailed:
        return None, 0.0
    curvature = geometry.inner(point, search, image)
    return (image, curvature) if math.isfinite(curvature) else (None, 0.0)
