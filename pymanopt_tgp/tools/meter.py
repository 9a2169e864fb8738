"""Counts and times the calls that an optimizer makes to a problem's functions, for `compare`.

pymanopt's optimizers call the functions of the `Problem`, and ours call its backend. The optimizer
is given a copy of the problem in which both are wrapped. `TGP_LM` calls the residuals, and reports
each call itself.
"""

import collections
import contextlib
import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

from pymanopt import Problem

from pymanopt_tgp.evaluation.backends import backend_of
from pymanopt_tgp.evaluation.backends.base import (
    Backend,
    Evaluation,
    HessianProduct,
    WrappedBackend,
)
from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.support import bridge
from pymanopt_tgp.support.arrays import Point, Vector, copied
from pymanopt_tgp.support.returned import to_scalar


class Meter:
    """Measures one run on `Meter.problem`, a copy of the given problem with wrapped functions.

    Attributes:
        counts: The calls of "cost", "gradient" and "hessian".
        function_time: The seconds spent inside those calls.
        curve: With `trace`, the time and gradient norm at each point whose gradient was asked for.
    """

    def __init__(self, problem: Problem, trace: bool) -> None:
        self.counts = collections.Counter[str]()
        self.function_time = 0.0
        self.curve: list[tuple[float, float]] = []
        self._trace, self._given = trace, problem
        self._geometry = geometry_of(problem.manifold)
        self._is_riemannian = bridge.has_own_riemannian_gradient(problem)
        self._traced_point: Point = None
        self.problem = bridge.wrapped_problem(problem, self._metered)
        with contextlib.suppress(ValueError):  # A problem for `NelderMead` needs no gradient.
            self._backend = backend_of(problem)
            self.problem.tgp_evaluator = _MeteredBackend(self, self._backend)
        if hasattr(problem, "tgp_residuals"):
            self.problem.tgp_residuals = dataclasses.replace(problem.tgp_residuals, meter=self)
        self._origin = time.perf_counter()

    def elapsed(self) -> float:
        """The seconds since construction, without those spent on the curve."""
        return time.perf_counter() - self._origin

    def true_cost(self, point: Point) -> float:
        """The cost at a point, computed afresh and not counted."""
        if hasattr(self, "_backend"):
            # `problem.cost` would fail on a PyTorch cost that reads trainable parameters.
            cost = backend_of(self._given)(point).value
        else:
            cost = self._given.cost(point)
        return to_scalar(cost)[0].real

    def true_gradient_norm(self, point: Point) -> float:
        """The gradient norm at a point, computed afresh and not counted. NaN without a gradient."""
        if not hasattr(self, "_backend"):
            return math.nan
        return self._norm(point, backend_of(self._given)(point).gradient())

    def call(self, kind: str, function: Callable, *arguments: Any) -> Any:
        """Count and time a call."""
        self.counts[kind] += 1
        return self.timed(function, *arguments)

    def note_gradient(self, norm: float) -> None:
        """Count a gradient that `TGP_LM` has made from a Jacobian."""
        self.counts["gradient"] += 1
        if self._trace:
            self.curve.append((self.elapsed(), norm))

    def timed(self, function: Callable, *arguments: Any) -> Any:
        """Add the time of a call to `function_time`."""
        start = time.perf_counter()
        value = function(*arguments)
        self.function_time += time.perf_counter() - start
        return value

    def _metered(self, name: str, function: Callable) -> Callable:
        if name == ("riemannian_gradient" if self._is_riemannian else "euclidean_gradient"):
            return lambda point: self.traced(point, self.call("gradient", function, point))
        kind = name.rpartition("_")[2]
        return lambda *arguments: self.call(kind, function, *arguments)

    def traced(self, point: Point, gradient: Vector) -> Vector:
        if self._trace and point is not self._traced_point:
            now = self.elapsed()
            self.curve.append((now, self._norm(point, gradient)))
            self._traced_point = point
            self._origin += self.elapsed() - now
        return gradient

    def _norm(self, point: Point, returned: Vector) -> float:
        geometry, point = self._geometry, copied(point)  # `copied` converts JAX's arrays.
        if self._is_riemannian:
            return geometry.norm(point, geometry.from_native(point, returned, "The gradient"))
        euclidean = geometry.read_gradient(point, returned)
        return geometry.norm(point, geometry.gradient(point, euclidean))


class _MeteredBackend(WrappedBackend):
    """Counts for the TGP optimizers, which call a backend and not the problem's functions."""

    def __init__(self, meter: Meter, backend: Backend) -> None:
        super().__init__(backend)
        self._meter = meter

    def __call__(self, point: Point) -> Evaluation:
        meter = self._meter
        value, finish = meter.call("cost", self.inner, point)
        return Evaluation(value, lambda: meter.traced(point, meter.call("gradient", finish)))

    def hessian(self, point: Point) -> HessianProduct:
        meter = self._meter
        product = meter.call("cost", self.inner.hessian, point)
        return lambda vector: meter.call("hessian", product, vector)
