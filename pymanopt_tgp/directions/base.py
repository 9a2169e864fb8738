"""The interface of a direction, which gives H in the step X+ = P(X - tau H)."""

import abc
from typing import Any

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.scalings.given import Scale
from pymanopt_tgp.steps.curve import SearchDirection, Step
from pymanopt_tgp.support.arrays import Vector


class DirectionState(abc.ABC):
    """The state of a direction during one run.

    Attributes:
        uses_curvature: Whether H depends on earlier steps, which may be outdated.
        inverse_hessian: The inverse of an estimated Hessian, while H is preconditioned by one.
    """

    uses_curvature = False
    inverse_hessian: Scale | None = None

    @abc.abstractmethod
    def __call__(self, current: Iterate, last: Step | None, target: float) -> SearchDirection:
        """H at `current`.

        Args:
            current: The iterate.
            last: The step that led there. None starts afresh, without the stored curvature.
            target: About the gradient norm at which the run will end.
        """

    def scale_to_direction(self, vector: Vector) -> Vector:
        """A vector in the units of the gradient, scaled to those of the latest H."""
        return vector


class Direction(abc.ABC):
    """The settings of a direction."""

    @abc.abstractmethod
    def start(self, objective: Objective) -> DirectionState: ...

    def parameters(self) -> dict[str, Any]:
        """The entries of the log, in plain values and public classes."""
        return dict(vars(self))


class PreconditionedState(DirectionState):
    """A direction whose preconditioner can be replaced during the run.

    Attributes:
        fixed_work: The gradients and Hessian products of a step that no preconditioner can save.
    """

    uses_curvature = True
    fixed_work = 0

    @abc.abstractmethod
    def set_preconditioner(self, measured: Scale | None) -> None:
        """Use this inverse of an estimated Hessian. With None, go back to the diagonal scaling."""

    def limit_work(self, products: float) -> None:
        """Cap the Hessian products of the next direction, if it takes any."""
        return
