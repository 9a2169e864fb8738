"""Counts the calls of the user's residual functions, and stops them at a run's limits.

After the start, the run chooses the points. An error of arithmetic or linear algebra at such a
point means that it lies outside the function's domain, and the call gives None.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from pymanopt_tgp.evaluation.start import feasible_start
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.least_squares.residuals.parts import Definition, Residuals, Values
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point
from pymanopt_tgp.support.domain import is_domain_error
from pymanopt_tgp.support.status import Halt, Status


class Evaluator:
    """Makes the calls of one run. At a limit, it raises `Halt`.

    Args:
        definition: The problem's functions.
        max_evaluations: The limit on calls.
        deadline: The value of `time.perf_counter` after which no call is made.

    Attributes:
        residuals: The functions, prepared for points like the start. `start` sets it.
        cost_evaluations: The calls so far, also those for differences.
        gradient_evaluations: The Jacobians so far.
        domain_error: The error that the latest call raised, if it did.
    """

    residuals: Residuals
    hessian_evaluations = 0

    def __init__(
        self, definition: Definition, max_evaluations: float = math.inf, deadline: float = math.inf
    ) -> None:
        self.definition = definition
        self.deadline = deadline
        self.cost_evaluations = 0
        self.gradient_evaluations = 0
        self.domain_error: Exception | None = None
        self._max_evaluations = max_evaluations

    def start(self, geometry: Geometry, given: Any, name: str, jit: bool = False) -> Values:
        """The residuals at a point of the user's, which is checked. Errors call it `name`."""
        point = feasible_start(geometry, given)
        self.residuals = Residuals(self.definition, point, jit)
        values = self._counted(self.residuals, point)
        self.residuals.require_finite(values, name)
        if not math.isfinite(values.cost):
            raise ValueError(f"The cost is not finite at {name}: the squared residuals overflow")
        is_narrower_than_data = self.residuals.eps < arrays.epsilon(point)
        if is_narrower_than_data and self.cost_evaluations < self._max_evaluations:
            wide = arrays.map_leaves(lambda leaf: leaf.astype(np.result_type(leaf, float)), point)
            return self.start(geometry, geometry.make_feasible(wide, name), name, jit)
        return values

    def values_at(self, point: Point | None) -> Values | None:
        """The residuals at a point. None outside the domain, or if a step has led to no point."""
        return None if point is None else self.call(self.residuals, point)

    def call(self, function: Callable, *arguments: Any) -> Any:
        """One counted call of a function that evaluates residuals. None outside its domain."""
        # The first Jacobian is completed in any case, so that the result has a gradient norm.
        if self.gradient_evaluations > 1 and time.perf_counter() >= self.deadline:
            raise Halt(Status.MAX_TIME)
        return self.within_domain(self._counted, function, *arguments)

    def within_domain(self, function: Callable, *arguments: Any) -> Any:
        """One call that is not counted. None outside the function's domain."""
        self.domain_error = None
        try:
            return function(*arguments)
        except Exception as error:
            if not is_domain_error(error):
                raise
            self.domain_error = error
            return None

    def _counted(self, function: Callable, *arguments: Any) -> Any:
        if self.cost_evaluations >= self._max_evaluations:
            raise Halt(Status.MAX_COST_EVALUATIONS)
        self.cost_evaluations += 1
        meter = self.definition.meter
        return meter.call("cost", function, *arguments) if meter else function(*arguments)
