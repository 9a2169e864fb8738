"""The curve tau -> P(X - tau H) that one iteration searches, and the step taken along it.

H is the search direction, and P maps back to the manifold. `Curve.at` applies P, by the `move` of
the manifold's geometry. That is its `nearest` point, such as the polar factor on Stiefel, or a
retraction on a manifold that has none.
"""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Vector
from pymanopt_tgp.support.status import NoStep, Status

_Found = TypeVar("_Found")


class SearchDirection(NamedTuple):
    """The direction H of one iteration.

    Attributes:
        tangent: H without its normal component.
        whole: H. It is the same object as `tangent` if there is no normal component.
        method: Where the tangent component came from, for the log.
    """

    tangent: Vector
    whole: Vector
    method: str


class Curve:
    """The points P(X - tau H) for tau > 0, with their costs. Raises NoStep unless H is downhill.

    Attributes:
        origin: The iterate X.
        tangent: H without its normal component.
        has_normal: Whether H has a normal component.
        slope: <grad f, H>, the rate at which the cost falls at tau = 0.
        speed: The norm of `tangent`.
        rounding: The tau of a step that changes only the last bit of the point.
        near_rounding: Below this tau, rounding may lead a step to a point that was seen before.
    """

    def __init__(self, objective: Objective, origin: Iterate, direction: SearchDirection) -> None:
        self._objective = objective
        self._geometry = objective.geometry
        self.origin = origin
        self.tangent, self.whole, self.method = direction
        self.has_normal = self.whole is not self.tangent
        self._may_be_clipped = objective.bounds is not None and not self.has_normal
        norm = origin.gradient_norm
        if self.tangent is origin.gradient:
            self.speed = norm
            self.slope = norm * norm
        else:
            self.speed = self._geometry.norm(origin.point, self.tangent)
            self.slope = self._geometry.inner(origin.point, origin.gradient, self.tangent)
            if not (self.slope > 0 or norm * (self.speed or norm) < sys.float_info.min):
                # The slope is not positive, and is not merely lost to underflow.
                raise NoStep(Status.NOT_DESCENT if math.isfinite(self.slope) else Status.NON_FINITE)
        self.rounding = objective.eps * origin.rounding_scale / (self.speed or math.ulp(0))
        self.near_rounding = 64 * self.rounding

    @property
    def users_speed(self) -> float:
        """`speed` in the manifold's own metric, even if the run has rescaled the unknowns."""
        if not self._objective.has_units:
            return self.speed
        return self._geometry.users_length(self.origin.point, self.tangent)

    def at(self, tau: float, only_new: bool = True) -> Iterate | None:
        """The trial at `tau`. None if rounding leads to a point that the run has seen before."""
        point = self._geometry.move(self.origin.point, self.whole, tau)  # P(X - tau H)
        may_repeat = tau < self.near_rounding and only_new and point is not None
        if may_repeat and not self._objective.visit(point, self.origin.point):
            return None
        return self._objective.evaluate(point)

    def predicted_fall(self, tau: float, end: Iterate) -> float:
        """tau <grad f, H>. If the bounds of a box may shorten the step, it is <grad f, X - X+>."""
        if not self._may_be_clipped or end.point is None:
            return tau * self.slope
        s = self.displacement(tau, end)
        gradient = self.carry(self.origin.gradient, end)
        return max(-self._geometry.inner(end.point, s, gradient), 0.0)

    def stays_near(self, tau: float, end: Iterate) -> bool:
        """False if the normal component carried the trial far from the tangent step."""
        if not self.has_normal:
            return True
        return arrays.norm(self.displacement(tau, end)) <= 100 * tau * self.speed

    def displacement(self, tau: float, end: Iterate) -> Vector:
        """The step s, as a vector at its end."""
        return self._geometry.displacement(self.origin.point, end.point, self.tangent, tau)

    def carry(self, vector: Vector, end: Iterate) -> Vector:
        """A vector at the origin, as one at `end`."""
        geometry = self._geometry
        return (
            vector
            if geometry.is_plain
            else geometry.transport(self.origin.point, end.point, vector)
        )

    def slopes(self, tau: float, end: Iterate) -> tuple[float, float]:
        """The derivative of the cost along the step s, at its origin and at its end.

        Both are negative downhill, unlike `slope`.
        Their mean is the change of the cost by the trapezoid rule, which rounding does not swamp.
        """
        inner = self._geometry.inner
        s = self.displacement(tau, end)
        before = self.carry(self.origin.gradient, end)
        return inner(end.point, s, before), inner(end.point, s, end.gradient)

    def rough_slopes(self, tau: float, end: Iterate) -> tuple[float, float]:
        """As `slopes`, with -tau H for s. That is right to second order, and is faster."""
        if self._objective.bounds:
            return self.slopes(tau, end)
        after = self._geometry.inner(end.point, self.carry(self.tangent, end), end.gradient)
        return -tau * self.slope, -tau * after


class Step:
    """An accepted trial.

    Attributes:
        curve: The curve that was searched.
        end: The new iterate.
        tau: The accepted step.
        trial: The step that was tried first.
        length: tau times the norm of H without its normal component.
        change: f(X+) - f(X).
        slack: How far the next step may raise the cost, in a nonmonotone search.
    """

    slack = 0.0

    def __init__(self, curve: Curve, end: Iterate, tau: float, trial: float) -> None:
        self.curve = curve
        self.end = end
        self.tau = tau
        self.trial = trial
        self.length = tau * curve.speed
        self.change = end.cost - curve.origin.cost

    @property
    def users_length(self) -> float:
        """`length` in the manifold's own metric, even if the run has rescaled the unknowns."""
        return self.tau * self.curve.users_speed

    def secant(self) -> tuple[Vector, Vector]:
        """The step s, and the change y of the gradient over it."""
        curve = self.curve
        end = self.end
        s = curve.displacement(self.tau, end)
        y = end.gradient - curve.carry(curve.origin.gradient, end)
        return s, y


def shrink_until(
    attempt: Callable[[float], _Found | None], length: float, shortest: float, factor: float = 0.25
) -> _Found | None:
    """The first result of `attempt` that is not None, as the length shrinks to `shortest`."""
    while length > shortest:
        if (found := attempt(length)) is not None:
            return found
        length *= factor
    return None
