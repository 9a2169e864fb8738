"""The paper's tangent component: the gradient, through the user's scaling."""

from collections.abc import Callable
from dataclasses import dataclass

from pymanopt_tgp.directions.base import Direction, Guide
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.scalings.given import Scale, bind_scaling
from pymanopt_tgp.steps.curve import Heading, Step


@dataclass(frozen=True)
class ScaledGradient(Direction):
    """H = L grad f R."""

    scaling: Callable | None

    def start(self, objective: Objective) -> Guide:
        return _GradientGuide(bind_scaling(self.scaling, objective))


class _GradientGuide(Guide):
    def __init__(self, scale: Scale | None) -> None:
        self._scale = scale

    def __call__(self, current: Iterate, last: Step | None) -> Heading:
        H = self._scale(current.point, current.gradient) if self._scale else current.gradient
        return Heading(H, H, "gradient")
