"""One call of a JAX function, recorded as a jaxpr, in a form that can be compared with another.

A trace has two parts: its code, which is compiled, and its data, the arrays that the function read,
which are passed to the compiled code as arguments. So new data needs no new compilation.
"""

import collections
import copy
import functools
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core.primitives
import numpy as np

_JAX_ERRORS = (
    # A tracer where a value is needed.
    jax.errors.JAXTypeError,
    jax.errors.JAXIndexError,
    # An operation that does not compile. Old versions of JAX have the error in another place.
    getattr(jax.errors, "JaxRuntimeError", None) or jax.lib.xla_extension.XlaRuntimeError,
    NotImplementedError,
)
# Python, numpy and JAX also raise built-in errors for a tracer, which are known by these words.
_MESSAGES = "Tracer", "Traced<", "traced array", "dynamic start/stop"
_CONTROL_FLOW = "scan", "while", "cond"
# The operations whose printed form says all that they do. A host callback is not among them, nor is
# a primitive of another library. JAX does not export those that are given by name.
_PLAIN_PRIMITIVES = {
    value
    for module in (jax.lax, jax.lax.linalg, jax.extend.core.primitives)
    for name, value in vars(module).items()
    if name.endswith("_p")
}
_PLAIN_NAMES = {"platform_index", "geqrf", "geqp3", "random_wrap", "random_unwrap", "zeros_like"}
# A nested `jax.jit` compiles in the arrays that it reads. Up to this many bytes of them are taken
# for tables of coefficients, as some of JAX's own functions have. More are the user's data.
_MOST_SHARED_BYTES = 256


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


class Program:
    """A jaxpr as a function of its floating-point scalars, its data and its arguments.

    A scalar, such as a weight or a mean, often differs between data sets. Those inside a loop, a
    branch or a nested `jax.jit` stay in the code. So does an exponent, since a constant power
    compiles to far faster code. Equal scalars count as one, so that XLA still sees which operations
    are alike, such as the layers of a network, and compiles those only once.

    Attributes:
        scalars: The distinct values of the scalars, in one array for each type.
        identity: Equal for programs that compute the same from the same scalars, data and
            arguments. None if that cannot be told, or if the code holds the user's data.
    """

    def __init__(self, jaxpr: Any, output_structure: Any) -> None:
        self._jaxpr = jaxpr
        self._output_structure = output_structure
        values = collections.defaultdict[str, list](list)
        self._indices: dict[tuple, int] = {}
        for equation in jaxpr.eqns:
            for operand in equation.invars:
                if _is_free_scalar(operand, equation) and _value_of(operand) not in self._indices:
                    of_type = values[operand.aval.dtype.name]
                    self._indices[_value_of(operand)] = len(of_type)
                    of_type.append(operand.val)
        self.scalars = {dtype: np.array(each, dtype) for dtype, each in values.items()}
        self.identity = self._identity()

    def run(self, scalars: dict, data: list, *arguments: Any) -> Any:
        outputs = jax.core.eval_jaxpr(self._with_scalars(scalars), data, *arguments)
        return self._output_structure.unflatten(outputs)

    def _with_scalars(self, scalars: dict) -> Any:
        """The jaxpr with other values, which may be tracers, in place of its scalars."""
        values = {dtype: list(array) for dtype, array in scalars.items()}

        def replaced(operand: Any, equation: Any) -> Any:
            if not _is_free_scalar(operand, equation):
                return operand
            literal = copy.copy(operand)  # In JAX 0.4, the constructor would hash a tracer.
            literal.val = values[operand.aval.dtype.name][self._indices[_value_of(operand)]]
            return literal

        equations = [
            equation.replace(invars=[replaced(operand, equation) for operand in equation.invars])
            for equation in self._jaxpr.eqns
        ]
        return self._jaxpr.replace(eqns=equations)

    def _identity(self) -> Hashable | None:
        primitives = {equation.primitive for equation in _equations(self._jaxpr)}
        if any(each.name not in _PLAIN_NAMES for each in primitives - _PLAIN_PRIMITIVES):
            return None
        if (
            sum(np.size(a) * a.dtype.itemsize for a in _inner_arrays(self._jaxpr))
            > _MOST_SHARED_BYTES
        ):
            return None
        numbers = {dtype: np.arange(len(a), dtype=dtype) for dtype, a in self.scalars.items()}
        blank = self._with_scalars(numbers)
        constants = tuple(_bytes_of(each).tobytes() for each in _constants(blank))
        return str(blank), constants, self._output_structure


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

        Such rules run only when a trace is differentiated, so only the trace of the derivative
        shows the data that they read.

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

    @functools.cached_property
    def program(self) -> Program:
        """What is compiled. It keeps no reference to this trace's data."""
        return Program(self._jaxpr, self._output_structure)

    def __call__(self, *arguments: Any) -> Any:
        outputs = jax.core.eval_jaxpr(self._jaxpr, self.data, *arguments)
        return self._output_structure.unflatten(outputs)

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
    """The scalars that are written into a jaxpr and into those inside it."""
    operands = [operand for equation in _equations(jaxpr) for operand in equation.invars]
    operands += [
        output for each in _nested(jaxpr) for output in getattr(each, "jaxpr", each).outvars
    ]
    return [operand for operand in operands if hasattr(operand, "val")]


def _is_free_scalar(operand: Any, equation: Any) -> bool:
    """Whether an operand is a scalar that `Program` takes as an argument."""
    if not hasattr(operand, "val") or operand.aval.shape or equation.primitive.name == "pow":
        return False
    return operand.aval.dtype in (np.float32, np.float64, np.complex64, np.complex128)


def _value_of(scalar: Any) -> tuple[str, bytes]:
    """The type and the bytes of a scalar operand, which tell 0 from -0."""
    dtype = scalar.aval.dtype
    return dtype.name, np.asarray(scalar.val, dtype).tobytes()


def _inner_arrays(jaxpr: Any) -> list:
    """The arrays that the loops, branches and calls of a jaxpr hold for themselves."""
    _, *inner = _nested(jaxpr)
    return [array for each in inner for array in getattr(each, "consts", ())]


def _constants(jaxpr: Any) -> list:
    """The values that a jaxpr holds apart from its data. Its text may round them or omit them."""
    return _inner_arrays(jaxpr) + [literal.val for literal in _literals(jaxpr)]


def _code_of(jaxpr: Any) -> Code:
    callbacks = [equation.params.get("callback") for equation in _equations(jaxpr)]
    return Code(str(jaxpr), _checksums(_constants(jaxpr)), callbacks)


def _has_users_rule(equation: Any) -> bool:
    """Whether an operation has a derivative rule that the user may have written.

    The rules in JAX's own source, as that of `softplus`, read no data. The exception is the rule of
    `jax.lax.custom_root`, which calls the user's functions.
    """
    if not equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
        return False
    source = str(getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", ""))
    if "custom_derivatives" in source:  # `defjvps` hides the rule in a wrapper. `relu` uses it.
        source = str(equation.params["call_jaxpr"].jaxpr.debug_info).partition("'relu at ")[2]
    return jax.__path__[0] not in source or "_root_jvp" in source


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


def _bytes_of(array: Any) -> np.ndarray:
    plain = np.asarray(jax.random.key_data(array) if _is_key(array) else array)
    return np.ravel(plain).view(np.uint8)


def _checksums(arrays: Sequence) -> list[int]:
    """A checksum of the bytes of each array, so that NaN equals NaN."""
    return [zlib.crc32(_bytes_of(array).data) for array in arrays]
