"""The interface of an escape, and the three short ones: Newton steps, and two re-evaluations."""

import abc
import math
from collections.abc import Iterator
from typing import NamedTuple

from pymanopt_tgp.evaluation.noise import Noise
from pymanopt_tgp.evaluation.objective import Iterate, Objective
from pymanopt_tgp.solver.monitor import Monitor
from pymanopt_tgp.solver.newton_test import NewtonTest
from pymanopt_tgp.steps.curve import Step
from pymanopt_tgp.support.status import Halt, Status

# The statuses of a run whose line search has found no lower cost.
_NO_LOWER_COST = (Status.LINE_SEARCH_FAILED, Status.PRECISION_LIMIT)


class Move(NamedTuple):
    """A change of the iterate that follows no curve, so that the stored curvature is dropped.

    Attributes:
        end: The new iterate. If it has the same point, only the cost and the gradient are new.
        length: The distance to it.
        method: For the log, as is `is_jump`.
    """

    end: Iterate
    length: float = 0.0
    method: str = ""
    is_jump: bool = False


Proposal = Step | Move


class Escape(abc.ABC):
    """Proposes steps that the loop does not take. The driver checks limits, records and restarts.

    Attributes:
        is_optional: Whether the status stands if a limit cuts the escape short.
    """

    is_optional = False

    @abc.abstractmethod
    def propose(self, current: Iterate, status: Status | None) -> Iterator[Proposal]:
        """No step, one or several. `status` is the reason to stop, or None at a checkpoint."""


class NewtonSteps(Escape):
    """The steps that the test of convergence finds, for as long as it finds one.

    Args:
        test: That test.
        monitor: The monitor.
        only_if_stuck: For a run whose trial steps the user has prescribed.
    """

    def __init__(self, test: NewtonTest, monitor: Monitor, only_if_stuck: bool) -> None:
        self._test, self._monitor, self._only_if_stuck = test, monitor, only_if_stuck

    def propose(self, current: Iterate, status: Status | None) -> Iterator[Step]:
        step = self._test.known_step_from(current)
        may_interrupt = status is None and not self._only_if_stuck
        if not (step and (status in _NO_LOWER_COST or (may_interrupt and self._test.beats_loop))):
            return
        while step:
            yield step
            # Once the gradient is small, the monitor makes the next test, if one is needed.
            is_small = self._monitor.convergence.check_norm(step.end)
            step = None if is_small else self._test.step_from(step.end, is_small)


class Settling(Escape):
    """For a cost that depends on its earlier calls, such as a solver with a warm start.

    Its values lag behind the point. That does no harm until they contradict each other and stop the
    run. From then on, the cost is called at each point until its value has settled.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective = objective

    def propose(self, current: Iterate, status: Status | None) -> Iterator[Move]:
        objective = self._objective
        # An estimate of noise has tested the calls already, if the noise was large.
        is_contradicted = status in (Status.LINE_SEARCH_FAILED, Status.WRONG_GRADIENT) or (
            status is Status.PRECISION_LIMIT and objective.batches.has_differed
        )
        if is_contradicted and not objective.repeats_calls and objective.batches.settles():
            objective.repeats_calls, objective.noise = True, Noise()
            yield Move(objective.probe(current.point) or current)


class FreshValues(Escape):
    """Compiled code stands in for most calls of a JAX cost, so at the end it is checked.

    If the user's function now gives other values, the run goes on from the same point with those.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective = objective

    def propose(self, current: Iterate, status: Status | None) -> Iterator[Move]:
        objective = self._objective
        if status and objective.backend.is_outdated(current.point):
            # At the limit this call is allowed, and not counted.
            objective.cost_evaluations -= objective.cost_evaluations >= objective.max_evaluations
            fresh = objective.evaluate(current.point)
            objective.differentiate(fresh)
            yield Move(fresh)
            if fresh.cost == math.inf:
                raise Halt(Status.NON_FINITE)
