"""A step along negative curvature, which leaves a saddle or a maximum.

Lanczos on the scaled Hessian, from a random vector, looks for a direction v whose curvature c is
negative. Scaling changes the eigenvalues but not their signs. A step t v counts only if the cost
falls by more than the gradient g can explain:

    f(x) - f(x + t v) > |g| t + |c| t^2 / 20.

Near a minimum with a symmetry, the curvature along the symmetry is about as large as |g| and may be
negative. No step along it passes this test.
"""

import math

import numpy as np

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.lanczos import Lanczos
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.evaluation.scaled_hessian import ScaledHessian, random_tangent
from pymanopt_tgp.steps.newton_step import extrapolate, longest_tau
from pymanopt_tgp.support.arrays import Vector

# k products resolve curvature down to about (4 / k)^2 of the largest, so this many reach 1e-4.
MOST_PRODUCTS = 400


def step_off_saddle(
    objective: Objective,
    current: Iterate,
    random: np.random.Generator,
    may_be_noisy: bool,
    most: int = MOST_PRODUCTS,
) -> tuple[Iterate, Vector] | None:
    """A lower point along negative curvature and the negative of the step to it, if one is found.

    Raises ProbeFailed if there is no gradient beside the iterate.
    """
    geometry, point = objective.geometry, current.point
    start = random_tangent(objective, current, random)
    if not geometry.norm(point, start):
        return None
    hessian = ScaledHessian(objective, current, random, may_be_noisy=may_be_noisy)
    lanczos = Lanczos(geometry, point, hessian, start, most)
    tried = 0.0
    for values, vectors, is_last in lanczos.checkpoints():
        error = 4 * math.sqrt(hessian.precision) * np.abs(values).max()  # That of a difference.
        lowest = float(values[0])
        is_settled = lanczos.coupling * abs(vectors[-1, 0]) < -lowest / 2
        if lowest < min(-error, 2 * tried) and (is_settled or is_last):
            direction, tried = lanczos.combine(vectors[:, 0]), lowest
            if found := _search(objective, hessian, direction, lowest):
                return found
        # Conjugate gradients on A + shift I cannot reduce the start's components along eigenvalues
        # below -shift. Such a random component is rarely below 1e-3 / sqrt(dimension), so a smaller
        # residual means that there are none.
        shift = 2 * max(error, -tried)
        if lowest > -shift:
            residual = lanczos.coupling * abs(vectors[-1] @ (vectors[0] / (values + shift)))
            if residual < 1e-3 / math.sqrt(geometry.manifold.dim):
                break
    return None


def _search(
    objective: Objective, hessian: ScaledHessian, scaled: Vector, curvature: float
) -> tuple[Iterate, Vector] | None:
    """Backtrack along a scaled unit vector."""
    geometry, origin = objective.geometry, hessian.iterate
    point, direction = origin.point, hessian.times_weights(scaled)
    if geometry.inner(point, origin.gradient, direction) < 0:
        direction = direction * -1.0
    slope = geometry.norm(point, hessian.times_weights(origin.gradient))
    longest = longest_tau(geometry, point, direction) / 2
    # Near a saddle at the origin, the size of the unknowns says nothing of the length to try.
    tau = min(max(hessian.typical_length(), hessian.manifold_scale()), longest)
    shortest = math.sqrt(objective.eps) * min(hessian.typical_length(), longest)
    while tau > shortest and -curvature * tau * tau / 2 > slope * tau + origin.cost_noise:
        end = objective.evaluate(geometry.move(point, direction, tau))
        if origin.cost - end.cost > slope * tau - curvature * tau * tau / 20 + origin.cost_noise:
            end, tau = extrapolate(objective, origin, direction, tau, end)
            if objective.try_differentiate(end):
                return end, direction * tau
        tau /= 4
    return None
