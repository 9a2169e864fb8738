"""One call of a JAX function, recorded as a jaxpr, in a form that can be compared with another.

A trace has two parts: its code, which is compiled, and its data, the arrays that the function read,
which are passed to the compiled code as arguments. So new data needs no new compilation.
"""

import functools
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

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


class Trace:
    """What one call of a function computed from its arguments. Calling it computes that again.

    Attributes:
        code: Equal for traces that compute the same from the same arguments and data.
        identity: The code, and a checksum of the data.
        size: The number of operations.
        has_control_flow: Whether it has a loop or a branch of `jax.lax`.
    """

    def __init__(self, function: Callable, arguments: Sequence[np.ndarray]) -> None:
        # Given the same function object again, JAX would return its cached trace.
        closed, self._shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(
            *arguments
        )
        if converts_arrays():
            _release_conversions(closed)
        self.jaxpr = closed.jaxpr
        self.data = closed.consts
        inner = list(_nested(self.jaxpr))
        equations = [equation for code in inner for equation in code.eqns]
        constants = [part for code in inner[1:] for part in getattr(code, "consts", ())]
        constants += [literal.val for literal in _literals(self.jaxpr)]
        # The text names a host callback only by its `repr`, which two objects may share.
        callbacks = [equation.params.get("callback") for equation in equations]
        self.code = str(self.jaxpr), _checksums(constants), callbacks
        self.identity = self.code, _checksums(self.data)
        self.size = len(equations)
        self.has_control_flow = any(each.primitive.name in _CONTROL_FLOW for each in equations)
        self._has_users_rules = any(map(_has_users_rule, equations))

    def with_rules(self, derivative: Callable, arguments: Sequence[np.ndarray]) -> "Trace":
        """This trace or, if it has derivative rules of the user's, that of its derivative.

        Such rules run only when a trace is differentiated, so only that shows what they read.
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
        jaxpr, structure = self.jaxpr, jax.tree_util.tree_structure(self._shapes)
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


def _nested(code: Any) -> Iterator[Any]:
    """A jaxpr, and all those inside its loops, branches and calls."""
    yield code
    for equation in code.eqns:
        for value in equation.params.values():
            for part in value if isinstance(value, tuple) else (value,):
                if hasattr(part, "eqns"):
                    yield from _nested(part)


def _has_users_rule(equation: Any) -> bool:
    """JAX's own rules, as of `softplus`, read no data. In doubt, a rule is the user's."""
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


def _literals(jaxpr: Any) -> list:
    """The scalars that are written into the operations of a jaxpr and of those inside it."""
    operands = (v for code in _nested(jaxpr) for equation in code.eqns for v in equation.invars)
    return [operand for operand in operands if hasattr(operand, "val")]


def _is_key(array: Any) -> bool:
    return isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _checksums(arrays: Sequence) -> list[int]:
    """Of the bytes, so that NaN equals NaN."""
    plain = (np.ravel(np.asarray(jax.random.key_data(a) if _is_key(a) else a)) for a in arrays)
    return [zlib.crc32(array.view(np.uint8).data) for array in plain]
