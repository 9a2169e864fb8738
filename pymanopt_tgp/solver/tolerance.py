"""When a gradient counts as small.

A tolerance from the user is absolute. By default the norm must meet two bounds: it must be below
1e-6, and below 1e-6 of a reference norm, which is the largest norm of the run. Where rounding puts
one of the two bounds out of reach, the other is enough. The relative one is then 64 times as
strict, unless the caller has fixed the reference. A run that starts near a minimum sees only small
norms, so its reference is too low. So if the relative bound is not met, the reference may be raised
once, to the curvature along the gradient times the size of the point. Measuring that curvature
takes one more gradient, and is called the probe.

Absolute bounds apply to the norm in the manifold's own metric, which the user sees. The relative
bound applies to the norm in the run's units, which rescale each unknown to a like size. Those units
do not change while this object is in use.
"""

import math

from pymanopt_tgp.evaluation.differences import downhill_curvature
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.support.options import DEFAULT_TOLERANCE

# A gradient norm that is mere noise must be this many times below the relative bound. The examiner
# and the stall test also use this factor: when the steps are stuck, they take a norm for noise if
# it is below this multiple of the estimated noise.
STUCK_MARGIN = 64.0
# A run that starts from a converged result should converge at once. But its probe sees only one
# direction, and may fall short of the earlier run's reference. So at the iterate with the largest
# norm so far, the probe's value is multiplied by this.
_MARGIN_OF_START = 10.0


class GradientTolerance:
    """The tolerance of one solve. At each iterate, call `update` before `is_met`.

    Both take `is_stuck`: whether rounding keeps every step from improving the iterate.

    Args:
        objective: It is evaluated for the probe.
        given: The user's tolerance, if any.
        reference_norm: A fixed reference, in place of the largest norm.

    Attributes:
        reference_norm: The reference so far. With a user's tolerance it is 0, unless fixed.
    """

    def __init__(
        self, objective: Objective, given: float | None, reference_norm: float | None
    ) -> None:
        self._objective = objective
        self._given = given
        self._has_fixed_reference = reference_norm is not None
        self._may_probe = reference_norm is None
        self.reference_norm = reference_norm or 0.0
        self._ratio = 1.0  # The latest norm in the run's units, over that in the user's.

    @property
    def target(self) -> float:
        """About the gradient norm, in the run's units, at which the tolerance is met."""
        if self._given is not None:
            return self._given * self._ratio
        return DEFAULT_TOLERANCE * min(self.reference_norm, self._ratio)

    def update(self, current: Iterate, is_stuck: bool) -> None:
        """Note the ratio of the norms. Raise the reference to this norm, or to the probe's."""
        if current.users_gradient_norm:
            self._ratio = current.gradient_norm / current.users_gradient_norm
        if self._given is not None or self._has_fixed_reference:
            return
        is_largest = current.gradient_norm >= self.reference_norm
        if is_largest:
            self.reference_norm = current.gradient_norm
        # The relative bound decides in two cases: the absolute bound is met and rounding allows a
        # still smaller norm, or the absolute bound is not met and rounding allows no smaller norm.
        needs_relative_bound = _meets_absolute_bound(current) != _is_rounding(current, is_stuck)
        if self._may_probe and needs_relative_bound and not self.is_met(current, is_stuck):
            margin = _MARGIN_OF_START if is_largest else 1
            self.reference_norm = max(self.reference_norm, self._probe(current) * margin)
            self._may_probe = False

    def is_met(self, current: Iterate, is_stuck: bool) -> bool:
        """Whether the iterate's gradient is small."""
        norm = current.gradient_norm
        if self._given is not None:
            return current.users_gradient_norm < self._given or norm == 0
        if not _is_rounding(current, is_stuck):
            return _meets_absolute_bound(current) and norm < DEFAULT_TOLERANCE * self.reference_norm
        # A norm that is mere noise could meet the relative bound by chance, so it needs a margin.
        margin = 1 if self._has_fixed_reference else STUCK_MARGIN
        share = DEFAULT_TOLERANCE / margin
        return _meets_absolute_bound(current) or norm < share * self.reference_norm

    def _probe(self, current: Iterate) -> float:
        """Measure the curvature along the gradient, times the size of the manifold or the point."""
        radius = self._objective.geometry.manifold_scale(current.point)
        curvature = downhill_curvature(self._objective, current, radius / 100)
        if not 0 < curvature < math.inf:
            return 0.0
        # The size is the norm of the point. Near the origin, it is the length over which the cost
        # would double.
        size = max(current.rounding_scale, math.sqrt(abs(current.cost) / curvature))
        return curvature * min(radius, size)


def _meets_absolute_bound(current: Iterate) -> bool:
    return current.users_gradient_norm < DEFAULT_TOLERANCE


def _is_rounding(current: Iterate, is_stuck: bool) -> bool:
    """Whether rounding allows no smaller gradient."""
    return is_stuck or current.gradient_norm <= current.gradient_noise
