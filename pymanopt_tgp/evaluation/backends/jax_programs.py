"""A JAX cost as it was traced once, compiled with its data as arguments."""

import functools
import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

# The rules of these primitives are fresh Python functions in each trace. Once differentiated,
# they are never used again.
_WITH_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_KEPT_EXECUTABLES = 32


class Trace:
    """What one call of the user's function computed from its arguments.

    Work on anything else, such as drawing a batch or splitting a key, is done as in a plain call.
    """

    def __init__(self, function: Callable, arguments: Sequence[np.ndarray]) -> None:
        def call(*traced: Any) -> Any:  # A new function each time, or JAX would reuse its trace.
            with jax.ensure_compile_time_eval():
                return function(*traced)

        closed, result = jax.make_jaxpr(call, return_shape=True)(*arguments)
        if not hasattr(result, "shape"):
            raise TypeError("The cost is no array")
        self.jaxpr, self.data = closed.jaxpr, list(closed.consts)
        self.structure = _structure(self.jaxpr)

    def __call__(self, *arguments: Any) -> Any:
        return jax.core.eval_jaxpr(self.jaxpr, self.data, *arguments)[0]


class Program:
    """A trace with a copy of its data, and its compiled derivatives.

    Attributes:
        confirmations: How many later traces were the same.
    """

    def __init__(self, trace: Trace, arguments: Sequence[np.ndarray]) -> None:
        trace.data = [
            part if isinstance(part, jax.Array) else np.array(part) for part in trace.data
        ]
        self._trace = trace
        self.confirmations = 0
        self.value_and_gradient = _compiled(
            functools.partial(_value_and_gradient, trace), arguments
        )
        self._product: Callable | None = None

    def matches(self, trace: Trace) -> bool:
        own = self._trace
        return trace.structure == own.structure and all(map(_is_same, trace.data, own.data))

    def hessian(self, arguments: Sequence[np.ndarray]) -> Callable:
        count = len(arguments)

        def product(*both: Any) -> Any:
            return jax.jvp(gradient_of(self._trace), both[:count], both[count:])[1]

        if self._product is None:
            self._product = _compiled(product, [*arguments, *arguments])
        compiled, on_device = self._product, jax.device_put(list(arguments))
        return lambda *vectors: compiled(*on_device, *vectors)


def gradient_of(function: Callable) -> Callable:
    return lambda *arguments: _value_and_gradient(function, *arguments)[1]


def _value_and_gradient(function: Callable, *arguments: Any) -> Any:
    value, pullback = jax.vjp(function, *arguments)
    return value, pullback(np.ones(value.shape, value.dtype))


def _is_same(a: Any, b: Any) -> bool:
    return a is b or np.array_equal(_plain(a), _plain(b))


def _plain(array: Any) -> np.ndarray:
    is_key = isinstance(array, jax.Array) and jax.dtypes.issubdtype(
        array.dtype, jax.dtypes.prng_key
    )
    return np.asarray(jax.random.key_data(array) if is_key else array)


class _Code:
    """A jaxpr that is equal to any other of the same structure."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr, self._structure = jaxpr, _structure(jaxpr)

    def __hash__(self) -> int:
        return hash(self._structure)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self._structure == other._structure


@functools.lru_cache(_KEPT_EXECUTABLES)
def _executable(code: _Code) -> Callable:
    """Shared by all costs that differ only in their data."""
    return jax.jit(lambda data, *arguments: jax.core.eval_jaxpr(code.jaxpr, data, *arguments))


def _compiled(function: Callable, arguments: Sequence[np.ndarray]) -> Callable:
    """The function, with its results in a flat list."""
    closed = jax.make_jaxpr(function)(*arguments)
    return functools.partial(_executable(_Code(closed.jaxpr)), jax.device_put(list(closed.consts)))


def _structure(jaxpr: Any) -> Hashable:
    """Equal for jaxprs that compute the same from the same arguments and outermost data."""
    numbers: dict[int, int] = {}

    def name(variable: Any) -> Hashable:
        if hasattr(variable, "val"):  # A literal.
            return _digest(variable.val), variable.aval
        return numbers.setdefault(id(variable), len(numbers)), variable.aval

    def parameters(equation: Any) -> Hashable:
        is_custom = equation.primitive.name.startswith(_WITH_CUSTOM_RULES)
        items = sorted(equation.params.items())
        return tuple((key, _key(value)) for key, value in items if not is_custom or _is_code(value))

    return (
        tuple(map(name, [*jaxpr.constvars, *jaxpr.invars])),
        tuple(
            (eq.primitive.name, parameters(eq), tuple(map(name, [*eq.invars, *eq.outvars])))
            for eq in jaxpr.eqns
        ),
        tuple(map(name, jaxpr.outvars)),
    )


def _is_code(value: Any) -> bool:
    return hasattr(value, "eqns")


def _key(value: Any) -> Hashable:
    if _is_code(value):
        inner = getattr(value, "jaxpr", value)
        return _structure(inner), tuple(map(_digest, getattr(value, "consts", ())))
    if isinstance(value, list | tuple):
        return tuple(map(_key, value))
    if isinstance(value, np.ndarray):
        return _digest(value)
    return value if isinstance(value, Hashable) else repr(value)


def _digest(array: Any) -> bytes:
    return hashlib.blake2b(_plain(array).tobytes()).digest()
