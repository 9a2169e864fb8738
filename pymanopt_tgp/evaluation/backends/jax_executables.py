"""Compiled JAX code, which the runs on one problem share, and so do problems with equal code.

A loop that makes a problem for each data set traces the same operations each time. The arrays and
the floating-point scalars of a trace are arguments of its executable, so one executable serves all
of these problems, and holds the data of none.
"""

import collections
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from pymanopt import Problem

from pymanopt_tgp.evaluation.backends.jax_traces import Code, Program, Trace

# The executables that outlive their problems. A cost takes two, and a constraint up to three more.
_MOST_SHARED = 64


@dataclasses.dataclass
class Executable:
    """Compiled code, and what the runs that used it have seen.

    Attributes:
        call: A function of `(scalars, data, *arguments)`.
        is_steady: Whether the latest run that checked it found the user's function unchanged.
    """

    call: Callable
    is_steady: bool = False


class _SharedStore:
    """The executables that were used last in this process."""

    def __init__(self) -> None:
        self._executables: collections.OrderedDict[Hashable, Executable] = collections.OrderedDict()
        self._lock = threading.Lock()

    def reuse_or_compile(self, key: Hashable, compile_: Callable[[], Executable]) -> Executable:
        with self._lock:
            executable = self._executables.get(key)
        executable = executable or compile_()  # Outside the lock, so that no other thread waits.
        with self._lock:
            self._executables[key] = executable
            self._executables.move_to_end(key)
            if len(self._executables) > _MOST_SHARED:
                self._executables.popitem(last=False)
        return executable


_shared = _SharedStore()


class Executables:
    """A problem's compiled code. What cannot be shared is freed with the problem.

    Attributes:
        compiled: For each key, the code that was compiled last, and a function of `(data,
            *arguments)` that runs it.
        verified: For each function's name, the code that last agreed with an uncompiled call.
    """

    def __init__(self) -> None:
        self.compiled: dict[tuple, tuple[Code, Callable]] = {}
        self.verified: dict[str, Code] = {}
        self._sources: dict[tuple, Executable] = {}

    def __reduce__(self) -> tuple:
        return dict, ()  # Compiled code does not pickle, and a worker compiles for itself.

    def is_empty(self) -> bool:
        return not self.compiled

    def executable(self, key: tuple) -> Executable:
        """What `compiled[key]` runs."""
        return self._sources[key]

    def reuse_or_compile(
        self,
        key: tuple,
        trace: Trace,
        derivative: Callable | None,
        arguments: Sequence[np.ndarray],
    ) -> Callable:
        """A compiled function of the arguments, with a copy of the trace's data bound to it.

        Args:
            key: Names the function within the problem.
            trace: What to compile.
            derivative: If given, `derivative(trace, *arguments)` is compiled in its place.
            arguments: Arrays of the shapes and types that the function takes.

        Raises:
            NotImplementedError: If the function can be traced but not compiled.
        """
        data = trace.copy_of_data()
        if key not in self.compiled or self.compiled[key][0] != trace.code:
            program = trace.program
            compile_ = functools.partial(_compile, program, derivative, data, arguments)
            if program.identity is None:
                executable = compile_()
            else:
                # The settings include x64, the default device and the precision of products.
                shared_key = program.identity, derivative, repr(jax.config.values)
                executable = _shared.reuse_or_compile(shared_key, compile_)
            self._sources[key] = executable
            scalars = jax.device_put(program.scalars)
            self.compiled[key] = trace.code, functools.partial(executable.call, scalars)
        return functools.partial(self.compiled[key][1], data)


def _compile(
    program: Program, derivative: Callable | None, data: list, arguments: Sequence[np.ndarray]
) -> Executable:
    def function(scalars: dict, data: list, *arguments: Any) -> Any:
        bound = functools.partial(program.run, scalars, data)
        return derivative(bound, *arguments) if derivative else bound(*arguments)

    try:
        # Ahead of time, since JAX's cache of a jitted function would keep the problem alive.
        return Executable(jax.jit(function).lower(program.scalars, data, *arguments).compile())
    except ValueError as error:  # As for `checkify.check`.
        raise NotImplementedError("The function does not compile") from error


def executables_of(problem: Problem) -> Executables:
    """The problem's compiled code. A new or an unpickled problem is given an empty store."""
    if not isinstance(vars(problem).get("_tgp_executables"), Executables):
        problem._tgp_executables = Executables()
    return problem._tgp_executables
