"""Conjugate gradients on the Newton equation, cut short at a radius or at negative curvature."""

import math
from typing import NamedTuple

from pymanopt_tgp.evaluation.backends.base import Product
from pymanopt_tgp.evaluation.hessian import ProbeFailed
from pymanopt_tgp.evaluation.objective import Iterate
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.scalings.given import Scale
from pymanopt_tgp.support.arrays import Vector

# A move to the boundary must gain this much beside what the model has gained already. Along a
# symmetry it gains next to nothing, and would bury the step under a long useless one.
_WORTH_THE_BOUNDARY = 0.5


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
    """

    direction: Vector
    image: Vector
    gain: float
    is_cut: bool


def solve(
    geometry: Geometry, current: Iterate, hessian: Product, scale: Scale | None, limits: Limits
) -> NewtonStep:
    """Steihaug and Toint's iteration. It works on the unit gradient, so no square overflows."""
    point, inner, size = current.point, geometry.inner, current.gradient_norm
    radius, target = limits.radius / size, limits.residual / size
    unit = current.gradient * (1 / size)
    residual, H = unit, unit * 0.0
    search = scale(point, residual) if scale else residual
    rz = inner(point, residual, search)
    if not rz > 0:  # The line search reports a scaling without descent.
        return NewtonStep(search * size, unit, 0.0, False)
    HH, gain, products, is_cut = 0.0, 0.0, 0, False
    while products < limits.most:
        products += 1
        ss, Hs = inner(point, search, search), inner(point, H, search)
        try:
            image = hessian(search)
            curvature = inner(point, search, image)
        except ProbeFailed:
            curvature = math.nan
        if not math.isfinite(curvature):
            if products > 1:
                break
            image, curvature = H, 0.0
        alpha = rz / curvature if curvature > 0 else math.inf
        if not HH + alpha * (2 * Hs + alpha * ss) < radius * radius:
            alpha = (math.sqrt(Hs * Hs + ss * (radius * radius - HH)) - Hs) / ss
            is_cut = True
        added = alpha * (rz - 0.5 * alpha * curvature)
        if is_cut and added < _WORTH_THE_BOUNDARY * gain and alpha * alpha * ss > 4 * HH:
            is_cut = False
            break
        H = H + search * alpha
        residual = residual - image * alpha
        HH, gain = HH + alpha * (2 * Hs + alpha * ss), gain + added
        rr = inner(point, residual, residual)
        if is_cut or rr == 0 or (rr <= target * target and products >= limits.fewest):
            break
        scaled = scale(point, residual) if scale else residual
        earlier, rz = rz, inner(point, residual, scaled) if scale else rr
        if not rz > 0:
            break
        search = scaled + search * (rz / earlier)
    return NewtonStep(H * size, (unit - residual) * size, gain * size * size, is_cut)
