"""The interface of an escape: a method that may know a way to go on where the steps have paused."""

import abc
from collections.abc import Iterator
from typing import NamedTuple

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.solver.examination import Examination
from pymanopt_tgp.step.curve import Step
from pymanopt_tgp.support.status import Reason


class Pause(NamedTuple):
    """Why the driver has interrupted its steps, and what the examiner found at that iterate."""

    reason: Reason
    examination: Examination


class Move(NamedTuple):
    """A change of the iterate that follows no curve, so that the stored curvature is dropped.

    Attributes:
        end: The new iterate.
        length: The distance to it.
        method: The name of the step in the log.
        is_jump: Whether the log marks the step as a jump.
    """

    end: Iterate
    length: float
    method: str = ""
    is_jump: bool = False


class NewValues(NamedTuple):
    """The same point with a new cost and gradient. It counts as no iteration."""

    end: Iterate


Proposal = Step | Move | NewValues


class Escape(abc.ABC):
    """Proposes steps besides the run's own. The driver checks the limits, and records each step.

    Attributes:
        is_optional: Whether the run keeps its status, such as CONVERGED, if a limit cuts the escape
            short. Otherwise the status becomes that of the limit.
    """

    is_optional = False

    @abc.abstractmethod
    def propose(self, current: Iterate, pause: Pause) -> Iterator[Proposal]:
        """Yield no step from the current iterate, or one, or several in a row."""
