"""Checks a derivative along a direction against difference quotients.

A slope is checked against quotients of the cost, and a Hessian product against those of the
gradient. Rounding spoils short quotients and truncation long ones, so they are taken on both sides
at lengths that fall tenfold. The central quotient that differs least from the one at the previous
length is used, and that difference is its uncertainty. At a kink the two one-sided quotients do not
approach each other, and their gap is added to the uncertainty.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymanopt_tgp.evaluation.differences import ProbeFailed, difference
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Vector

# The ratio of successive lengths. A derivative is wrong if its error is this many uncertainties.
_FACTOR = 10.0
_LENGTHS = [_FACTOR**-power for power in range(1, 10)]


class Mismatch(NamedTuple):
    """How a derivative compares with the quotients. All errors are relative to the quotients.

    Attributes:
        error: The error of the derivative.
        uncertainty: The error that the quotients themselves may have.
        factor: The number by which the derivative must be multiplied to fit best.
        remainder: The error that is left then.
    """

    error: float
    uncertainty: float
    factor: float
    remainder: float

    @property
    def is_wrong(self) -> bool:
        return self.error > max(_FACTOR * self.uncertainty, 1e-5)


def compare_quotients(
    claimed: Any,
    quotient: Callable[[float], Any],
    norm: Callable[[Any], float],
    noise: float,
    enough: float,
    bias: float = 0.0,
) -> Mismatch:
    """Compare a derivative with `quotient(t)`, which is one-sided and takes t of either sign.

    Args:
        claimed: The derivative.
        quotient: It may raise ProbeFailed.
        norm: Computes the norm of a derivative or a quotient.
        noise: The noise in the values whose differences are taken.
        enough: The derivative is accepted as soon as one central quotient is this close to it.
        bias: The error that is left in the limit of the quotients.
    """
    measured = claimed
    uncertainty = math.inf
    last = None
    for t in _LENGTHS:
        try:
            ahead, behind = quotient(t), quotient(-t)
        except ProbeFailed:
            last = None
            continue
        central = (ahead + behind) * 0.5
        gap = (ahead - behind) * 0.5
        if norm(central - claimed) <= enough:
            return Mismatch(0.0, 0.0, 1.0, 0.0)
        if last:
            # On a smooth function, the gap between the sides is in proportion to t.
            error = norm(central - last[0]) + norm(gap - last[1] * (1 / _FACTOR)) + noise / t
            # Rounding puts the moved point about eps off the line. That changes the slope by eps
            # times the curvature, which is about gap / t.
            error += 4 * arrays.epsilon(0.0) * norm(gap) / t
            has_vanished = norm(last[0]) and not norm(central)
            if has_vanished or uncertainty < min(error / 3, norm(measured) / _FACTOR**2):
                break  # Rounding has taken over.
            if error < uncertainty:
                measured = central
                uncertainty = error
        last = central, gap
    uncertainty += bias
    size = norm(measured)
    claimed_size = norm(claimed)
    if size <= uncertainty:  # The quotients cannot tell the derivative from zero.
        is_unknown = uncertainty == math.inf
        return Mismatch(float(claimed_size > _FACTOR * uncertainty), float(is_unknown), 0.0, 1.0)
    # The inner product comes from the polarization identity.
    unit = measured * (1 / size)
    claimed_unit = claimed * (1 / (claimed_size or 1))
    cosine = (norm(unit + claimed_unit) ** 2 - norm(unit - claimed_unit) ** 2) / 4
    factor = cosine * size / (claimed_size or 1)
    error = norm(claimed - measured)
    remainder = norm(claimed * factor - measured)
    return Mismatch(error / size, uncertainty / size, factor, remainder / size)


def check_slopes(
    objective: Objective, slopes: list[tuple[Iterate, Vector, float]], enough: float = 0.0
) -> Mismatch:
    """Check slopes of the cost. Each is at an iterate, along a vector of about the cost's scale."""

    def quotient(t: float) -> np.ndarray:
        ends = (objective.evaluate(objective.geometry.move(at.point, v, -t)) for at, v, _ in slopes)
        changes = np.array([end.cost for end in ends]) - [at.cost for at, _, _ in slopes]
        # A cost that does not change at all may be rounded more coarsely than its type shows.
        if not (np.isfinite(changes).all() and changes.any()):
            raise ProbeFailed
        return changes / t

    noise = objective.eps * arrays.norm([at.cost for at, _, _ in slopes])
    return compare_quotients(
        np.array([slope for _, _, slope in slopes]), quotient, arrays.norm, noise, enough
    )


def check_product(
    objective: Objective,
    at: Iterate,
    vector: Vector,
    product: Vector,
    G: Vector | None,
    norm: Callable[[Vector], float],
    enough: float = 0.0,
) -> Mismatch:
    """Check the Hessian's product with a vector of about the cost's scale, in this norm.

    G is the Euclidean gradient at the iterate, or None, as in `difference`.
    """
    geometry = objective.geometry
    bias = 0.0
    if G is None and not geometry.has_nearest_point:
        turn = at.gradient_norm / geometry.manifold_scale(at.point)  # The error of the transport.
        bias = norm(vector * (turn / _FACTOR))
    # The rounding of the gradient, and what the rounding of the point does to it.
    of_point = norm(product) * objective.eps * at.rounding_scale
    noise = (at.gradient_noise / _FACTOR * norm(vector) + of_point) / geometry.norm(
        at.point, vector
    )
    return compare_quotients(
        product, lambda t: difference(objective, at, vector, t, G), norm, noise, enough, bias
    )
