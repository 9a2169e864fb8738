"""One call of a JAX function, recorded as a jaxpr, in a form that can be compared with another.

A trace has two parts: its code, which is compiled, and its data, the arrays that the function read,
which are passed to the compiled code as arguments. So new data needs no new compilation.
"""

import functools
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

_JAX_ERRORS = (
    # A tracer where a value is needed.
    jax.errors.JAXTypeError,
    jax.errors.JAXIndexError,
    # An operation that does not compile. Old versions of JAX have the error in another place.
    getattr(jax.errors, "JaxRuntimeError", None) or jax.lib.xla_extension.XlaRuntimeError,
    NotImplementedError,
)
# Where Python, numpy or JAX raises a built-in error for a tracer, only the message tells.
_MESSAGES = "Tracer", "Traced<", "traced array", "dynamic start/stop"
_CONTROL_FLOW = "scan", "while", "cond"


class Code(NamedTuple):
    """Equal for traces that compute the same from the same arguments and data.

    Attributes:
        text: The jaxpr, printed.
        checksums: Of the constants that are compiled in, which the text may round or leave out.
        callbacks: The host callbacks. The text has only their `repr`, which two objects may share.
    """

    text: str
    checksums: list[int]
    callbacks: list


class Trace:
    """What one call of a function computed from its arguments. Calling it computes that again.

    Attributes:
        code: What it computes, in a form that can be compared.
        data: The arrays that the function read.
        data_checksums: Of those arrays, at the time of the call.
        size: The number of operations.
        has_control_flow: Whether it has a loop or a branch of `jax.lax`.
    """

    def __init__(self, function: Callable, arguments: Sequence[np.ndarray]) -> None:
        # Given the same function object again, JAX would return its cached trace.
        record = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)
        closed, shapes = record(*arguments)
        if converts_arrays():
            _release_conversions(closed)
        self._jaxpr = closed.jaxpr
        self._output_structure = jax.tree_util.tree_structure(shapes)
        self.code = _code_of(closed.jaxpr)
        self.data = closed.consts
        self.data_checksums = _checksums(closed.consts)
        equations = _equations(closed.jaxpr)
        self.size = len(equations)
        self.has_control_flow = any(each.primitive.name in _CONTROL_FLOW for each in equations)
        self._has_users_rules = any(map(_has_users_rule, equations))

    def with_rules(self, derivative: Callable, arguments: Sequence[np.ndarray]) -> "Trace":
        """This trace or, if it has derivative rules of the user's, that of its derivative.

        Such rules run only when a trace is differentiated, so only that shows what they read.

        Raises:
            NotImplementedError: If a later trace might not show that a rule's data has changed.
        """
        if not self._has_users_rules:
            return self
        whole = Trace(functools.partial(derivative, self), arguments)
        if converts_arrays() and any(isinstance(array, np.ndarray) for array in whole.data):
            # JAX keeps what a rule has read where `_release_conversions` cannot reach it.
            raise NotImplementedError("A derivative rule may hide changes of a numpy array")
        return whole

    def as_function(self) -> Callable:
        """A function of `(data, *arguments)` that keeps no reference to this trace's data."""
        jaxpr = self._jaxpr
        structure = self._output_structure
        return lambda data, *a: structure.unflatten(jax.core.eval_jaxpr(jaxpr, data, *a))

    def __call__(self, *arguments: Any) -> Any:
        return self.as_function()(self.data, *arguments)

    def copy_of_data(self) -> list:
        """The data as it is now. Even a JAX array may share a buffer that the user refills."""
        return jax.device_put([a if _is_key(a) else np.array(a) for a in self.data])


def is_tracing_error(error: Exception) -> bool:
    """Whether tracing or compiling caused this error, so that an uncompiled call may succeed."""
    is_from_jax = isinstance(error, _JAX_ERRORS) or isinstance(error.__cause__, _JAX_ERRORS)
    return is_from_jax or any(message in str(error) for message in _MESSAGES)


def converts_arrays() -> bool:
    """Whether x64 is off, so that JAX computes with a float32 copy of each float64 array.

    JAX makes that copy once, and reuses it for as long as anything holds it. So whatever holds it
    hides later changes of the array, even from uncompiled calls.
    """
    return not jax.config.jax_enable_x64


def _nested(jaxpr: Any) -> Iterator[Any]:
    """A jaxpr, and then all those inside its loops, branches and calls."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for value in equation.params.values():
            parts = value if isinstance(value, tuple) else (value,)
            for part in parts:
                if hasattr(part, "eqns"):
                    yield from _nested(part)


def _equations(jaxpr: Any) -> list:
    """The operations of a jaxpr and of those inside it."""
    return [equation for each in _nested(jaxpr) for equation in each.eqns]


def _literals(jaxpr: Any) -> list:
    """The scalars that are written into the operations of a jaxpr and of those inside it."""
    operands = (operand for equation in _equations(jaxpr) for operand in equation.invars)
    return [operand for operand in operands if hasattr(operand, "val")]


def _code_of(jaxpr: Any) -> Code:
    _, *inner = _nested(jaxpr)
    constants = [array for each in inner for array in getattr(each, "consts", ())]
    constants += [literal.val for literal in _literals(jaxpr)]
    callbacks = [equation.params.get("callback") for equation in _equations(jaxpr)]
    return Code(str(jaxpr), _checksums(constants), callbacks)


def _has_users_rule(equation: Any) -> bool:
    """Whether an operation has a derivative rule that the user may have written.

    The rules in JAX's own source, as that of `softplus`, read no data.
    """
    if not equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
        return False
    source = str(getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", ""))
    if "custom_derivatives" in source:  # `defjvps` hides the rule in a wrapper. `relu` uses it.
        source = str(equation.params["call_jaxpr"].jaxpr.debug_info).partition("'relu at ")[2]
    return jax.__path__[0] not in source


def _release_conversions(closed: Any) -> None:
    """Replace each numpy array in a new jaxpr by a copy, so that it holds none of JAX's own."""
    for index, array in enumerate(closed.consts):
        if isinstance(array, np.ndarray):
            closed.consts[index] = array.copy()
    for literal in _literals(closed.jaxpr):
        if isinstance(literal.val, np.ndarray):
            literal.val = literal.val.copy()


def _is_key(array: Any) -> bool:
    """Whether this is an array of random keys, which numpy cannot hold."""
    return isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _checksums(arrays: Sequence) -> list[int]:
    """A checksum of the bytes of each array, so that NaN equals NaN."""
    plain = (np.ravel(np.asarray(jax.random.key_data(a) if _is_key(a) else a)) for a in arrays)
    return [zlib.crc32(array.view(np.uint8).data) for array in plain]
