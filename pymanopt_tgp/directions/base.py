"""What every direction offers."""

import abc
import math
from typing import Any

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.scalings.given import Scale
from pymanopt_tgp.scalings.learned import LearnedScaling
from pymanopt_tgp.steps.curve import SearchDirection, Step


class DirectionState(abc.ABC):
    """One run's direction.

    Attributes:
        uses_curvature: Whether earlier steps shape the direction, so that it may be stale.
    """

    uses_curvature = False

    @abc.abstractmethod
    def __call__(self, current: Iterate, last: Step | None, target: float) -> SearchDirection:
        """H at `current`, which `last` led to. With None, all that was learnt is forgotten."""

    def like_gradient(self, vector: Any) -> Any:
        """A vector in the units of the gradient, brought to those of the latest H."""
        return vector


class Direction(abc.ABC):
    """The settings of a direction."""

    @abc.abstractmethod
    def start(self, objective: Objective) -> DirectionState: ...

    def parameters(self) -> dict[str, Any]:
        """The entries of the log, in plain values and public classes."""
        return dict(vars(self))


class PreconditionedState(DirectionState):
    """A guide that can start from a measured inverse Hessian.

    Attributes:
        work_per_evaluation: In steps of L-BFGS, with the guide's own arithmetic.
        learned: The scaling that it is learning, which another guide can take over.
    """

    uses_curvature = True
    work_per_evaluation = 1.0
    learned: LearnedScaling | None = None

    @abc.abstractmethod
    def use(self, measured: Scale | None) -> None:
        """Take this as the scaling from now on, or go back to learning one."""

    def allow(self, work: float) -> None:
        """Say how much work the next direction should take at most."""
        return

    def work_left(self, current: Iterate, goal: float) -> float:
        """A bound on the work that would bring the gradient norm to the goal, if there is one."""
        return math.inf
