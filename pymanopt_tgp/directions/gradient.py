"""Steepest descent: the direction is the gradient, times the user's scaling if there is one."""

from collections.abc import Callable
from dataclasses import dataclass

from pymanopt_tgp.directions.base import Direction, DirectionState
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.scalings.given import Scale, bind_scaling
from pymanopt_tgp.steps.curve import SearchDirection, Step


@dataclass(frozen=True)
class ScaledGradient(Direction):
    """H = L grad f R."""

    scaling: Callable | None

    def start(self, objective: Objective) -> DirectionState:
        return _GradientState(bind_scaling(self.scaling, objective))


class _GradientState(DirectionState):
    def __init__(self, scale: Scale | None) -> None:
        self._scale = scale

    def __call__(self, current: Iterate, last: Step | None, target: float) -> SearchDirection:
        H = self._scale(current.point, current.gradient) if self._scale else current.gradient
        return SearchDirection(H, H, "gradient")
