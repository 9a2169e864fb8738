"""Costs written for JAX. They are compiled, and checked for changes that compiled code would miss.

Compiled code does not see that the function, or data that it reads, has changed. So a run traces
its first evaluations anew, which is one ordinary call of the function each, and compares the
traces. If they agree, later evaluations skip the call, and `is_outdated` traces once more at the
end. If only the data changes, as with mini-batches, every evaluation is traced. If the code
changes, or anything fails in tracing or compiling, the rest of the run is uncompiled.
"""

import contextlib
import functools
import importlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from pymanopt import Problem

from pymanopt_tgp.evaluation.backends.base import Autodiff, HessianProduct, Pending
from pymanopt_tgp.evaluation.backends.jax_traces import Trace
from pymanopt_tgp.support import bridge
from pymanopt_tgp.support.arrays import Point
from pymanopt_tgp.support.variables import refusing_to_store

# A cost may keep one batch for many calls, so a run with fixed steps traces this many evaluations.
# With a line search it traces 2, or on a new problem as many as fit in `_TRACED_OPERATIONS`, up to
# this number. Tracing that many operations takes about as long as the shortest compilation.
_FIRST_TRACES = 48
_TRACED_OPERATIONS = 500


class _Executables(dict):
    """A problem's compiled code. The problem holds it, so both are freed together."""

    def __reduce__(self) -> tuple:
        return dict, ()  # Compiled code does not pickle, and a worker compiles for itself.


class JaxBackend(Autodiff):
    keeps_gradients = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        if not isinstance(vars(problem).get("_tgp_executables"), _Executables):
            problem._tgp_executables = _Executables()
        self._executables = problem._tgp_executables
        self.begin(jit=False)  # Outside a run, nothing is compiled.

    def begin(
        self, jit: bool | None, data_may_change: bool = False, fixed_steps: bool = False
    ) -> None:
        self._compiles, self._is_pure = jit is not False, jit is True
        self._always_traces = data_may_change and not self._is_pure
        self._fixed_steps = fixed_steps
        self._traces_left = 0
        self._has_skipped = self._has_hessian_run = False
        self._types: list[np.dtype] = []
        self._trace_of_cost: Trace  # The latest. Those of its derivatives are made on demand.
        self._identity: tuple = ()
        self._derivatives: dict[Callable, Callable] = {}

    @staticmethod
    def precision() -> bool:
        return jax.config.jax_enable_x64

    @staticmethod
    def using(precision: Any) -> contextlib.AbstractContextManager:
        module = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
        return module.enable_x64(precision)

    def _trace(self, arguments: Sequence[np.ndarray]) -> Pending:
        cost = self._next_call(arguments)
        if self._compiles:
            try:
                value, gradient = self._derivatives[_value_and_gradient](*arguments)
                return np.asarray(value)[()], lambda: _to_numpy(gradient)
            except Exception:
                self._compiles, cost = False, self._function
        value, pullback = jax.vjp(cost, *arguments)
        return value, lambda: _to_numpy(pullback(np.ones_like(value)))

    def _hessian_operator(self, arguments: Sequence[np.ndarray]) -> HessianProduct:
        # Even uncompiled, a second derivative passes tracers to the backward rules.
        with self._guard(is_needed=not self._has_hessian_run):
            product = self._hessian_at(arguments)
        self._has_hessian_run = True
        return lambda vectors: _to_numpy(product(*vectors))

    def _hessian_at(self, arguments: Sequence[np.ndarray]) -> Callable:
        cost = self._next_call(arguments)
        if not self._compiles:
            return jax.linearize(lambda *a: _value_and_gradient(cost, *a)[1], *arguments)[1]
        if _hessian_product not in self._derivatives:
            trace, both = self._trace_of_cost, [*arguments, *arguments]
            if trace.has_custom_rules:
                trace = Trace(functools.partial(_hessian_product, trace), both)
            self._compile(_hessian_product, trace, both)
        return functools.partial(self._derivatives[_hessian_product], *jax.device_put(arguments))

    def _guard(self, is_needed: bool) -> contextlib.AbstractContextManager:
        if self._is_pure or not is_needed:
            return contextlib.nullcontext()
        return refusing_to_store(self._function, jax.core.Tracer)

    def is_outdated(self, point: Point) -> bool:
        if self._is_pure or not self._has_skipped:
            return False
        self._has_skipped, self._traces_left, before = False, 1, self._identity
        self._next_call(bridge.to_arguments(self._manifold, point))
        return not self._compiles or self._identity != before

    def _next_call(self, arguments: Sequence[np.ndarray]) -> Callable:
        """Trace the user's function if that is due. Returns what to run if it is not compiled."""
        types = [argument.dtype for argument in arguments]
        is_first = types != self._types  # A start in single precision may be widened.
        self._types = types
        if self._compiles and (is_first or self._always_traces or self._traces_left > 0):
            try:
                with self._guard(is_needed=is_first):
                    return self._fresh_trace(arguments, is_first)
            except Exception:  # The uncompiled call raises whatever is an error of the user's.
                self._compiles = False
        self._has_skipped |= self._compiles
        return self._function

    def _fresh_trace(self, arguments: Sequence[np.ndarray], is_first: bool) -> Trace:
        trace = whole = Trace(self._call, arguments)
        if trace.has_custom_rules:  # What they read shows only in the trace of the gradient.
            whole = Trace(functools.partial(_value_and_gradient, trace), arguments)
        self._traces_left = (self._traces_needed(whole) if is_first else self._traces_left) - 1
        if whole.identity != self._identity:
            self._compiles = is_first or whole.code == self._identity[0]
            self._always_traces |= not is_first
            self._trace_of_cost, self._identity = trace, whole.identity
            self._derivatives = {}
            if self._compiles:
                self._compile(_value_and_gradient, whole, arguments)
        return trace

    def _call(self, *arguments: Any) -> Any:
        """Work that does not depend on the point, such as splitting a key, is done untraced."""
        with jax.ensure_compile_time_eval():
            return self._function(*arguments)

    def _traces_needed(self, trace: Trace) -> int:
        if self._is_pure:
            return 1
        if self._fixed_steps:
            return _FIRST_TRACES
        affordable = 0 if self._executables else _TRACED_OPERATIONS // max(trace.size, 1)
        return min(max(affordable, 2), _FIRST_TRACES)

    def _compile(self, derivative: Callable, trace: Trace, arguments: Sequence[np.ndarray]) -> None:
        """From the trace of the cost or, if that has custom rules, from the derivative's own."""
        key, data = (self._name, derivative, *self._types), trace.copy_of_data()
        code, executable = self._executables.get(key, (None, None))
        if code != trace.code:
            function = trace.as_function()
            if trace is self._trace_of_cost:
                function = functools.partial(_with_data, derivative, function)
            # Ahead of time, since JAX's cache of a jitted function would keep the problem alive.
            executable = jax.jit(function).lower(data, *arguments).compile()
            self._executables[key] = trace.code, executable
        self._derivatives[derivative] = functools.partial(executable, data)


def _value_and_gradient(cost: Callable, *arguments: Any) -> Any:
    value, pullback = jax.vjp(cost, *arguments)
    return value, pullback(np.ones(value.shape, value.dtype))


def _hessian_product(cost: Callable, *point_and_vector: Any) -> Any:
    half = len(point_and_vector) // 2
    point, vector = point_and_vector[:half], point_and_vector[half:]
    return jax.jvp(lambda *a: _value_and_gradient(cost, *a)[1], point, vector)[1]


def _with_data(derivative: Callable, cost: Callable, data: list, *arguments: Any) -> Any:
    return derivative(functools.partial(cost, data), *arguments)


def _to_numpy(parts: Sequence) -> list[np.ndarray]:
    return [np.asarray(part).conj() for part in parts]
