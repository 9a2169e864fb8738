"""How small a gradient must be: the user's absolute tolerance, or the unit-free default."""

import math

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.steps.curve import Step

DEFAULT_TOLERANCE = 1e-6
# The distance of the probe for the problem's scale, as a share of the geometry's unit.
_PROBE = 1e-2
# The scale is forgotten at this rate per unit: faster than a polynomial cost can shrink.
_FORGETTING = 4.0
_LEEWAY_AT_START = 10.0
# A run that is stuck may sit this far above the noise of its gradient.
STUCK_MARGIN = 64.0


class Tolerance:
    """The user's absolute tolerance.

    Attributes:
        target: About the gradient norm at which the run will end.
    """

    def __init__(self, objective: Objective, value: float) -> None:
        self._objective, self._value = objective, value
        self.target = value

    def observe(self, step: Step) -> None:
        return

    def is_met(self, current: Iterate, is_stuck: bool) -> bool:
        return current.gradient_norm < self._value or current.gradient_norm == 0


class DefaultTolerance(Tolerance):
    """Below 1e-6, and below 1e-6 of the problem's scale. Rounding can stand in for either.

    The scale is the size of the gradient about one unit of length away. It is remembered from the
    way here, and measured by one probe if that does not settle the matter.
    """

    def __init__(self, objective: Objective, start: Iterate) -> None:
        super().__init__(objective, DEFAULT_TOLERANCE)
        self._scale = start.gradient_norm
        self._way = 0.0  # In units.
        self._probed_at = -math.inf
        self.target = DEFAULT_TOLERANCE * min(self._scale, 1.0)

    def observe(self, step: Step) -> None:
        length = step.length / self._objective.geometry.manifold_scale(step.end.point)
        self._way += length
        self._scale = max(self._scale * math.exp(-_FORGETTING * length), step.end.gradient_norm)
        self.target = DEFAULT_TOLERANCE * min(self._scale, 1.0)

    def is_met(self, current: Iterate, is_stuck: bool) -> bool:
        norm = current.gradient_norm
        is_rounding = norm <= current.gradient_noise * (STUCK_MARGIN if is_stuck else 1)
        if norm < DEFAULT_TOLERANCE:
            return is_rounding or self._is_small(current, DEFAULT_TOLERANCE)
        # Rounding that has swallowed much of the problem is no answer.
        share = min(DEFAULT_TOLERANCE, self._objective.eps ** (2 / 3))
        return is_rounding and self._is_small(current, share)

    def _is_small(self, current: Iterate, share: float) -> bool:
        if current.gradient_norm >= share * self._scale and self._way > self._probed_at + 0.1:
            self._probed_at = self._way
            # An earlier run that ended here saw the scale from farther away.
            leeway = _LEEWAY_AT_START if self._way == 0 else 1.0
            self._scale = max(self._scale, leeway * self._probed_scale(current))
        return current.gradient_norm < share * self._scale

    def _probed_scale(self, current: Iterate) -> float:
        geometry = self._objective.geometry
        unit = geometry.manifold_scale(current.point)
        probed = self._objective.probe_downhill(current, _PROBE * unit)
        if probed is None:
            return 0.0
        end, change = probed
        curvature = geometry.norm(end.point, change) / (_PROBE * unit)
        if not curvature:
            return 0.0
        # If all the lengths in sight are far below the unit, the unknowns are in smaller units.
        lengths = current.rounding_scale, self._way * unit, math.sqrt(abs(current.cost) / curvature)
        return curvature * min(unit, max(lengths))
