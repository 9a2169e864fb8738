"""The curve tau -> P(X - tau H) that one iteration searches, and the step taken along it.

H is the search direction, and P maps back to the manifold: its nearest point, or a retraction.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point, Vector
from pymanopt_tgp.support.status import Halt, Status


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
    """The points P(X - tau H) for tau > 0, with their costs.

    Attributes:
        origin: The iterate X.
        tangent: H without its normal component.
        has_normal: Whether H has a normal component.
        slope: <grad f, H>, the rate at which the cost falls at tau = 0.
        speed: The norm of `tangent`.
    """

    __slots__ = (
        "_objective",
        "has_normal",
        "method",
        "origin",
        "point_at",
        "slope",
        "speed",
        "tangent",
    )

    def __init__(
        self,
        objective: Objective,
        origin: Iterate,
        direction: SearchDirection,
        point_at: Callable[[float], Point | None],
    ) -> None:
        self._objective, self.point_at = objective, point_at
        tangent = direction.tangent
        self.origin, self.tangent, self.method = origin, tangent, direction.method
        self.has_normal = direction.whole is not tangent
        if tangent is origin.gradient:
            self.speed = origin.gradient_norm
            self.slope = self.speed * self.speed
        else:
            self.speed = objective.geometry.norm(origin.point, tangent)
            self.slope = objective.geometry.inner(origin.point, origin.gradient, tangent)
            norm = origin.gradient_norm
            if not (self.slope > 0 or norm * (self.speed or norm) < sys.float_info.min):
                # The slope is not positive, and is not merely lost to underflow.
                finite = math.isfinite(self.slope)
                raise Halt(Status.NOT_DESCENT if finite else Status.NON_FINITE)

    def at(self, tau: float) -> Iterate:
        """The trial at `tau`. Its cost is infinite if it, or the point, is not finite."""
        point = self.point_at(tau)
        if point is not None and self.is_at_rounding_level(tau):
            self._objective.require_new(point, self.origin.point)
        return self._objective.evaluate(point)

    def is_at_rounding_level(self, tau: float, ulps: float = 64) -> bool:
        return tau * self.speed < ulps * self._objective.eps * self.origin.rounding_scale

    def stays_near(self, tau: float, end: Iterate) -> bool:
        """False if the normal component carried the trial far from the tangent step."""
        if not self.has_normal:
            return True
        return arrays.norm(self.displacement(tau, end)) <= 100 * tau * self.speed

    def displacement(self, tau: float, end: Iterate) -> Vector:
        """The step s, as a vector at its end."""
        return self._objective.geometry.displacement(
            self.origin.point, end.point, self.tangent, tau
        )

    def gradient_change(self, end: Iterate) -> Vector:
        """The change y of the gradient, as a vector at the end of the step."""
        return end.gradient - self.carry(self.origin.gradient, end)

    def slopes(self, tau: float, end: Iterate) -> tuple[float, float]:
        """The derivative of the cost along the step s, at its origin and at its end.

        Both are negative downhill, unlike `slope`.
        Their mean is the change of the cost by the trapezoid rule, which rounding does not swamp.
        """
        self._objective.differentiate(end)
        inner, s = self._objective.geometry.inner, self.displacement(tau, end)
        before = self.carry(self.origin.gradient, end)
        return inner(end.point, s, before), inner(end.point, s, end.gradient)

    def rough_slopes(self, tau: float, end: Iterate) -> tuple[float, float]:
        """As `slopes`, with -tau H for s. That is right to second order, and takes one pass."""
        carried = self.carry(self.tangent, end)
        after = self._objective.geometry.inner(end.point, carried, end.gradient)
        return -tau * self.slope, -tau * after

    def carry(self, vector: Vector, end: Iterate) -> Vector:
        """A vector at the origin, as one at `end`."""
        return self._objective.geometry.transport(self.origin.point, end.point, vector)


@dataclass(slots=True)
class Step:
    """An accepted trial.

    Attributes:
        curve: The curve that was searched.
        end: The new iterate.
        tau: The accepted step.
        trial: The step that was tried first.
        reference: The value that the next step must improve on: the cost, or Zhang and Hager's c.
    """

    curve: Curve
    end: Iterate
    tau: float
    trial: float
    reference: float

    @property
    def length(self) -> float:
        return self.tau * self.curve.speed

    @property
    def change(self) -> float:
        return self.end.cost - self.curve.origin.cost
