"""An estimate of computational noise, after More and Wild ("Estimating computational noise", 2011).

Cancellation, or single precision inside the user's function, causes errors that the size and the
type of the cost do not show. Along a short line, cost and gradient are close to polynomials, so the
residual of a polynomial fit is noise. More and Wild use a table of differences of the cost. Here
the gradient is fitted too, and the cost is compared with the integral of its slope. A wrong
gradient is smooth and leaves no residual, which tells it from noise.
"""

from typing import NamedTuple

import numpy as np

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Noise, Objective

# The positions on the line. They are uneven, so that the jumps of a rounded value cannot align
# with them. The iterate is left out: a search tends to stop where noise is negative, or at a kink.
_NODES = np.array([1.0, 1.7, 2.9, 3.6, 4.9, 6.1, 7.0])
_CUBICS = np.vander(_NODES, 4, increasing=True)
# Orthonormal weights that cancel a parabola through the nodes. All but the first cancel a cubic.
_RESIDUALS = np.linalg.qr(_CUBICS, mode="complete")[0].T[3:]
# Weights that integrate the best cubic up to each node. The trapezoid rule is too coarse: on a
# steep penalty, its error would look like a mismatch of cost and gradient. The estimate would then
# go on to longer lines, which cross the penalty's kinks.
_INTEGRALS = (_CUBICS * _NODES[:, None] / np.arange(1, 5)) @ np.linalg.pinv(_CUBICS)
# The first spacing of the nodes, relative to the unknowns. It is just long enough for the nodes to
# differ if the user's function rounds them to single precision.
_FINEST = 2e-6
# Along a line, the gradient must change this many times as much as it scatters, or the scatter may
# be a kink. If it does not, the next line is this many times as long.
_RESOLUTION = 30.0
# Kinks, as in max(0, x)^2, scatter the gradient too. But on a line this many times as long, the
# scatter from a kink is far larger or vanishes, while that from noise stays the same.
_LONGER = 10.0
# Below about this dimension, the norm of a random vector is often far below its mean.
_FEW_ENTRIES = 10
# The reported noise is this many standard deviations. The margin is wide because a deviation is
# estimated from only a few values.
_MARGIN = 6.0


class _Sample(NamedTuple):
    """The standard deviations of cost and gradient along a line, or 0 if rounding explains them."""

    cost: float
    gradient: float
    change: float  # The change of the gradient from one node to the next.
    mismatch: float  # How far the cost departs from the integral of its slope, beyond rounding.


def estimate_noise(objective: Objective, iterate: Iterate) -> Noise:
    """Sample ever longer lines, until the noise on one covers the mismatch of cost and gradient.

    If no line's noise covers it, the gradient may be wrong. Then the estimate from the shortest
    usable line is returned, or no noise if no line was usable.
    """
    geometry = objective.geometry
    point = iterate.point
    rounding = iterate.rounding_scale
    scale = objective.lengths.difference_scale(point)
    spacing = max(_FINEST * scale, 8 * objective.eps * rounding)
    longest = 1e3 * _FINEST * max(geometry.manifold_scale(point), rounding)
    finest: Noise | None = None
    while spacing <= longest and (sample := _sample(objective, iterate, spacing)):
        if sample.gradient * _RESOLUTION <= sample.change * np.ptp(_NODES):
            scatter = _confirmed_scatter(objective, iterate, sample, spacing)
            # A gradient with noise e implies noise of about e * scale in the cost, even if these
            # few values of the cost do not show it.
            level = max(_MARGIN * sample.cost, scatter * scale)
            noise = Noise(level, _MARGIN * scatter, sample.change / spacing)
            if sample.mismatch <= level:
                return noise
            finest = finest or noise
        spacing *= _RESOLUTION
    return finest or Noise()


def _confirmed_scatter(
    objective: Objective, iterate: Iterate, sample: _Sample, spacing: float
) -> float:
    """The scatter of the sample's gradients if it is noise, and 0 if it comes from a kink."""
    # Noise would show in the norm of the iterate's own gradient, so a scatter far above that norm
    # is not noise. With few entries the norm can be small by chance, so the limit is higher.
    dimension = objective.geometry.manifold.dim
    largest = (2 + (_FEW_ENTRIES / dimension) ** 2) * iterate.gradient_norm
    if not 0 < sample.gradient < largest:
        return 0.0
    longer = _sample(objective, iterate, _LONGER * spacing)
    if longer is None:
        return sample.gradient
    if longer.gradient >= sample.gradient * _LONGER / 2:
        return 0.0
    return min(sample.gradient, longer.gradient)


def _sample(objective: Objective, origin: Iterate, spacing: float) -> _Sample | None:
    geometry = objective.geometry
    point = origin.point
    uphill = origin.gradient * (1 / origin.gradient_norm)
    # At a bound the line would bend and the projected gradient would jump, which is no noise. So
    # entries that would reach one stay where they are, and those on one are left out of `change`.
    if objective.bounds:
        uphill = objective.bounds.inward(point, uphill, -float(_NODES[-1]) * spacing)
    costs, slopes = [], []
    scatter = 0.0 * uphill
    trend = 0.0 * uphill
    centered = _NODES - _NODES.mean()
    for node, weight, lever in zip(_NODES, _RESIDUALS[-1], centered, strict=True):
        if (probed := objective.probe(geometry.move(point, uphill, float(node) * spacing))) is None:
            return None
        end = probed
        gradient = geometry.transport(end.point, point, end.gradient)
        costs.append(end.cost - origin.cost)
        slopes.append(-geometry.inner(point, gradient, uphill))
        change = gradient - origin.gradient
        if objective.bounds:
            change = objective.bounds.inward(point, change, 0.0)
        scatter = scatter + float(weight) * change
        trend = trend + float(lever / (centered @ centered)) * change
    mismatch = np.array(costs) - spacing * (_INTEGRALS @ slopes)
    of_cost = float(np.sqrt(np.mean((_RESIDUALS @ mismatch) ** 2)))
    of_gradient = geometry.norm(point, scatter)
    # Cost and gradient may be far larger at the end of the line than at the iterate. Their own
    # rounding there says nothing of the iterate.
    return _Sample(
        of_cost if _MARGIN * of_cost > end.cost_noise else 0.0,
        of_gradient if of_gradient > end.gradient_noise else 0.0,
        geometry.norm(point, trend),
        np.ptp(mismatch) - end.cost_noise,
    )
