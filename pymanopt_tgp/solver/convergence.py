"""The test of convergence. A run has converged if these three hold:

1. The gradient is small. A tolerance from the user is absolute. By default the norm must be below
   1e-6, and below 1e-6 of the problem's scale. Where rounding puts one of the two bounds out of
   reach, the other is enough.
2. That gradient is true of the cost: it is neither that of one mini-batch, nor contradicted by
   differences of the cost.
3. With the default tolerance, a Newton step gains nothing that matters (see `newton_test`).
"""

import math

import numpy as np

from pymanopt_tgp.derivatives.checks import check_slopes
from pymanopt_tgp.derivatives.differences import downhill_curvature, random_tangent
from pymanopt_tgp.evaluation.objective import Iterate, Objective
from pymanopt_tgp.solver.newton_test import NewtonTest
from pymanopt_tgp.steps.curve import Step
from pymanopt_tgp.support.options import DEFAULT_TOLERANCE, Options
from pymanopt_tgp.support.status import Status

# A run that is stuck may sit this far above the estimated noise of its gradient.
STUCK_MARGIN = 64.0
# If the trapezoid rule predicts the last change of the cost this well, the second test is skipped.
_AGREEMENT = 1e-2
# Where no step has led to the point, the gradient may be off by this share of the problem's scale.
_APPROXIMATION = 1e-4
# A start may be the result of a run whose largest gradient norm lay this factor above the scale
# that a probe finds, since the probe sees the curvature in one direction only.
_MARGIN_OF_START = 10.0


class Convergence:
    """The test for one run. If `scale` is 0, the problem's scale is the largest gradient norm seen.

    An infinite scale marks a solve that another will follow, for which the first part is enough.

    Attributes:
        test: The third part.
        target: About the gradient norm at which the first part holds.
        ceiling: No test is made above this gradient norm.
        is_denied: Set when the third part fails, which also lowers the ceiling tenfold.
    """

    def __init__(
        self, objective: Objective, options: Options, test: NewtonTest, scale: float
    ) -> None:
        self._objective, self._options, self.test = objective, options, test
        given = options.min_gradient_norm
        self.target = DEFAULT_TOLERANCE * min(scale, 1.0) if given is None else given
        self.ceiling, self.is_denied = math.inf, False
        self._scale, self._has_probed, self._finds_scale = scale, scale > 0, not scale

    def status(self, current: Iterate, last: Step | None, is_stuck: bool = False) -> Status | None:
        """CONVERGED, WRONG_GRADIENT or None. `last` is the step that led to `current`, if any."""
        is_due = is_stuck or current.gradient_norm <= self.ceiling
        if not (is_due and self.check_norm(current, is_stuck)):
            return None
        if self._scale == math.inf:
            return Status.CONVERGED
        batches = self._objective.batches
        if batches.are_detected or self._is_suspect(current, last):
            if not self._options.has_line_search and batches.varies_between_calls_or_steps():
                return None  # A fixed step goes on with the next batch.
            if batches.varies_between_calls() or self._is_wrong(current, last):
                return Status.WRONG_GRADIENT
        if self._options.min_gradient_norm is None and self.test.step_from(current, is_small=True):
            self.ceiling, self.is_denied = current.gradient_norm / 10, True
            return None
        return Status.CONVERGED

    def check_norm(self, current: Iterate, is_stuck: bool = False) -> bool:
        """Whether the first part holds. Updates the scale and the target, perhaps by a probe."""
        norm = current.gradient_norm
        if self._options.min_gradient_norm is not None:
            return norm < self.target or norm == 0
        if is_largest := norm >= self._scale and self._finds_scale:
            self._scale, self.target = norm, DEFAULT_TOLERANCE * min(norm, 1.0)
        is_rounding = is_stuck or norm <= current.gradient_noise
        if norm >= DEFAULT_TOLERANCE and not is_rounding:
            return False  # The absolute bound is within reach, and not met.
        if norm < DEFAULT_TOLERANCE and is_rounding:
            return True  # It is met, and rounding allows no more.
        # A norm that is mere noise could meet the relative bound by chance, so it needs a margin.
        share = DEFAULT_TOLERANCE / (STUCK_MARGIN if is_rounding and self._finds_scale else 1)
        if norm >= share * self._scale and not self._has_probed:
            # A run that starts near the minimum sees only small norms.
            probed = self._probed_scale(current) * (_MARGIN_OF_START if is_largest else 1)
            self._scale, self._has_probed = max(self._scale, probed), True
            self.target = DEFAULT_TOLERANCE * min(self._scale, 1.0)
        return norm < share * self._scale

    def _probed_scale(self, current: Iterate) -> float:
        """The curvature along the gradient, times the size of the manifold or of the unknowns."""
        unit = self._objective.geometry.manifold_scale(current.point)
        curvature = downhill_curvature(self._objective, current, unit / 100)
        if not 0 < curvature < math.inf:
            return 0.0
        size = max(current.rounding_scale, math.sqrt(abs(current.cost) / curvature))
        return curvature * min(unit, size)

    def _is_suspect(self, current: Iterate, last: Step | None) -> bool:
        """False if the run has shown that cost and gradient agree, which takes no evaluation."""
        if last is None:
            # The noise is in proportion to the Euclidean gradient. If that is large but has no
            # tangent part, the point is stationary: a random batch would not do that.
            return not current.gradient_norm < current.gradient_noise
        if current.cost > self.test.start_cost + current.cost_noise:
            return True  # Fixed steps may have followed a gradient of the wrong sign.
        predicted = math.fsum(last.curve.slopes(last.tau, current)) / 2
        return abs(last.change - predicted) > _AGREEMENT * abs(predicted) + current.cost_noise

    def _is_wrong(self, current: Iterate, last: Step | None) -> bool:
        """Whether differences of the cost contradict the gradient here, or before the last step."""
        objective, checks = self._objective, []
        # Each check allows some error, since a gradient may be an approximation.
        error = _APPROXIMATION * self._scale
        if last:
            origin = last.curve.origin
            checks.append((origin, origin.gradient, origin.gradient_norm))
            error = _AGREEMENT * origin.gradient_norm
        anywhere = random_tangent(objective, current, np.random.default_rng(0))
        checks.append((current, anywhere, max(error, current.gradient_norm, self.target)))
        for at, vector, allowed in checks:
            scale = objective.geometry.difference_scale(at.point)
            direction = vector * (scale / (objective.geometry.norm(at.point, vector) or 1))
            slope = objective.geometry.inner(at.point, at.gradient, direction)
            if check_slopes(objective, [(at, direction, slope)], scale * allowed).is_wrong:
                return True
        return False
