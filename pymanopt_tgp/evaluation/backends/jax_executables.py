"""The compiled JAX code of a problem, which all runs on that problem share."""

from collections.abc import Callable
from typing import Any

import jax
from pymanopt import Problem

from pymanopt_tgp.evaluation.backends.jax_traces import Code


class Executables:
    """A problem's compiled code. The problem holds it, so both are freed together.

    Attributes:
        compiled: For each key, the code that was compiled last, and its executable.
        verified: For each function's name, the code that last agreed with an uncompiled call.
    """

    def __init__(self) -> None:
        self.compiled: dict[tuple, tuple[Code, Callable]] = {}
        self.verified: dict[str, Code] = {}

    def __reduce__(self) -> tuple:
        return dict, ()  # Compiled code does not pickle, and a worker compiles for itself.

    def is_empty(self) -> bool:
        return not self.compiled

    def reuse_or_compile(
        self, key: tuple, code: Code, function: Callable, *arguments: Any
    ) -> Callable:
        """The executable under `key` if it was made from `code`, and else `function` compiled.

        Raises:
            NotImplementedError: If the function can be traced but not compiled.
        """
        known_code, executable = self.compiled.get(key, (None, None))
        if executable is not None and known_code == code:
            return executable
        try:
            # Ahead of time, since JAX's cache of a jitted function would keep the problem alive.
            executable = jax.jit(function).lower(*arguments).compile()
        except ValueError as error:  # As for `checkify.check`.
            raise NotImplementedError("The function does not compile") from error
        self.compiled[key] = code, executable
        return executable


def executables_of(problem: Problem) -> Executables:
    """The problem's compiled code. A new or an unpickled problem is given an empty store."""
    if not isinstance(vars(problem).get("_tgp_executables"), Executables):
        problem._tgp_executables = Executables()
    return problem._tgp_executables
