"""Noise that the size and the type of the cost do not show, measured when it matters.

It comes from cancellation, or from single precision inside the user's function. Along a short
line, cost and gradient are close to polynomials, and what a fit leaves over is noise (the idea of
More and Wild, "Estimating computational noise", 2011). A wrong gradient leaves nothing over.
"""

from typing import Any, NamedTuple

import numpy as np

from pymanopt_tgp.evaluation.evaluator import Evaluator, Noise
from pymanopt_tgp.evaluation.iterate import Iterate

# Uneven, so that the steps of a rounded value cannot fall in with them. The iterate is left
# out, since a search that is stuck sits on a lucky value or on a kink.
_NODES = np.array([1.0, 1.7, 2.9, 3.6, 4.9, 6.1, 7.0])
# Orthonormal weights that cancel a parabola. The last also cancels a cubic.
_RESIDUALS = np.linalg.qr(np.vander(_NODES, 4, increasing=True), mode="complete")[0].T[3:]
# The spacings, as shares of the geometry's lengths. The first resolves single precision.
_FINEST, _COARSEST, _GROWTH = 2e-6, 2e-3, 30.0
# A level is this many standard deviations.
_COST_MARGIN, _GRADIENT_MARGIN = 10.0, 4.0
# The gradient must change this many times as much as it scatters, or the scatter may be a kink.
_CLEAR_TREND = 30.0


class _Sample(NamedTuple):
    noise: Noise
    has_trend: bool
    is_consistent: bool  # Whether the noise covers all that cost and gradient disagree on.


def estimate_noise(evaluator: Evaluator, iterate: Iterate) -> Noise:
    """Widen the line until its noise explains it. If none does, the gradient is wrong."""
    geometry, point = evaluator.geometry, iterate.point
    spacing = max(
        _FINEST * geometry.difference_scale(point), 8 * evaluator.eps * iterate.rounding_scale
    )
    finest: Noise | None = None
    while spacing <= _COARSEST * max(geometry.manifold_scale(point), iterate.rounding_scale):
        sample = _sample(evaluator, iterate, spacing)
        if sample is None:
            break
        if sample.has_trend:
            if sample.is_consistent:
                return sample.noise
            finest = finest or sample.noise
        spacing *= _GROWTH
    return finest or Noise()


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
        _COST_MARGIN * float(np.sqrt(np.mean((_RESIDUALS @ mismatch) ** 2))),
        gradient_scatter * geometry.difference_scale(point),
    )
    rate = geometry.norm(point, trend)
    return _Sample(
        Noise(cost_level, _GRADIENT_MARGIN * gradient_scatter, rate / spacing),
        gradient_scatter <= max(rate * np.ptp(_NODES) / _CLEAR_TREND, origin.gradient_noise),
        np.ptp(mismatch) <= max(cost_level, origin.cost_noise),
    )
