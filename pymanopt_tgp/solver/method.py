"""What sets one optimizer apart from another, under the same driver."""

from typing import NamedTuple

from pymanopt_tgp.step.descent import NewStepRule
from pymanopt_tgp.step.direction import NewDirection


class Method(NamedTuple):
    """The two parts of the step X+ = P(X - tau H).

    Attributes:
        direction: Makes the direction of one run, which gives H.
        step_rule: Makes the rule of one run that gives tau.
        uses_units: Whether the run may give each unknown a unit, and take its steps in those.
    """

    direction: NewDirection
    step_rule: NewStepRule
    uses_units: bool = False
