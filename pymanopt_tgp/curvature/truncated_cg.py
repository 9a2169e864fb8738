"""Steihaug and Toint's truncated conjugate gradients (Nocedal and Wright, algorithm 7.2).

They solve Hess f H = grad f, and stop early at a radius or follow negative curvature to it. Three
things differ from the textbook:

- They run in the scaled coordinates of `Equilibration`. The radius is a scaled length, whatever the
  preconditioner.
- Residuals are kept orthogonal, as far as memory allows.
- The iteration stops before a long step whose predicted gain is within the noise of the gradient.
  Such a step follows a direction in which the cost is constant, such as that of a symmetry.
"""

import math
from typing import NamedTuple

from pymanopt_tgp.evaluation.backends.base import HessianProduct
from pymanopt_tgp.evaluation.differences import ProbeFailed
from pymanopt_tgp.evaluation.equilibration import Equilibration
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.krylov import Basis
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.step.given_scaling import Preconditioner
from pymanopt_tgp.support.arrays import CACHED_ENTRIES, Vector, epsilon


class Limits(NamedTuple):
    """When the iteration stops.

    Attributes:
        radius: The largest scaled length of H.
        reduction: The share of the first residual to reach.
        most: The largest number of Hessian products.
        fewest: The least number of Hessian products.
        plain: The number of products before the preconditioner is first used.
    """

    radius: float
    reduction: float
    most: float
    fewest: float = 1
    plain: int = 0


class NewtonStep(NamedTuple):
    """An approximate solution of Hess f H = grad f.

    Attributes:
        direction: H.
        image: Its product with the Hessian.
        length: Its scaled length.
        gain: How far the quadratic model falls over the step -H.
        is_cut: Whether H ends at the radius.
    """

    direction: Vector
    image: Vector
    length: float
    gain: float
    is_cut: bool


def solve(
    geometry: Geometry,
    equilibration: Equilibration,
    current: Iterate,
    hessian: HessianProduct,
    scaling: Preconditioner | None,
    limits: Limits,
) -> NewtonStep:
    """The iteration works on the gradient divided by its norm, so that no square overflows."""
    point = current.point
    inner = geometry.inner
    operator = equilibration.scaled(hessian)
    gradient = equilibration.times(current.gradient)
    size = geometry.norm(point, gradient) or math.nan
    radius = limits.radius / size
    noise = current.gradient_noise / current.gradient_norm

    def preconditioned(residual: Vector, products: int) -> Vector:
        if scaling is None or products < limits.plain:
            return residual
        # A scaling may leave the tangent space, and the Hessian is defined only within it.
        image = geometry.tangent(point, scaling(point, equilibration.times(residual, inverse=True)))
        return equilibration.times(current.without_held(image), inverse=True)

    residual = unit = gradient * (1 / size)
    search = scaled = preconditioned(residual, 0)
    rz = inner(point, residual, scaled)
    earlier = Basis(geometry, point, CACHED_ENTRIES)
    # The directions are conjugate only under one preconditioner, so they restart at its first use.
    restart = limits.plain if scaling else 0
    # Inner products are named by their factors, with s for the search direction.
    H = unit * 0.0
    HH = 0.0
    gain = 0.0
    products = 0
    is_cut = False
    while products < limits.most and rz > 0:
        try:
            image = operator(search)
        except ProbeFailed:
            if products:
                break
            image = H  # Zero, which leaves a step along the scaled gradient.
        curvature = inner(point, search, image)
        ss = inner(point, search, search)
        Hs = inner(point, H, search)
        alpha = rz / curvature if curvature > 0 else math.inf
        is_outside = not HH + alpha * (2 * Hs + alpha * ss) < radius * radius
        if is_outside:
            alpha = (math.sqrt(Hs * Hs + ss * (radius * radius - HH)) - Hs) / ss
        added = alpha * (rz - 0.5 * alpha * curvature)
        length = alpha * math.sqrt(ss)
        is_flat = added < noise * length and length > 2 * math.sqrt(HH)
        # With noise in the products, a search direction may fail to be one of descent.
        if products and (is_flat or not inner(point, unit, search) > 0):
            break
        if products >= restart:
            earlier.add(residual, scaled, rz)
        H = H + search * alpha
        HH += alpha * (2 * Hs + alpha * ss)
        gain += added
        products += 1
        is_cut = is_outside
        residual = residual - image * alpha
        if is_cut:
            break
        residual = earlier.removed_from(residual)
        rr = inner(point, residual, residual)
        # A residual at the level of rounding is not even tangent, so it ends the iteration even
        # before the `fewest` products.
        if rr <= limits.reduction**2 and (products >= limits.fewest or rr <= epsilon(point)):
            break
        scaled = preconditioned(residual, products)
        last_rz = rz
        rz = rr if scaled is residual else inner(point, residual, scaled)
        search = scaled if products == restart else scaled + search * (rz / last_rz)
    # There is no product if the scaling is not positive definite. The line search reports that.
    H = H if products else search
    image = equilibration.times(unit - residual, inverse=True) * size
    return NewtonStep(
        equilibration.times(H) * size, image, math.sqrt(HH) * size, gain * size * size, is_cut
    )
