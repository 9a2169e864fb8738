"""What sets one optimizer apart from another, under the same driver."""

from typing import NamedTuple

from pymanopt_tgp.step.descent import NewStepRule
from pymanopt_tgp.step.direction import NewDirection


class Method(NamedTuple):
    """The two parts of the step X+ = P(X - tau H).

    Attributes:
        direction: Makes the object that gives the search direction H throughout one run.
        step_rule: Makes the object that gives the step size tau throughout one run.
        uses_units: Whether the run may give each unknown a unit, and take its steps in those.
    """

    direction: NewDirection
    step_rule: NewStepRule
    uses_units: bool = False
