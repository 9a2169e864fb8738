"""The three parts in which one optimizer can differ from another, under the same driver."""

from collections.abc import Callable
from typing import NamedTuple

from pymanopt_tgp.solver.examination import Examiner, Goal
from pymanopt_tgp.solver.examiner import Convergence
from pymanopt_tgp.solver.recorder import Recorder
from pymanopt_tgp.step.descent import Descent, NewStepRule, search_or_fixed_step
from pymanopt_tgp.step.direction import NewDirection
from pymanopt_tgp.support.options import Options


class Method(NamedTuple):
    """Makes the parts of a run.

    Attributes:
        new_direction: Makes the direction, which gives H in the step X+ = P(X - tau H).
        new_step_rule: Makes the rule that gives tau, and may ask the direction for another H.
        new_examiner: Makes the test of convergence, which may ask the direction for its model.
        uses_units: Whether the run may give each unknown a unit, and take its steps in those.
    """

    new_direction: NewDirection
    new_step_rule: NewStepRule = search_or_fixed_step
    new_examiner: Callable[[Descent, Recorder, Options, Goal], Examiner] = Convergence
    uses_units: bool = False
