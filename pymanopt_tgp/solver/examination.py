"""The driver's question about an iterate, "is the run done here?", and the record that answers it.

The `Examiner` makes the record, and may evaluate the user's functions for it. The monitor and
the escapes read it. One escape, `NewtonSteps`, also asks for a new one after each of its steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.step.curve import Step
from pymanopt_tgp.support.status import Status


@dataclass(frozen=True)
class Goal:
    """What one call of `Driver.solve` is to reach. The default is a whole run's convergence.

    Attributes:
        rough_tolerance: A gradient norm, in the run's units, at which the solve converges with no
            further check. It is for a solve that another will refine, such as an early round of the
            augmented Lagrangian method.
        reference_norm: The gradient norm that the default tolerance is relative to. Without it,
            that is the largest norm of the solve.
        stop_condition: Ends the solve with `Signal.STOP_CONDITION` at an iterate that meets it.
        keeps_units: Whether the caller chooses the units, so that the solve must not change them.
    """

    rough_tolerance: float | None = None
    reference_norm: float | None = None
    stop_condition: Callable[[Iterate], bool] | None = None
    keeps_units: bool = False


class Examination(NamedTuple):
    """What an examiner found at one iterate. The defaults mean that the run should go on.

    Attributes:
        verdict: CONVERGED or WRONG_GRADIENT if the gradient is small, and the run should end.
        failure: Why the steps cannot go on from here, if they cannot: the status of the `NoStep`
            that was raised, or PRECISION_LIMIT if the steps have stalled (see `stalls`).
        is_at_rounding: Whether rounding errors or noise explain that failure.
        is_denied: Whether the gradient is small, but the run has not converged because `step` still
            improves the iterate.
        step: A Newton step from the iterate that the examiner has found to improve it.
        is_step_preferred: Whether Newton steps are likely to do better than the ordinary steps.
    """

    verdict: Status | None = None
    failure: Status | None = None
    is_at_rounding: bool = False
    is_denied: bool = False
    step: Step | None = None
    is_step_preferred: bool = False


NOTHING_FOUND = Examination()
