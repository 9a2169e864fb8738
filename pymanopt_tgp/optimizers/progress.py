"""The current iterate of a run. Each new one is passed to the report and the callback."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.optimizers.report import Report
from pymanopt_tgp.optimizers.result import State
from pymanopt_tgp.steps.curve import Step
from pymanopt_tgp.support import arrays


class Progress:
    """The history of one run, as far as anything needs it.

    Attributes:
        current: The latest iterate.
        start_point: The first point. Its cost is `start_cost`.
        iterations: The steps and jumps that led to it.
        step_size: The length of the last of them.
        is_called_off: Whether the callback has asked to stop.
    """

    def __init__(
        self,
        start: Iterate,
        report: Report,
        callback: Callable[[State], Any] | None,
        start_time: float,
    ) -> None:
        self.current, self.start_point, self.start_cost = start, start.point, start.cost
        self.iterations = 0
        self.step_size = math.inf
        self.is_called_off = False
        self._report, self._callback, self._start_time = report, callback, start_time
        report.add(0, start)

    def seconds(self) -> float:
        return time.perf_counter() - self._start_time

    def record_step(self, step: Step) -> None:
        slope, method = step.curve.slope, step.curve.method
        self.record(
            step.end,
            step.length,
            tau=step.tau,
            slope=slope,
            reference_cost=step.reference,
            method=method,
        )

    def record_jump(self, landing: Iterate) -> None:
        distance = arrays.norm(arrays.map_leaves(np.subtract, landing.point, self.current.point))
        self.record(landing, distance, jump=True)

    def record(self, iterate: Iterate, step_size: float, **details: Any) -> None:
        """Count an iteration that led to `iterate`. The details are entries of the log."""
        self.current, self.step_size = iterate, step_size
        self.iterations += 1
        if self._report.has_rows:
            self._report.add(self.iterations, iterate, step_size=step_size, **details)
        if self._callback:
            self._call_back(self._callback)

    def _call_back(self, callback: Callable[[State], Any]) -> None:
        current = self.current
        point = arrays.copied(current.point)
        state = State(self.iterations, point, current.cost, current.gradient_norm, self.step_size)
        self.is_called_off = asks_to_stop(callback, state)


def asks_to_stop(callback: Callable[[State], Any], state: State) -> bool:
    """Call the user's callback. It ends a run by returning True or raising StopIteration."""
    try:
        answer = callback(state)
    except StopIteration:
        return True
    return isinstance(answer, bool | np.bool_) and bool(answer)
