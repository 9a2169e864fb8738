"""What every step rule offers."""

import abc
from typing import Any

from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.steps.curve import Curve, Step


class Search(abc.ABC):
    """One run's step rule.

    Attributes:
        uses_curvature: Whether earlier steps shape the trial, so that it may be stale.
    """

    uses_curvature = False

    @abc.abstractmethod
    def __call__(self, curve: Curve, last: Step | None) -> Step:
        """The step along `curve`, to whose origin `last` led (None at a fresh start)."""


class StepRule(abc.ABC):
    """The settings of a rule.

    Attributes:
        descends: Whether the rule tests its steps against the cost.
    """

    descends = True

    @abc.abstractmethod
    def start(self, objective: Objective) -> Search: ...

    @abc.abstractmethod
    def parameters(self) -> dict[str, Any]:
        """The entries of the log, in plain values and public classes."""
