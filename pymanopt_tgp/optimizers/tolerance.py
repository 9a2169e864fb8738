"""How small a gradient must be: the user's absolute tolerance, or the unit-free default."""

import math

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective

DEFAULT_TOLERANCE = 1e-6  # pymanopt's.
# A run that is stuck may sit this far above the estimated noise of its gradient.
STUCK_MARGIN = 64.0


class Tolerance:
    """The user's absolute tolerance.

    Attributes:
        target: About the gradient norm at which the run will end.
    """

    def __init__(self, value: float) -> None:
        self.target = value

    def is_met(self, current: Iterate, is_stuck: bool) -> bool:
        return current.gradient_norm < self.target or current.gradient_norm == 0


class DefaultTolerance(Tolerance):
    """The gradient norm must be below 1e-6, and below 1e-6 of the problem's scale.

    If the gradient is at the level of rounding, or the run is stuck, one of the two is enough. The
    relative one is then stricter by `STUCK_MARGIN`.

    The scale is the largest gradient norm of the run. A run that starts near the minimum sees only
    small ones, so one probe of the curvature estimates the norm farther away.
    """

    def __init__(self, objective: Objective) -> None:
        super().__init__(DEFAULT_TOLERANCE)
        self._objective = objective
        self._scale = 0.0
        self._has_probed = False

    def is_met(self, current: Iterate, is_stuck: bool) -> bool:
        norm = current.gradient_norm
        self._scale = max(self._scale, norm)
        self.target = DEFAULT_TOLERANCE * min(self._scale, 1.0)
        is_rounding = is_stuck or norm <= current.gradient_noise
        if is_rounding == (norm < DEFAULT_TOLERANCE):
            return is_rounding
        # Noise that is near the relative tolerance meets it only by luck.
        share = DEFAULT_TOLERANCE / (STUCK_MARGIN if is_rounding else 1)
        if norm >= share * self._scale and not self._has_probed:
            # The start may be the result of an earlier run, which saw a larger scale.
            leeway = 10.0 if norm == self._scale else 1.0
            self._scale = max(self._scale, leeway * self._probed_scale(current))
            self._has_probed = True
        return norm < share * self._scale

    def _probed_scale(self, current: Iterate) -> float:
        """The curvature along the gradient, times the size of the manifold or of the unknowns."""
        geometry = self._objective.geometry
        unit = geometry.manifold_scale(current.point)
        probed = self._objective.probe_downhill(current, unit / 100)
        curvature = geometry.norm(probed[0].point, probed[1]) * 100 / unit if probed else 0.0
        if not curvature:
            return 0.0
        size = max(current.rounding_scale, math.sqrt(abs(current.cost) / curvature))
        return curvature * min(unit, size)
