"""The interface of a direction, which gives H in the step X+ = P(X - tau H), and the simplest."""

import abc
from collections.abc import Callable

from pymanopt_tgp.evaluation.hessians import Hessians
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.step.curve import SearchDirection, Step
from pymanopt_tgp.step.given_scaling import Preconditioner, bind_scaling
from pymanopt_tgp.support.arrays import Vector
from pymanopt_tgp.support.options import Options


class Direction(abc.ABC):
    """The state of a direction during one run.

    Attributes:
        uses_curvature: Whether H depends on earlier steps, which may be outdated.
        inverse_hessian: The inverse of an estimated Hessian, while H is preconditioned by one.
    """

    uses_curvature = True
    inverse_hessian: Preconditioner | None = None

    @abc.abstractmethod
    def __call__(self, current: Iterate, last: Step | None, target: float) -> SearchDirection:
        """H at `current`.

        Args:
            current: The iterate.
            last: The step that led there, or None if none of this direction's did.
            target: The approximate gradient norm at which the run will end.
        """

    def forget(self) -> None:
        """Drop what earlier steps have shown of the curvature."""
        return

    def in_units_of_direction(self, vector: Vector) -> Vector:
        """The vector times the typical ratio of H to the gradient, such as an inverse curvature."""
        return vector


# Makes the direction of one run. The objective is an attribute of the first argument.
NewDirection = Callable[[Hessians, Options], Direction]


class ScaledGradient(Direction):
    """Steepest descent: H = L grad f R, with the user's scaling if there is one."""

    uses_curvature = False

    def __init__(self, hessians: Hessians, options: Options) -> None:
        self._scaling = bind_scaling(options.scaling, hessians.objective)

    def __call__(self, current: Iterate, last: Step | None, target: float) -> SearchDirection:
        point = current.point
        H = current.gradient
        if self._scaling:
            H = current.without_held(self._scaling(point, H))
        return SearchDirection(H, H, "gradient")
