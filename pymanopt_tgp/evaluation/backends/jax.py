"""Costs written for JAX. They are compiled, and checked for changes that compiled code would miss.

Compiled code does not see that the function, or data that it reads, has changed. So a run traces
its first evaluations anew, which is one ordinary call of the function each, and compares the
traces. If they agree, later evaluations skip the call. If only the data changes, as with
mini-batches, every evaluation is traced. If the code changes, or cannot be traced or compiled, the
rest of the run is uncompiled. At the end, `is_outdated` traces once more, and compares the compiled
cost with that of an uncompiled call.
"""

import contextlib
import functools
import gc
import importlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from pymanopt import Problem

from pymanopt_tgp.evaluation.backends.base import Autodiff, HessianProduct, Pending
from pymanopt_tgp.evaluation.backends.jax_leaks import refusing_leaks
from pymanopt_tgp.evaluation.backends.jax_traces import Trace, converts_arrays, is_tracing_error
from pymanopt_tgp.support import arrays, bridge
from pymanopt_tgp.support.arrays import Point

# A cost may keep one batch for many calls, so a run with fixed steps traces this many evaluations.
# With a line search it traces 2, or on a new problem as many as fit in `_TRACED_OPERATIONS`, up to
# this number. Tracing that many operations takes about as long as the shortest compilation.
_FIRST_TRACES = 48
_TRACED_OPERATIONS = 500


class _Executables(dict):
    """A problem's compiled code. The problem holds it, so both are freed together.

    Under a function's name alone, it holds the code that last agreed with an uncompiled call.
    """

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
        self._compiles = jit is not False and not jax.config.jax_disable_jit
        self._is_pure = jit is True
        self._always_traces, self._fixed_steps = data_may_change, fixed_steps
        self._traces_left: float = 0
        self._has_changed = False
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
            value, gradient = self._derivatives[_value_and_gradient](*arguments)
            return np.asarray(value)[()], lambda: _to_numpy(gradient)
        value, pullback = jax.vjp(cost, *arguments)
        return value, lambda: _to_numpy(pullback(np.ones_like(value)))

    def _hessian_operator(self, arguments: Sequence[np.ndarray]) -> HessianProduct:
        cost = self._next_call(arguments)
        if self._compiles:
            if _hessian_product not in self._derivatives:
                both = [*arguments, *arguments]
                with refusing_leaks(self._function):
                    whole = self._trace_of_cost.with_rules(_hessian_product, both)
                self._compile(_hessian_product, whole, both)
            compiled = self._derivatives[_hessian_product]
            product = functools.partial(compiled, *jax.device_put(arguments))
        else:
            # Even uncompiled, a second derivative passes tracers to the backward rules.
            with refusing_leaks(self._function):
                _, product = jax.linearize(lambda *a: _value_and_gradient(cost, *a)[1], *arguments)
        return lambda vectors: _to_numpy(product(*vectors))

    def is_outdated(self, point: Point) -> bool:
        if self._is_pure or self._has_changed or not self._compiles:
            return False
        arguments = bridge.to_arguments(self._manifold, point)
        self._traces_left = 1
        value, gradient = self._trace(arguments)
        if self._has_changed or not self._compiles:
            return True
        code = self._identity[0]
        if self._trace_of_cost.has_control_flow and self._executables.get(self._name) == code:
            return False  # This code has passed, and JAX would compile its loops for each call.
        # Compiling reorders the arithmetic, so only half of the digits must agree. Rounding in the
        # point acts on the cost through the gradient.
        size = abs(value) + arrays.norm(gradient()) * arrays.norm(arguments)
        error = abs(np.asarray(self._function(*jax.device_put(arguments))) - value)
        self._compiles = (error <= math.sqrt(arrays.epsilon(value)) * size).all()
        self._executables[self._name] = self._compiles and code
        return not self._compiles

    def _next_call(self, arguments: Sequence[np.ndarray]) -> Callable:
        """Trace the user's function if that is due. Returns what to run if it is not compiled."""
        types = [argument.dtype for argument in arguments]
        is_first = types != self._types  # A start in single precision may be widened.
        self._types = types
        if self._compiles and (is_first or self._traces_left > 0):
            try:
                return self._fresh_trace(arguments, is_first)
            except Exception as error:
                if not is_tracing_error(error):
                    raise
                self._compiles = False
            if converts_arrays():
                gc.collect()  # The abandoned trace holds JAX's copies in reference cycles.
        return self._function

    def _fresh_trace(self, arguments: Sequence[np.ndarray], is_first: bool) -> Trace:
        with refusing_leaks(self._function):
            trace = Trace(self._call, arguments)
            whole = trace.with_rules(_value_and_gradient, arguments)
        if is_first:
            self._traces_left = self._traces_needed(whole)
        elif whole.identity == self._identity:
            self._traces_left -= 1
            return trace
        else:
            self._has_changed, self._traces_left = True, math.inf
            self._compiles = whole.code == self._identity[0]
        self._trace_of_cost, self._identity, self._derivatives = trace, whole.identity, {}
        if self._compiles:
            self._compile(_value_and_gradient, whole, arguments)
        return trace

    def _call(self, *arguments: Any) -> Any:
        """Work that does not depend on the point, such as splitting a key, is done untraced."""
        with jax.ensure_compile_time_eval():
            return self._function(*arguments)

    def _traces_needed(self, trace: Trace) -> float:
        """How many more evaluations to trace after the first."""
        if self._is_pure:
            return 0
        if self._always_traces or self._has_changed:
            return math.inf
        if self._fixed_steps:
            return _FIRST_TRACES - 1
        affordable = 0 if self._executables else _TRACED_OPERATIONS // max(trace.size, 1)
        return min(max(affordable, 2), _FIRST_TRACES) - 1

    def _compile(self, derivative: Callable, trace: Trace, arguments: Sequence[np.ndarray]) -> None:
        """From the trace of the cost or, if that has custom rules, from the derivative's own."""
        key, data = (self._name, derivative, *self._types), trace.copy_of_data()
        code, executable = self._executables.get(key, (None, None))
        if code != trace.code:
            function = trace.as_function()
            if trace is self._trace_of_cost:
                function = functools.partial(_with_data, derivative, function)
            executable = _compiled(function, data, *arguments)
            self._executables[key] = trace.code, executable
        self._derivatives[derivative] = functools.partial(executable, data)


def _compiled(function: Callable, *arguments: Any) -> Callable:
    """Compile ahead of time, since JAX's cache of jitted functions would keep the problem alive."""
    try:
        return jax.jit(function).lower(*arguments).compile()
    except ValueError as error:  # Some operations can be traced but not compiled, as `checkify`'s.
        raise NotImplementedError("The function does not compile") from error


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
