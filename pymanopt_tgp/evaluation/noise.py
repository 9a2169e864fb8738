"""An estimate of computational noise, after More and Wild ("Estimating computational noise", 2011).

Cancellation, or single precision inside the user's function, causes errors that the size and the
type of the cost do not show. Along a short line, cost and gradient are close to polynomials, so the
residual of a polynomial fit is noise. More and Wild use a table of differences of the cost. Here
the gradient is fitted too, and the cost is compared with the integral of its slope. A wrong
gradient is smooth and leaves no residual, which tells it from noise. If the unknowns have very
different units, the line is too long for the small ones, and the estimate is too high.
"""

from typing import Any, NamedTuple

import numpy as np

from pymanopt_tgp.evaluation.evaluator import Evaluator, Noise
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.support.arrays import gaussian_like

# The positions on the line. They are uneven, so that the jumps of a rounded value cannot align
# with them. The iterate is left out: a search tends to stop where noise is negative, or at a kink.
_NODES = np.array([1.0, 1.7, 2.9, 3.6, 4.9, 6.1, 7.0])
# Orthonormal weights that cancel a parabola through the nodes. The last also cancels a cubic.
_RESIDUALS = np.linalg.qr(np.vander(_NODES, 4, increasing=True), mode="complete")[0].T[3:]
# The first spacing of the nodes, relative to the unknowns. It just resolves single precision.
_FINEST = 2e-6
# Along a line, the gradient must change this many times as much as it scatters, or the scatter may
# be a kink. If it does not, the next line is this many times as long.
_RESOLUTION = 30.0
# A level of noise is this many standard deviations, since these come from only a few values.
_MARGIN = 6.0


class _Sample(NamedTuple):
    noise: Noise
    has_trend: bool  # Whether the gradient changes by far more than it scatters.
    is_consistent: bool  # Whether the noise covers all that cost and gradient disagree on.


def estimate_noise(evaluator: Evaluator, iterate: Iterate) -> Noise:
    """Sample ever longer lines, until the noise on one covers the mismatch of cost and gradient.

    If it does on none, the gradient is wrong, and the noise of the shortest is returned.
    """
    geometry, point = evaluator.geometry, iterate.point
    rounding = iterate.rounding_scale
    spacing = max(_FINEST * geometry.difference_scale(point), 8 * evaluator.eps * rounding)
    longest = 1e3 * _FINEST * max(geometry.manifold_scale(point), rounding)
    finest: Noise | None = None
    while spacing <= longest and (sample := _sample(evaluator, iterate, spacing)):
        if sample.has_trend:
            if sample.is_consistent:
                return sample.noise
            finest = finest or sample.noise
        spacing *= _RESOLUTION
    return finest or Noise()


def rounding_of_point(evaluator: Evaluator, iterate: Iterate) -> float:
    """How much the gradient changes if the entries of the linear factors move by about one ulp."""
    geometry, point, random = evaluator.geometry, iterate.point, np.random.default_rng(0)
    groups = geometry.factors, geometry.split(point), geometry.split(iterate.gradient)
    parts = [
        factor.gradient(part, np.abs(part) * gaussian_like(part, random))
        if factor.has_linear_factor
        else vector * 0.0
        for factor, part, vector in zip(*groups, strict=True)
    ]
    end = evaluator.probe(geometry.move(point, geometry.join(parts), evaluator.eps))
    if end is None:
        return 0.0
    return geometry.norm(
        point, geometry.transport(end.point, point, end.gradient) - iterate.gradient
    )


def _sample(evaluator: Evaluator, origin: Iterate, spacing: float) -> _Sample | None:
    geometry, point = evaluator.geometry, origin.point
    costs, slopes = [], []
    scatter: Any = 0.0 * origin.gradient
    trend: Any = 0.0 * origin.gradient
    centered = _NODES - _NODES.mean()
    for node, weight, lever in zip(_NODES, _RESIDUALS[-1], centered, strict=True):
        end = evaluator.probe(
            geometry.move(point, origin.gradient, float(node) * spacing / origin.gradient_norm)
        )
        if end is None:
            return None
        gradient = geometry.transport(end.point, point, end.gradient)
        costs.append(end.cost - origin.cost)
        slopes.append(
            -geometry.inner(point, gradient, origin.gradient * (1 / origin.gradient_norm))
        )
        change = gradient - origin.gradient
        scatter = scatter + float(weight) * change
        trend = trend + float(lever / (centered @ centered)) * change
    areas = np.diff(_NODES) * spacing * (np.array(slopes[1:]) + slopes[:-1]) / 2
    mismatch = np.array(costs) - np.concatenate([[0], np.cumsum(areas)])
    gradient_scatter = geometry.norm(point, scatter)
    # Rounding that disturbs the gradient disturbs the cost, even where these few values hide it.
    cost_level = max(
        _MARGIN * float(np.sqrt(np.mean((_RESIDUALS @ mismatch) ** 2))),
        gradient_scatter * geometry.difference_scale(point),
    )
    rate = geometry.norm(point, trend)
    return _Sample(
        Noise(cost_level, _MARGIN * gradient_scatter, rate / spacing),
        gradient_scatter <= max(rate * np.ptp(_NODES) / _RESOLUTION, origin.gradient_noise),
        np.ptp(mismatch) <= max(cost_level, origin.cost_noise),
    )
