"""Costs written for JAX, compiled for as long as each call of them computes the same.

Each of the first evaluations traces the user's function, which is one ordinary call of it. Only
when all those traces agree do most later evaluations skip the call. A function that cannot be
traced, or whose trace changes within a run, is run operation by operation.
"""

import contextlib
import importlib
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from pymanopt import Problem

from pymanopt_tgp.evaluation.backends.base import Autodiff, Pending, Product
from pymanopt_tgp.evaluation.backends.jax_programs import Program, Trace, gradient_of

# A trace is trusted after this many equal ones. From then on it is checked once in this many
# evaluations, and at the start of each run.
_CONFIRMATIONS = 48
_CHECK_EVERY = 200
# A run that may take fewer steps compiles nothing, until the function has had as many in all.
_WORTH_COMPILING = 25
# What a function raises when it needs the value of a tracer.
_NEEDS_VALUES = (TypeError, IndexError, ValueError, AttributeError, NotImplementedError)


@dataclass
class _History:
    """What earlier runs have found out about a cost."""

    program: Program | None = None
    evaluations: int = 0
    is_traceable: bool = True


_histories: weakref.WeakKeyDictionary[Any, _History] = weakref.WeakKeyDictionary()


class JaxBackend(Autodiff):
    keeps_gradients = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._history = _histories.setdefault(problem, _History())
        self._program: Program | None = None
        self._compiles = False
        self._is_watched = False
        self._unchecked = 0
        self._types: list[np.dtype] = []

    def begin(self, max_steps: float, data_may_change: bool) -> None:
        history = self._history
        is_worthwhile = max(max_steps, history.evaluations) >= _WORTH_COMPILING
        self._compiles = history.is_traceable and is_worthwhile
        self._is_watched = data_may_change

    @staticmethod
    def precision() -> bool:
        return jax.config.jax_enable_x64

    @staticmethod
    def using(precision: Any) -> contextlib.AbstractContextManager:
        module = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
        return module.enable_x64(precision)

    def _trace(self, arguments: Sequence[np.ndarray]) -> Pending:
        cost = self._present_cost(arguments)
        if isinstance(cost, Program):
            value, *gradient = cost.value_and_gradient(*arguments)
            return np.asarray(value)[()], lambda: _to_numpy(gradient)
        value, pullback = jax.vjp(cost, *arguments)
        return value, lambda: _to_numpy(pullback(np.ones_like(value)))

    def _trace_gradient(self, arguments: Sequence[np.ndarray]) -> Product:
        cost = self._present_cost(arguments)
        if isinstance(cost, Program):
            product = cost.hessian(arguments)
        else:
            _, product = jax.linearize(gradient_of(cost), *arguments)
        return lambda vectors: _to_numpy(product(*vectors))

    def _present_cost(self, arguments: Sequence[np.ndarray]) -> Program | Callable:
        """What stands for the next call of the user's function."""
        history, program = self._history, self._program
        history.evaluations += 1
        if not self._compiles:
            return self._function
        # The second evaluation of a run may be in a wider type than the first.
        types = [argument.dtype for argument in arguments]
        if program and types != self._types:
            program = None
        self._types = types
        self._unchecked += 1
        is_trusted = program and program.confirmations >= _CONFIRMATIONS and not self._is_watched
        if program and is_trusted and self._unchecked < _CHECK_EVERY:
            return program
        self._unchecked = 0
        try:
            trace = Trace(self._function, arguments)
        except _NEEDS_VALUES:
            self._compiles, history.is_traceable = False, False
            return self._function
        known = program or history.program
        if known and known.matches(trace):
            known.confirmations += 1
        elif program:
            self._compiles, history.program = False, None
            return trace
        else:
            known = Program(trace, arguments)
            history.program = known
        self._program = known
        return known


def _to_numpy(parts: Sequence) -> list[np.ndarray]:
    return [np.asarray(part).conj() for part in parts]
