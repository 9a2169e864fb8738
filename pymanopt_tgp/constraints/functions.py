"""The user's constraint functions, checked, and their terms in the augmented Lagrangian.

With weights w and shifts a, the term of a constraint c is sum(u (a + u / 2)), where u = w c for
equalities and u = max(w c, -a) for inequalities. Its gradient is that of sum(w (a + u) c) with
w (a + u) held fixed, which takes one backward pass. No Jacobian is ever formed.
"""

import abc
import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymanopt_tgp.evaluation.backends.base import Backend, Pending
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.support import arrays, bridge
from pymanopt_tgp.support.arrays import Point, Vector
from pymanopt_tgp.support.domain import is_domain_error
from pymanopt_tgp.support.returned import to_array

_USE_A_PAIR = "give a pair (function, gradient) of numpy functions"


def checked_constraint(name: str, given: Any) -> Callable | tuple[Callable, Callable] | None:
    if given is None or callable(given):
        return given
    if isinstance(given, list | tuple) and len(given) == 2 and all(map(callable, given)):
        return given[0], given[1]
    raise TypeError(f"{name} must be a function or a pair (function, gradient), got {given!r}")


class Constraint(abc.ABC):
    """The user's `equalities` or `inequalities`, wrapped for one run. Arrays here are flat.

    Attributes:
        name: "equalities" or "inequalities".
        shape: That of the array that the user's function returned first.
        eps: The machine epsilon of that array.
        term: The backend of its term in the augmented Lagrangian, once `set_term` has been called.
    """

    term: Backend

    def __init__(self, name: str, function: Callable, geometry: Geometry) -> None:
        self.name, self.is_inequality = name, name == "inequalities"
        self._function, self._geometry = bridge.undecorated(function), geometry
        self.shape: tuple[int, ...] | None = None
        self.eps = 0.0
        self._dtype: Any = None

    @abc.abstractmethod
    def values(self, point: Point) -> np.ndarray:
        """In double precision, and in memory of their own."""

    @abc.abstractmethod
    def gradient(self, point: Point, weights: np.ndarray) -> Vector:
        """The Euclidean gradient of sum(weights * values)."""

    def set_term(self, weights: np.ndarray, shifts: np.ndarray) -> None:
        self._weights, self._shifts = weights, shifts

    def first_values(self, start: Point) -> np.ndarray:
        """The values at the start, where they must be finite."""
        values = self.values(start)
        if not np.isfinite(values).all():
            raise ValueError(f"{self.name} is not finite at the initial point")
        return values

    def check_gradient(self, start: Point, nearby: Callable[[], Point | None]) -> None:
        """Raise if the gradient is not finite at the start, or is zero where the values change."""
        weights = np.random.default_rng(0).uniform(1, 2, math.prod(self.shape or ()))
        gradient = self.gradient(start, weights)
        if not arrays.is_finite(gradient):
            raise ValueError(f"The gradient of {self.name} is not finite at the initial point")
        if arrays.norm(gradient):
            return
        point, values = nearby(), self.values(start)
        try:
            has_changed = point is not None and (abs(self.values(point) - values) > 0).any()
            is_cut = has_changed and not arrays.norm(self.gradient(point, weights))
        except Exception as error:
            if not is_domain_error(error):
                raise
            return
        if is_cut:
            raise ValueError(
                f"{self.name} cannot be differentiated: its values change, but its gradient is 0"
            )

    def read_gradient(self, point: Point, returned: Any) -> Vector:
        return self._geometry.read_gradient(point, returned, f"The gradient of {self.name}")

    def _flat(self, values: Any) -> Any:
        """Checks what the function returned, in the array type of any library, and flattens it."""
        dtype = getattr(values, "dtype", type(values))
        if dtype is self._dtype and values.shape == self.shape:
            return values.reshape(-1)
        kind = getattr(dtype, "__name__", None) or str(dtype)
        if "complex" in kind:
            raise ValueError(
                f"{self.name} must be real, but is complex: return its real and imaginary parts"
            )
        if not (hasattr(values, "dtype") and ("float" in kind or "int" in kind)):
            raise TypeError(f"{self.name} must return one array of real numbers, got {kind}")
        shape = tuple(values.shape)
        if self.shape is None:
            self.shape, self._dtype = shape, dtype
            is_single = "float32" in kind or "float16" in kind
            self.eps = arrays.epsilon(np.float32(0) if is_single else 0.0)
        if shape != self.shape:
            raise ValueError(f"{self.name} changed its shape from {self.shape} to {shape}")
        return values.reshape(-1)


class PairConstraint(Constraint, Backend):
    """A numpy function, with the user's own gradient. It is the backend of its own term."""

    def __init__(self, name: str, pair: tuple[Callable, Callable], geometry: Geometry) -> None:
        super().__init__(name, pair[0], geometry)
        self._gradient, self._manifold, self.term = pair[1], geometry.manifold, self

    def values(self, point: Point) -> np.ndarray:
        returned = self._function(*bridge.to_arguments(self._manifold, point))
        with contextlib.suppress(ValueError):  # A ragged list stays a list, and is refused.
            returned = to_array(returned)
        return self._flat(returned).astype(float)

    def gradient(self, point: Point, weights: np.ndarray) -> Vector:
        return self.read_gradient(point, self._raw_gradient(point, weights.copy()))

    def _raw_gradient(self, point: Point, weights: np.ndarray) -> Any:
        arguments = bridge.to_arguments(self._manifold, point)
        returned = self._gradient(*arguments, weights.reshape(self.shape or ()))
        if self._manifold.point_layout == 1:
            return returned
        if not isinstance(returned, list | tuple) or len(returned) != len(arguments):
            raise ValueError(
                f"The gradient of {self.name} must be a list of {len(arguments)} arrays"
            )
        return bridge.from_arguments(self._manifold, returned)

    def __call__(self, point: Point) -> Pending:
        weights, shifts, u = self._weights, self._shifts, self.values(point)
        u *= weights
        if self.is_inequality:
            np.maximum(u, -shifts, out=u)
        return u @ shifts + u @ u / 2, lambda: self._raw_gradient(point, (u + shifts) * weights)


class AutodiffConstraint(Constraint):
    """A function in the library of the cost.

    Weights and shifts are arrays that the traced functions read, so JAX compiles each only once.
    """

    def __init__(
        self, name: str, function: Callable, geometry: Geometry, cost: Backend, jit: bool | None
    ) -> None:
        super().__init__(name, function, geometry)
        weighted = cost.for_function(self._weighted_values, name)
        term = cost.for_function(self._term, f"term of {name}")
        if weighted is None or term is None:
            raise ValueError(
                f"{name} cannot be differentiated, since the cost is written for numpy: "
                f"{_USE_A_PAIR}, or decorate the cost for autograd, JAX or PyTorch"
            )
        self._weighted, self.term, self._constant, self._jit = weighted, term, term.constant, jit
        self._factors: np.ndarray | None = None  # None stands for ones, of a shape yet unknown.
        self._weighted.begin(jit)

    def _weighted_values(self, *arguments: Any) -> Any:
        values = self._flat(self._function(*arguments))
        factors = np.ones(values.shape[0]) if self._factors is None else self._factors
        return values * self._constant(factors)

    def _term(self, *arguments: Any) -> Any:
        shifts = self._constant(self._shifts)
        u = self._flat(self._function(*arguments)) * self._constant(self._weights)
        if self.is_inequality:  # The maximum, in operations that all libraries spell alike.
            is_active = u > -shifts
            u = u * is_active - shifts * ~is_active
        return (u * (shifts + u / 2)).sum()

    def _call(self, point: Point, factors: np.ndarray | None) -> Pending:
        if factors is not self._factors:
            self._factors = factors
            self._weighted.begin(self._jit)  # Compiled code holds the old factors.
        return self._weighted(point)

    def values(self, point: Point) -> np.ndarray:
        return to_array(self._call(point, None)[0]).astype(float)

    def gradient(self, point: Point, weights: np.ndarray) -> Vector:
        return self.read_gradient(point, self._call(point, weights)[1]())

    def first_values(self, start: Point) -> np.ndarray:
        try:
            self._call(start, None)[1]()
        except Exception as error:
            is_named = str(error).startswith(self.name)
            if is_named or not self._runs_untraced(start):
                raise
            raise ValueError(
                f"{self.name} cannot be differentiated ({type(error).__name__}): write it in the "
                f"library of the cost, or {_USE_A_PAIR}"
            ) from error
        return super().first_values(start)

    def _runs_untraced(self, point: Point) -> bool:
        """Whether it runs on plain arrays. If not, its error has nothing to do with autodiff."""
        arguments = bridge.to_arguments(self._geometry.manifold, arrays.copied(point))
        for given in (arguments, map(self._constant, arguments)):
            with contextlib.suppress(Exception):
                self._function(*given)
                return True
        return False


class Constraints:
    """The equalities and then the inequalities of one run, as one flat array.

    Attributes:
        parts: Each constraint that was given, with its slice of that array.
        start_values: The array at the start point.
        is_inequality: A flag for each entry.
    """

    def __init__(
        self, options: dict[str, Any], geometry: Geometry, cost: Backend, start: Point
    ) -> None:
        self.parts: list[tuple[Constraint, slice]] = []
        self.start_values, self.is_inequality = np.empty(0), np.empty(0, bool)
        for name in ("equalities", "inequalities"):
            if (given := options[name]) is None:
                continue
            part = (
                PairConstraint(name, given, geometry)
                if isinstance(given, tuple)
                else AutodiffConstraint(name, given, geometry, cost, options["jit"])
            )
            values, offset = part.first_values(start), self.start_values.size
            self.parts.append((part, slice(offset, offset + values.size)))
            self.start_values = np.append(self.start_values, values)
            self.is_inequality = np.append(
                self.is_inequality, np.full(values.size, part.is_inequality)
            )

    def values(self, point: Point) -> np.ndarray:
        return np.concatenate([part.values(point) for part, _ in self.parts])

    def violations(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.is_inequality, np.maximum(values, 0), np.abs(values))

    def in_users_shapes(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        return {part.name: flat[at].reshape(part.shape or ()).copy() for part, at in self.parts}
