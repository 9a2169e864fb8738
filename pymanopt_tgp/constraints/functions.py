"""One constraint function of the user's, checked, and its term in the augmented Lagrangian.

With multipliers l, penalties r and floors b, the term of a constraint c is

    sum(v (l + r v / 2)),    v = max(c, b).

For an inequality b = -l / r, and for an equality it is minus infinity. The gradient is that of
sum(w c) with w = l + r v held fixed, which takes one backward pass. No Jacobian is ever formed.
"""

import abc
import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymanopt_tgp.evaluation.backends.base import Backend, Evaluation
from pymanopt_tgp.evaluation.derivative_checks import compare_quotients
from pymanopt_tgp.evaluation.differences import ProbeFailed
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.geometry.bounds import bounds_of, interior, within
from pymanopt_tgp.support import arrays, bridge, checks
from pymanopt_tgp.support.arrays import Point, Vector
from pymanopt_tgp.support.domain import is_domain_error
from pymanopt_tgp.support.returned import to_array

# Stands for minus infinity, whose product with a multiplier of zero would not be zero.
LOWEST = -1e30
# A warning is given if a gradient that the user wrote has a larger relative error than this.
_WARNED_ERROR = 1e-4
_USE_A_PAIR = "give a pair of numpy functions, function(*point) and gradient(*point, weights)"


class InvalidValues(ValueError, TypeError):
    """A constraint has returned something other than a real array of its shape."""

    def __reduce__(self) -> tuple:
        return ValueError, self.args  # A stored result names no inner module, which may move.


class SingularGradient(Exception):
    """A constraint's gradient is not finite at the start. It never reaches the user."""


class Constraint(abc.ABC):
    """One of the user's functions, wrapped for one run. Arrays here are flat.

    Attributes:
        name: Such as "equalities", or "inequalities[1]" for an item of a list.
        shape: The shape of the array that the user's function returned at its first call.
        eps: The machine epsilon of that array.
        term: The backend of its term in the augmented Lagrangian.
        coefficients: The l, r and b of that term.
    """

    term: Backend
    coefficients: tuple[np.ndarray, ...]

    def __init__(self, name: str, function: Callable, geometry: Geometry) -> None:
        self.name = name
        self.is_inequality = name.startswith("inequalities")
        self._function = bridge.undecorated(function)
        self._geometry = geometry
        self.shape: Any = None
        self._dtype: Any = None

    @abc.abstractmethod
    def _values(self, point: Point) -> Any: ...

    def values(self, point: Point) -> np.ndarray:
        """Evaluate the function. The array is in double precision, and in memory of its own."""
        values = to_array(self._values(point)).astype(float)
        return np.maximum(values, LOWEST) if self.is_inequality else values

    def trace_again(self, jit: bool | None, data_may_change: bool, fixed_steps: bool) -> None:
        """Make compiled code read the coefficients and the user's data anew at its next call."""
        self.term.begin(jit, data_may_change, fixed_steps)

    def read_gradient(self, point: Point, returned: Any) -> Vector:
        return self._geometry.read_gradient(point, returned, f"The gradient of {self.name}")

    def check(self, point: Point, direction: Vector, jit: bool | None) -> None:
        """Raise unless values and gradient are finite, and compare them along a direction."""
        geometry = self._geometry
        values = self.values(point).reshape(self.shape)
        if not arrays.is_finite(values):
            raise ValueError(_describe_non_finite(values, self.name))
        bounds = bounds_of(geometry)
        point = interior(bounds, point)
        direction = within(bounds, point, direction)
        values = self.values(point)
        weights = np.random.default_rng(0).uniform(1, 2, values.size)
        weights[~(values > LOWEST)] = 0
        self.coefficients = weights, np.zeros_like(values), np.full_like(values, LOWEST)
        self.term.begin(jit)
        gradient = self.read_gradient(point, self.term(point).gradient())
        for leaf in arrays.leaves(gradient):
            if not arrays.is_finite(leaf):
                raise SingularGradient(_describe_non_finite(leaf, f"The gradient of {self.name}"))
        is_zero = not arrays.norm(gradient)
        if not (is_zero or self.term is self):
            return  # Trust autodiff unless it gives 0, which may mean that it lost track of x.

        def quotient(t: float) -> float:
            moved = geometry.move(point, direction, -t)
            change = weights @ (values_or_nan(self.values, moved) - values)
            if not math.isfinite(change):
                raise ProbeFailed
            return change / t

        slope = geometry.inner(point, geometry.gradient(point, gradient), direction)
        noise = self.eps * (
            weights @ np.abs(values) + arrays.norm(gradient) * geometry.rounding_scale(point)
        )
        mismatch = compare_quotients(slope, quotient, abs, noise, _WARNED_ERROR * abs(slope))
        if mismatch.is_wrong:
            if is_zero:
                raise ValueError(
                    f"{self.name} cannot be differentiated: "
                    "its values change, but its gradient is 0"
                )
            checks.warn(
                f"The gradient of {self.name} disagrees with differences of its values, "
                f"by {mismatch.error:.0%}"
            )

    def _flat(self, values: Any) -> Any:
        """Checks what the function returned, in the array type of any library, and flattens it."""
        dtype = getattr(values, "dtype", type(values))
        if dtype is self._dtype and values.shape == self.shape:
            return values.reshape(-1)
        kind = getattr(dtype, "__name__", None) or str(dtype)
        if "complex" in kind:
            raise InvalidValues(
                f"{self.name} must be real, but is complex: return its real and imaginary parts"
            )
        if not (hasattr(values, "dtype") and ("float" in kind or "int" in kind)):
            message = f"{self.name} must return one array of real numbers, got {kind}"
            if kind == "object":
                message += ". With autograd, use autograd.numpy in place of numpy"
            raise InvalidValues(message)
        shape = tuple(values.shape)
        if self.shape not in (None, shape):
            raise InvalidValues(f"{self.name} changed its shape from {self.shape} to {shape}")
        is_single = "float32" in kind or "float16" in kind
        self.shape = shape
        self._dtype = dtype
        self.eps = arrays.epsilon(np.float32(0) if is_single else 0.0)
        return values.reshape(-1)


class PairConstraint(Constraint, Backend):
    """A numpy function, with the user's own gradient. It is the backend of its own term."""

    def __init__(self, name: str, pair: tuple[Callable, Callable], geometry: Geometry) -> None:
        super().__init__(name, pair[0], geometry)
        self._gradient = pair[1]
        self._manifold = geometry.manifold
        self.term = self

    def _values(self, point: Point) -> np.ndarray:
        returned = self._function(*bridge.to_arguments(self._manifold, point))
        with contextlib.suppress(ValueError):  # A ragged list stays a list, and is refused.
            returned = to_array(returned)
        return self._flat(returned)

    def _weighted_gradient(self, point: Point, weights: np.ndarray) -> Any:
        arguments = bridge.to_arguments(self._manifold, point)
        returned = self._gradient(*arguments, weights.reshape(self.shape))
        return bridge.from_arguments(
            self._manifold,
            [returned] if self._manifold.point_layout == 1 else returned,
            f"The gradient of {self.name}",
        )

    def __call__(self, point: Point) -> Evaluation:
        multipliers, penalties, floors = self.coefficients
        v = np.maximum(self._values(point), floors)
        weights = penalties * v + multipliers
        value = v @ (weights + multipliers) / 2
        return Evaluation(value, lambda: self._weighted_gradient(point, weights))


class AutodiffConstraint(Constraint):
    """A function in the library of the cost.

    The coefficients are arrays that the traced term reads, so JAX compiles it only once.
    """

    def __init__(
        self, name: str, function: Callable, geometry: Geometry, cost: Backend, jit: bool | None
    ) -> None:
        super().__init__(name, function, geometry)
        plain = cost.for_function(lambda *a: self._flat(self._function(*a)) * 1.0, name)
        term = cost.for_function(self._term, f"term of {name}")
        if plain is None or term is None:
            raise ValueError(
                f"{name} cannot be differentiated, since the cost is written for numpy: "
                f"{_USE_A_PAIR}, or decorate the cost for autograd, JAX or PyTorch"
            )
        self._plain = plain
        self.term = term
        self._constant = term.constant
        plain.begin(jit)

    def trace_again(self, jit: bool | None, data_may_change: bool, fixed_steps: bool) -> None:
        super().trace_again(jit, data_may_change, fixed_steps)
        self._plain.begin(jit, data_may_change, fixed_steps)

    def _term(self, *arguments: Any) -> Any:
        multipliers, penalties, floors = map(self._constant, self.coefficients)
        v = (self._flat(self._function(*arguments)) + 0 * multipliers).clip(floors, None)
        return (v * (multipliers + penalties * v / 2)).sum()

    def _values(self, point: Point) -> Any:
        return self._plain(point).value

    def check(self, point: Point, direction: Vector, jit: bool | None) -> None:
        try:
            self._plain(point).gradient()
        except Exception as error:
            if isinstance(error, InvalidValues) or not self._try_untraced(point):
                raise
            raise ValueError(
                f"{self.name} cannot be differentiated ({type(error).__name__}): write it in the "
                f"library of the cost, or {_USE_A_PAIR}"
            ) from error
        super().check(point, direction, jit)

    def _try_untraced(self, point: Point) -> bool:
        """Call the function on plain arrays. If that fails too, autodiff is not the cause."""
        arguments = bridge.to_arguments(self._geometry.manifold, arrays.copied(point))
        for given in (arguments, map(self._constant, arguments)):
            with contextlib.suppress(
                TypeError, AttributeError, NameError, ValueError, RuntimeError, LookupError
            ):
                self._function(*given)
                return True
        return False


def _describe_non_finite(array: np.ndarray, name: str) -> str:
    index = np.argwhere(~np.isfinite(array))[0].tolist()
    return f"{name} is not finite at the initial point: entry {index} is {array[tuple(index)]}"


def values_or_nan(values: Callable[[Point], np.ndarray], point: Point | None) -> Any:
    """Constraints at a point that the run chose, which may lie outside their domain."""
    try:
        if point is not None:
            return values(point)
    except Exception as error:
        if not is_domain_error(error):
            raise
    return math.nan
