"""Checks of a gradient and a Hessian against finite differences, along a few random directions.

For a random vector v, the mean of <e, v>^2 is the squared norm of e. So a few slopes estimate the
norm of a gradient's error, however many unknowns there are. Directions and errors are in the
coordinates of the scaled Hessian, so that an error shows in whichever unknown it lies.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from pymanopt_tgp.evaluation.backends.base import HessianProduct
from pymanopt_tgp.evaluation.hessian import ProbeFailed, probed_gradient
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.evaluation.scaled_hessian import ScaledHessian, random_tangent
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Vector

# The number of directions at each point. An estimated norm is then good to about a third.
_DIRECTIONS = 4


class Mismatch(NamedTuple):
    """How a derivative compares with differences. All errors are relative to the differences.

    Attributes:
        error: That of the derivative.
        uncertainty: That of the differences themselves.
        factor: The number by which the derivative must be multiplied to fit best.
        remainder: The error that is left then.
    """

    error: float
    uncertainty: float
    factor: float
    remainder: float

    @property
    def is_wrong(self) -> bool:
        return self.error > max(10 * self.uncertainty, 1e-5)

    @property
    def is_multiple(self) -> bool:
        """Whether the factor explains nearly all of the error."""
        return self.remainder < min(self.error, 1.0) / 100 + 3 * self.uncertainty


def _mismatch(claimed: np.ndarray, measured: np.ndarray, uncertainty: float) -> Mismatch:
    size, claimed_size = arrays.norm(measured), arrays.norm(claimed)
    if size <= uncertainty:  # The cost is flat, as far as differences can tell.
        return Mismatch(float(claimed_size > 10 * uncertainty), 0.0, 0.0, 1.0)
    factor = float((claimed / claimed_size) @ measured) / claimed_size if claimed_size else 0.0
    error, remainder = arrays.norm(claimed - measured), arrays.norm(factor * claimed - measured)
    return Mismatch(error / size, uncertainty / size, factor, remainder / size)


def _direction(
    objective: Objective, hessian: ScaledHessian, at: Iterate, random: np.random.Generator
) -> Vector:
    """A random tangent vector whose scaled length is the typical one of the unknowns."""
    scaled = random_tangent(objective, at, random)
    size = objective.geometry.norm(at.point, scaled)
    return hessian.times_weights(scaled) * (hessian.typical_length() / size if size else 0.0)


def check_gradient(
    objective: Objective, hessian: ScaledHessian, random: np.random.Generator
) -> tuple[Mismatch, Mismatch]:
    """The mismatch of the gradient, and that of its complex conjugate.

    At a stationary point every multiple of the gradient is right, so a nearby point is checked too.
    """
    geometry, iterate = objective.geometry, hessian.iterate
    away = _direction(objective, hessian, iterate, random)
    nearby = (objective.probe(geometry.move(iterate.point, away, t)) for t in (0.03, -0.03, 1e-4))
    rows = []
    for at in filter(None, (iterate, next(filter(None, nearby), None))):
        conjugate = at.gradient
        if any(map(np.iscomplexobj, arrays.leaves(at.point))):
            raw = arrays.map_leaves(np.conj, probed_gradient(objective, at.point))
            is_whole = not objective.is_riemannian
            conjugate = geometry.gradient(at.point, raw) if is_whole else raw
        for _ in range(_DIRECTIONS):
            direction = _direction(objective, hessian, at, random)
            claims = (geometry.inner(at.point, g, direction) for g in (at.gradient, conjugate))
            rows.append([*claims, *_slope(objective, at, direction)])
    table = np.array([row for row in rows if np.isfinite(row).all()]).reshape(-1, 4)
    if not len(table):
        raise ProbeFailed
    claimed, conjugated, measured, errors = table.T
    uncertainty = arrays.norm(errors)
    return _mismatch(claimed, measured, uncertainty), _mismatch(conjugated, measured, uncertainty)


def _slope(objective: Objective, at: Iterate, direction: Vector) -> tuple[float, float]:
    """A central difference of the cost and its error, at the length where the error is least."""
    found, last = (math.nan, math.inf), math.nan
    for tau in 0.1 ** np.arange(1, 10):
        ends = (objective.geometry.move(at.point, direction, float(t)) for t in (-tau, tau))
        ahead, behind = (objective.evaluate(end).cost for end in ends)
        slope = (ahead - behind) / (2 * tau)
        error = abs(slope - last) + objective.eps * abs(at.cost) / tau
        if error < found[1]:
            found = slope, error
        elif error > 3 * found[1] and found[1] < abs(found[0]) / 100:
            break  # Rounding has taken over.
        last = slope
    return found


def difference_products(
    objective: Objective, hessian: ScaledHessian, share: float = 1
) -> HessianProduct:
    """The Riemannian Hessian by differences, `share` times as long as those of the scaled one.

    Away from a stationary point, a difference of Riemannian gradients is only as exact as the
    transport. So the Euclidean gradients are differenced, if the manifold has a formula for that.
    """
    geometry, point = objective.geometry, hessian.iterate.point
    rule = None
    if geometry.is_plain and not objective.is_riemannian:
        G = arrays.copied(probed_gradient(objective, point))
        with contextlib.suppress(NotImplementedError):
            candidate = geometry.hessian(point, G)
            candidate(hessian.iterate.gradient, G)  # A missing formula may show only now.
            rule = candidate

    def product(vector: Vector) -> Vector:
        tau = (
            share
            * hessian.length
            / geometry.norm(point, hessian.times_weights(vector, inverse=True))
        )
        if rule is not None:
            with contextlib.suppress(ProbeFailed):
                moved = probed_gradient(objective, geometry.move(point, vector, -tau))
                return rule(vector, (moved - G) * (1 / tau))
        return hessian.difference(vector, tau)

    return product


def check_hessian(
    objective: Objective,
    hessian: ScaledHessian,
    claimed: HessianProduct,
    random: np.random.Generator,
) -> Mismatch:
    """The mismatch of a Hessian with differences of the gradient."""
    geometry, iterate = objective.geometry, hessian.iterate
    point, scale = iterate.point, hessian.times_weights
    directions = [_direction(objective, hessian, iterate, random) for _ in range(_DIRECTIONS)]
    # The user's Hessian may rest on the latest call of the cost, so its products come first.
    probed_gradient(objective, point)
    claims = [scale(claimed(direction)) for direction in directions]
    short, long = (difference_products(objective, hessian, share) for share in (1, 4))
    measured = [scale(short(direction)) for direction in directions]

    def norm(vectors: list[Vector]) -> float:
        return math.hypot(*(geometry.norm(point, vector) for vector in vectors))

    def distance(others: list[Vector], factor: float = 1.0) -> float:
        return norm([other * factor - own for other, own in zip(others, measured, strict=True)])

    uncertainty = distance([scale(long(direction)) for direction in directions])
    if not geometry.has_nearest_point and (objective.is_riemannian or not geometry.is_plain):
        # A vector transport differs from the parallel one, by about |grad f| over the radius.
        turn = iterate.gradient_norm / geometry.manifold_scale(point) / 10
        uncertainty += turn * norm([scale(direction) for direction in directions])
    size, claimed_size = norm(measured), norm(claims)
    if not math.isfinite(claimed_size):
        return Mismatch(math.inf, 0.0, 0.0, math.inf)
    if size <= uncertainty:  # The differences cannot tell the Hessian from zero.
        return Mismatch(float(claimed_size > 10 * uncertainty), 0.0, 0.0, 1.0)
    overlap = sum(geometry.inner(point, a, b) for a, b in zip(claims, measured, strict=True))
    factor = overlap / claimed_size / claimed_size if claimed_size else 0.0
    return Mismatch(
        distance(claims) / size, uncertainty / size, factor, distance(claims, factor) / size
    )
