"""Conjugate gradients on the Newton equation, cut short at a radius or at negative curvature."""

import math
from typing import NamedTuple

import numpy as np

from pymanopt_tgp.evaluation.backends.base import Product
from pymanopt_tgp.evaluation.hessian import ProbeFailed
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.scalings.given import Scale
from pymanopt_tgp.support.arrays import Point, Vector, flatten, unflatten

# A long move along a symmetry gains next to nothing, and would bury the step. So one to the
# boundary must add this share to the model's gain, and any must gain more than noise can.
_WORTH_THE_BOUNDARY = 0.5
# As many residuals are kept as fit in this many entries, and used from this many on.
_CHEAP_ENTRIES = 2**16
_FEWEST_RESIDUALS = 6
# The square of a relative residual that is only rounding.
_EXHAUSTED = 1e-28


class Limits(NamedTuple):
    """Stop at this length or this norm of the residual, within these counts of products."""

    radius: float
    residual: float
    fewest: float
    most: float


class NewtonStep(NamedTuple):
    """An approximate solution of Hess f H = grad f.

    Attributes:
        direction: H.
        image: Its product with the Hessian.
        gain: How far the quadratic model falls over the step -H.
        is_cut: Whether H ends at the radius.
        products: How many products with the Hessian it took.
    """

    direction: Vector
    image: Vector
    gain: float
    is_cut: bool
    products: int


class _Residuals:
    """The first residuals, to keep later ones orthogonal to, as they are without rounding.

    Once that is lost, each eigenvalue that was dealt with comes back again and again.
    """

    def __init__(self, size: int, is_scaled: bool) -> None:
        rows = min(_CHEAP_ENTRIES // size, size)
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
        count, flat = self._count, flatten(residual)
        if count < _FEWEST_RESIDUALS:
            return residual
        return unflatten(flat - self._scaled[:count].dot(flat).dot(self._plain[:count]), residual)


def solve(
    geometry: Geometry, current: Iterate, hessian: Product, scale: Scale | None, limits: Limits
) -> NewtonStep:
    """Steihaug and Toint's iteration. It works on the unit gradient, so no square overflows."""
    point, inner, size = current.point, geometry.inner, current.gradient_norm
    radius, target = limits.radius / size, limits.residual / size
    noise = current.gradient_noise / size
    unit = current.gradient * (1 / size)
    residual, H = unit, unit * 0.0
    scaled = scale(point, residual) if scale else residual
    search, rz = scaled, inner(point, residual, scaled)
    if not rz > 0:  # The line search reports a scaling without descent.
        return NewtonStep(search * size, unit, 0.0, False, 0)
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
        is_futile = added < noise * length or (is_cut and added < _WORTH_THE_BOUNDARY * gain)
        if is_futile and products > 1 and length * length > 4 * HH:
            is_cut = False
            break
        if earlier:
            earlier.add(residual, scaled, rz)
        H = H + search * alpha
        if products == 1:
            first = NewtonStep(H * size, image * (alpha * size), added * size * size, is_cut, 1)
        HH += alpha * (2 * Hs + alpha * ss)
        gain += added
        residual = residual - image * alpha
        if is_cut:
            break
        if earlier:
            residual = earlier.removed_from(residual)
        rr = inner(point, residual, residual)
        if rr < _EXHAUSTED or (rr <= target * target and products >= limits.fewest):
            break
        scaled = scale(point, residual) if scale else residual
        beta = (inner(point, residual, scaled) if scale else rr) / rz
        if not beta > 0:
            break
        rz *= beta
        search = scaled + search * beta
        if scale:
            Hs, ss = inner(point, H, search), inner(point, search, search)
        else:
            Hs, ss = beta * (Hs + alpha * ss), rr + beta * beta * ss
    if not inner(point, unit, H) > 0:  # Noise in the products has led uphill.
        return first._replace(products=products)
    return NewtonStep(H * size, (unit - residual) * size, gain * size * size, is_cut, products)


def _curvature(
    geometry: Geometry, point: Point, hessian: Product, search: Vector
) -> tuple[Vector | None, float]:
    """The product with the Hessian and the curvature that it shows, or None and 0."""
    try:
        image = hessian(search)
    except ProbeFailed:
        return None, 0.0
    curvature = geometry.inner(point, search, image)
    return (image, curvature) if math.isfinite(curvature) else (None, 0.0)
