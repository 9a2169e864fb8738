"""The interface of a step rule, which chooses the step size tau along a curve."""

import abc
from typing import Any

from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.steps.curve import Curve, Step


class StepRuleState(abc.ABC):
    """The state of a step rule during one run.

    Attributes:
        uses_curvature: Whether the trial step depends on earlier steps, which may be outdated.
    """

    uses_curvature = False

    @abc.abstractmethod
    def __call__(self, curve: Curve, last: Step | None) -> Step:
        """The step along `curve`, to whose origin `last` led (None at a fresh start)."""


class StepRule(abc.ABC):
    """The settings of a rule.

    Attributes:
        has_line_search: Whether the rule tests its steps against the cost.
    """

    has_line_search = True

    @property
    def is_prescribed(self) -> bool:
        """Whether the trial steps are fixed in advance or by the grow-and-shrink rule."""
        return True

    @abc.abstractmethod
    def start(self, objective: Objective) -> StepRuleState: ...

    @abc.abstractmethod
    def parameters(self) -> dict[str, Any]:
        """The entries of the log, in plain values and public classes."""
