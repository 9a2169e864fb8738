"""Costs written for JAX. They are compiled, and checked for changes that compiled code would miss.

Compiled code does not see that the function, or data that it reads, has changed. So a run traces
its first evaluations anew, which is one ordinary call of the function each, and compares the
traces. If they agree, later evaluations skip the call. If only the data changes, as with
mini-batches, every evaluation is traced. If the code changes, or cannot be traced or compiled, the
rest of the run is uncompiled. At the end, `check_for_changes` traces once more, and compares the
compiled cost with that of an uncompiled call. `docs/maintainers/jax_internals.md` has the rules.
"""

import contextlib
import enum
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
from pymanopt_tgp.evaluation.backends.jax_executables import Executable, executables_of
from pymanopt_tgp.evaluation.backends.jax_leaks import refusing_leaks
from pymanopt_tgp.evaluation.backends.jax_traces import Trace, converts_arrays, is_tracing_error
from pymanopt_tgp.support import arrays, bridge
from pymanopt_tgp.support.arrays import Point

# How many evaluations are traced at the start of a run. A run with fixed steps traces the most,
# since its cost may keep one mini-batch for many calls before it draws the next. A run with a line
# search traces the fewest if its code has run before. On new code it traces `_TRACED_OPERATIONS`
# operations in all, which takes about as long as the shortest compilation.
_FEWEST_TRACES = 2
_MOST_TRACES = 48
_TRACED_OPERATIONS = 500


class _Mode(enum.Enum):
    """How a run evaluates the user's function."""

    UNCOMPILED = enum.auto()  # Every evaluation is a plain call.
    TRUSTED = enum.auto()  # With `jit=True`, only the first evaluation is traced.
    CHECKED = enum.auto()  # The first evaluations are traced, and one more at the end.
    WATCHED = enum.auto()  # A hook may change the data, so every evaluation is traced.
    CHANGING = enum.auto()  # The data has changed. As WATCHED, but with no check at the end.


class JaxBackend(Autodiff):
    keeps_gradients = True

    # The trace that the compiled derivatives compute, which the run's first evaluation sets.
    _cost_trace: Trace
    # What later traces are compared with: `_cost_trace` with the user's derivative rules.
    _reference: Trace
    # The compiled gradient of `_reference`, which other problems may use too.
    _executable: Executable

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._executables = executables_of(problem)
        self.begin(jit=False)  # Outside a run, nothing is compiled.

    def begin(
        self, jit: bool | None, data_may_change: bool = False, fixed_steps: bool = False
    ) -> None:
        if jit is False or jax.config.jax_disable_jit:
            self._mode = _Mode.UNCOMPILED
        elif jit:
            self._mode = _Mode.TRUSTED
        elif data_may_change:
            self._mode = _Mode.WATCHED
        else:
            self._mode = _Mode.CHECKED
        self._fixed_steps = fixed_steps
        self._traces_left = 0
        self._traced_types: list[np.dtype] = []
        self._derivatives: dict[Callable, Callable] = {}

    @staticmethod
    def precision() -> bool:
        return jax.config.jax_enable_x64

    @staticmethod
    def using(precision: Any) -> contextlib.AbstractContextManager:
        module = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
        return module.enable_x64(precision)

    def _trace(self, arguments: Sequence[np.ndarray]) -> Pending:
        cost = self._prepare_call(arguments)
        if self._mode is _Mode.UNCOMPILED:
            value, pullback = jax.vjp(cost, *arguments)
            return value, lambda: _to_numpy(pullback(np.ones_like(value)))
        value, gradient = self._derivatives[_value_and_gradient](*arguments)
        return np.asarray(value)[()], lambda: _to_numpy(gradient)

    def _hessian_operator(self, arguments: Sequence[np.ndarray]) -> HessianProduct:
        cost = self._prepare_call(arguments)
        if self._mode is _Mode.UNCOMPILED:
            # Even uncompiled, a second derivative passes tracers to the backward rules.
            with refusing_leaks(self._function):
                _, product = jax.linearize(functools.partial(_gradient, cost), *arguments)
            return lambda vectors: _to_numpy(product(*vectors))
        if _hessian_product not in self._derivatives:
            point_and_vector = [*arguments, *arguments]
            with refusing_leaks(self._function):
                trace = self._cost_trace.with_rules(_hessian_product, point_and_vector)
            self._compile(_hessian_product, trace, point_and_vector)
        compiled = self._derivatives[_hessian_product]
        point = jax.device_put(arguments)
        return lambda vectors: _to_numpy(compiled(*point, *vectors))

    def check_for_changes(self, point: Point) -> bool:
        """Trace the function once more, and call it uncompiled. True if either shows a change."""
        mode = self._mode
        if mode not in (_Mode.CHECKED, _Mode.WATCHED):
            return False
        arguments = bridge.to_arguments(self._manifold, point)
        self._traces_left = 1
        value, gradient = self._trace(arguments)
        if self._mode is not mode:
            return True
        code = self._reference.code
        verified = self._executables.verified
        if self._cost_trace.has_control_flow and verified.get(self._name) == code:
            # This code has passed the comparison below, and an uncompiled call of it is slow, since
            # JAX compiles its loops and branches anew each time.
            return False
        uncompiled = np.asarray(self._function(*jax.device_put(arguments)))
        if _agree(value, uncompiled, gradient(), arguments):
            verified[self._name] = code
            self._executable.is_steady = True
            return False
        verified.pop(self._name, None)
        self._executable.is_steady = False
        self._mode = _Mode.UNCOMPILED
        return True

    def _prepare_call(self, arguments: Sequence[np.ndarray]) -> Callable:
        """Trace the user's function if that is due, which may change the mode.

        Returns:
            What to run if the mode is now UNCOMPILED. After a trace it is that trace, so that one
            evaluation does not call the user's function twice.
        """
        if self._mode is _Mode.UNCOMPILED or not self._is_trace_due(arguments):
            return self._function
        try:
            return self._trace_anew(arguments)
        except Exception as error:
            if not is_tracing_error(error):
                raise
        self._mode = _Mode.UNCOMPILED
        if converts_arrays():
            gc.collect()  # The abandoned trace holds JAX's copies in reference cycles.
        return self._function

    def _has_new_types(self, arguments: Sequence[np.ndarray]) -> bool:
        """True at a run's first evaluation, and when a start in single precision is widened."""
        return [argument.dtype for argument in arguments] != self._traced_types

    def _is_trace_due(self, arguments: Sequence[np.ndarray]) -> bool:
        if self._mode in (_Mode.WATCHED, _Mode.CHANGING):
            return True
        return self._traces_left > 0 or self._has_new_types(arguments)

    def _trace_anew(self, arguments: Sequence[np.ndarray]) -> Trace:
        """Trace the user's function, and set the mode and the compiled gradient by what it did."""
        with refusing_leaks(self._function):
            trace = Trace(self._call, arguments)
            with_rules = trace.with_rules(_value_and_gradient, arguments)
        if self._has_new_types(arguments):
            is_first_run = self._executables.is_empty()
            self._traced_types = [argument.dtype for argument in arguments]
            self._adopt(trace, with_rules, arguments)
            self._traces_left = self._traces_needed(is_first_run) - 1
        elif with_rules.code != self._reference.code:
            self._executable.is_steady = False
            self._mode = _Mode.UNCOMPILED
        elif with_rules.data_checksums != self._reference.data_checksums:
            self._executable.is_steady = False
            self._mode = _Mode.CHANGING
            self._adopt(trace, with_rules, arguments)
        else:
            self._traces_left -= 1
        return trace

    def _adopt(self, trace: Trace, with_rules: Trace, arguments: Sequence[np.ndarray]) -> None:
        """Compute later evaluations from this trace, and compare later traces with it."""
        self._cost_trace = trace
        self._reference = with_rules
        self._derivatives = {}
        self._compile(_value_and_gradient, with_rules, arguments)
        self._executable = self._executables.executable(self._key(_value_and_gradient))

    def _call(self, *arguments: Any) -> Any:
        """The user's function. What does not depend on the point is computed, and not traced.

        So if the function splits a random key and stores the new one, it stores no tracer.
        """
        with jax.ensure_compile_time_eval():
            return self._function(*arguments)

    def _traces_needed(self, is_first_run: bool) -> int:
        """How many evaluations at the start of a run are traced, once the first has been."""
        if self._mode is _Mode.TRUSTED:
            return 1
        if self._fixed_steps:
            return _MOST_TRACES
        if not is_first_run or self._executable.is_steady:
            return _FEWEST_TRACES
        affordable = _TRACED_OPERATIONS // max(self._reference.size, 1)
        return min(max(affordable, _FEWEST_TRACES), _MOST_TRACES)

    def _compile(self, derivative: Callable, trace: Trace, arguments: Sequence[np.ndarray]) -> None:
        """Store a compiled derivative, bound to the trace's data, in `_derivatives`.

        Args:
            derivative: `_value_and_gradient` or `_hessian_product`.
            trace: That of the cost or, if the user has derivative rules, that of the derivative.
            arguments: Arrays of the shapes and types that the derivative takes.
        """
        to_apply = derivative if trace is self._cost_trace else None
        self._derivatives[derivative] = self._executables.reuse_or_compile(
            self._key(derivative), trace, to_apply, arguments
        )

    def _key(self, derivative: Callable) -> tuple:
        return self._name, derivative, *self._traced_types


def _agree(compiled: Any, uncompiled: Any, gradient: list, point: Sequence[np.ndarray]) -> bool:
    """Whether two values of a function agree to half of their digits.

    More cannot be asked, since compiling reorders the arithmetic. Rounding in the point acts on
    the value through the gradient.
    """
    size = abs(compiled) + arrays.norm(gradient) * arrays.norm(point)
    tolerance = math.sqrt(arrays.epsilon(compiled)) * size
    return bool(np.all(abs(uncompiled - compiled) <= tolerance))


def _value_and_gradient(cost: Callable, *arguments: Any) -> Any:
    value, pullback = jax.vjp(cost, *arguments)
    return value, pullback(np.ones(value.shape, value.dtype))


def _gradient(cost: Callable, *arguments: Any) -> Any:
    return _value_and_gradient(cost, *arguments)[1]


def _hessian_product(cost: Callable, *point_and_vector: Any) -> Any:
    half = len(point_and_vector) // 2
    point, vector = point_and_vector[:half], point_and_vector[half:]
    return jax.jvp(functools.partial(_gradient, cost), point, vector)[1]


def _to_numpy(parts: Sequence) -> list[np.ndarray]:
    """JAX's gradient as numpy arrays. For complex arguments, it is the conjugate of pymanopt's."""
    return [np.asarray(part).conj() for part in parts]
