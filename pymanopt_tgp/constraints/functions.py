"""The user's constraint functions, checked, and their terms in the augmented Lagrangian.

With multipliers l, penalties r and floors b, the term of a constraint c is

    sum(v (l + r v / 2)),    v = max(c, b).

For an inequality b = -l / r, and for an equality it is minus infinity. The gradient is that of
sum(w c) with w = l + r v held fixed, which takes one backward pass. No Jacobian is ever formed.
"""

import abc
import contextlib
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymanopt_tgp.control.options import Options
from pymanopt_tgp.derivatives.checks import compare_quotients
from pymanopt_tgp.derivatives.differences import ProbeFailed
from pymanopt_tgp.evaluation.backends.base import Backend, Evaluation
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.geometry.bounds import bounds_of, interior
from pymanopt_tgp.geometry.lengths import Lengths
from pymanopt_tgp.support import arrays, bridge, checks
from pymanopt_tgp.support.arrays import Point, Vector
from pymanopt_tgp.support.domain import is_domain_error
from pymanopt_tgp.support.returned import to_array

KINDS = ("equalities", "inequalities")
# Stands for minus infinity, whose product with a multiplier of zero would not be zero.
LOWEST = -1e30
# The relative error of a pair's gradient that gives a warning, and the step off a singular start.
_SMALL = 1e-4
_USE_A_PAIR = "give a pair (function, gradient) of numpy functions"


def _is_two_functions(given: Any) -> bool:
    return isinstance(given, list | tuple) and len(given) == 2 and all(map(callable, given))


def checked_constraint(name: str, given: Any) -> Any:
    """A function, a pair or a list of those, with its lists copied."""
    if given is None or callable(given):
        return given
    if isinstance(given, list | tuple) and all(callable(x) or _is_two_functions(x) for x in given):
        return tuple(x if callable(x) else tuple(x) for x in given)
    raise TypeError(
        f"{name} must be a function or a pair (function, gradient), or a list of those, "
        f"got {given!r}"
    )


def _is_pair(given: Any, arguments: int) -> bool:
    """Whether this is two functions, of which the second takes weights after the point's arrays."""
    if not _is_two_functions(given):
        return False
    with contextlib.suppress(ValueError):  # A built-in function may have no signature.
        parameters = list(inspect.signature(bridge.undecorated(given[1])).parameters.values())
        # A further parameter with a default, as in `lambda x, k=k`, holds data and not weights.
        takes_more = (
            p.default in (p.empty, None)
            for p in parameters[arguments:][:1]
            if np.ndim(p.default) == 0
        )
        return any(takes_more) or any(p.kind is p.VAR_POSITIONAL for p in parameters)
    return True


class Constraint(abc.ABC):
    """One of the user's functions, wrapped for one run. Arrays here are flat.

    Attributes:
        name: Such as "equalities", or "inequalities[1]" for an item of a list.
        shape: That of the array that the user's function returned first.
        eps: The machine epsilon of that array.
        term: The backend of its term in the augmented Lagrangian.
        coefficients: The l, r and b of that term.
    """

    term: Backend
    coefficients: tuple[np.ndarray, ...]

    def __init__(self, name: str, function: Callable, geometry: Geometry) -> None:
        self.name, self.is_inequality = name, name.startswith("inequalities")
        self._function, self._geometry = bridge.undecorated(function), geometry
        self.shape: Any = None
        self._dtype: Any = None

    @abc.abstractmethod
    def _values(self, point: Point) -> Any: ...

    def values(self, point: Point) -> np.ndarray:
        """In double precision, and in memory of their own."""
        values = to_array(self._values(point)).astype(float)
        return np.maximum(values, LOWEST) if self.is_inequality else values

    def read_gradient(self, point: Point, returned: Any) -> Vector:
        return self._geometry.read_gradient(point, returned, f"The gradient of {self.name}")

    def check(self, point: Point, direction: Vector, jit: bool | None) -> None:
        """Raise unless values and gradient are finite, and compare them along a direction."""
        geometry = self._geometry
        self._require_finite(self.values(point).reshape(self.shape), self.name)
        point = interior(bounds_of(geometry), point)
        values = self.values(point)
        weights = np.random.default_rng(0).uniform(1, 2, values.size) * (values > LOWEST)
        self.coefficients = weights, np.zeros_like(values), np.full_like(values, LOWEST)
        self.term.begin(jit)
        gradient = self.read_gradient(point, self.term(point).gradient())
        for leaf in arrays.leaves(gradient):
            self._require_finite(leaf, f"The gradient of {self.name}")
        is_zero = not arrays.norm(gradient)
        if not (is_zero or self.term is self):
            return  # Autodiff is right, unless the function hides its argument from it.

        def quotient(t: float) -> float:
            moved = geometry.move(point, direction, -t)
            if not math.isfinite(change := weights @ (values_or_nan(self.values, moved) - values)):
                raise ProbeFailed
            return change / t

        slope = geometry.inner(point, geometry.gradient(point, gradient), direction)
        noise = self.eps * (
            weights @ np.abs(values) + arrays.norm(gradient) * geometry.rounding_scale(point)
        )
        mismatch = compare_quotients(slope, quotient, abs, noise, _SMALL * abs(slope))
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

    @staticmethod
    def _require_finite(array: np.ndarray, name: str) -> None:
        for index in np.argwhere(~np.isfinite(array))[:1].tolist():
            raise ValueError(
                f"{name} is not finite at the initial point: entry {index} is {array[tuple(index)]}"
            )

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
            advice = ". With autograd, use autograd.numpy in place of numpy" * (kind == "object")
            raise TypeError(
                f"{self.name} must return one array of real numbers, got {kind}{advice}"
            )
        shape, self._dtype = tuple(values.shape), dtype
        if self.shape not in (None, shape):
            raise ValueError(f"{self.name} changed its shape from {self.shape} to {shape}")
        is_single = "float32" in kind or "float16" in kind
        self.shape, self.eps = shape, arrays.epsilon(np.float32(0) if is_single else 0.0)
        return values.reshape(-1)


class PairConstraint(Constraint, Backend):
    """A numpy function, with the user's own gradient. It is the backend of its own term."""

    def __init__(self, name: str, pair: tuple[Callable, Callable], geometry: Geometry) -> None:
        super().__init__(name, pair[0], geometry)
        self._gradient, self._manifold, self.term = pair[1], geometry.manifold, self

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
        self._plain, self.term, self._constant = plain, term, term.constant
        plain.begin(jit)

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
            if str(error).startswith(self.name) or not self._runs_untraced(point):
                raise
            raise ValueError(
                f"{self.name} cannot be differentiated ({type(error).__name__}): write it in the "
                f"library of the cost, or {_USE_A_PAIR}"
            ) from error
        super().check(point, direction, jit)

    def _runs_untraced(self, point: Point) -> bool:
        """Whether it runs on plain arrays. If not, its error has nothing to do with autodiff."""
        arguments = bridge.to_arguments(self._geometry.manifold, arrays.copied(point))
        for given in (arguments, map(self._constant, arguments)):
            with contextlib.suppress(
                TypeError, AttributeError, NameError, ValueError, RuntimeError, LookupError
            ):
                self._function(*given)
                return True
        return False


class Constraints:
    """The equalities and then the inequalities of one run, as one flat array.

    Attributes:
        start: The start, checked. If a gradient is singular there, it is a point beside that.
        parts: Each constraint.
        is_inequality: A flag for each entry.
    """

    def __init__(self, options: Options, geometry: Geometry, cost: Backend, start: Point) -> None:
        self.parts: list[Constraint] = []
        self._is_listed: dict[str, bool] = {}
        for kind in KINDS:
            if (given := getattr(options, kind)) is None:
                continue
            is_single = callable(given) or _is_pair(
                given, len(bridge.to_arguments(geometry.manifold, start))
            )
            self._is_listed[kind] = not is_single
            for index, item in enumerate([given] if is_single else given):
                name = kind if is_single else f"{kind}[{index}]"
                self.parts.append(
                    AutodiffConstraint(name, item, geometry, cost, options.jit)
                    if callable(item)
                    else PairConstraint(name, item, geometry)
                )
        try:
            self._check(geometry, start, options.jit)
        except ValueError as error:  # The gradient of a norm is NaN at zero, but not beside it.
            if not str(error).startswith("The gradient of"):
                raise
            with contextlib.suppress(ValueError):
                self._check(
                    geometry,
                    geometry.move(start, _any_direction(geometry, start), _SMALL),
                    options.jit,
                )
            if not hasattr(self, "start"):
                raise
        sizes = [math.prod(part.shape) for part in self.parts]
        self.is_inequality = np.repeat([part.is_inequality for part in self.parts], sizes).astype(
            bool
        )
        self._ends = np.cumsum(sizes)[:-1]

    def _check(self, geometry: Geometry, start: Point, jit: bool | None) -> None:
        for part in self.parts:
            part.check(start, _any_direction(geometry, start) * math.sqrt(_SMALL), jit)
        self.start = start

    def split(self, flat: np.ndarray) -> list[np.ndarray]:
        """Views of the entries of each part."""
        return np.split(flat, self._ends)

    def values(self, point: Point) -> np.ndarray:
        return np.concatenate([np.empty(0), *(part.values(point) for part in self.parts)])

    def violations(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.is_inequality, np.maximum(values, 0), np.abs(values))

    def to_users(self, flat: np.ndarray) -> list[Any]:
        """For each kind, an array in the user's shape, a list of those, or None."""
        found: dict[str, list] = {kind: [] for kind in KINDS}
        for part, entries in zip(self.parts, self.split(flat), strict=False):
            found[KINDS[part.is_inequality]].append(entries.reshape(part.shape).copy())
        return [
            each if self._is_listed.get(kind) else next(iter(each), None)
            for kind, each in found.items()
        ]

    def from_users(self, given: list[Any]) -> np.ndarray:
        """The inverse of `to_users`, for the multipliers of an earlier result."""
        pieces = [np.empty(0)]
        for kind, theirs, ours in zip(KINDS, given, self.to_users(self.is_inequality), strict=True):
            found, needed = (
                [leaf.shape for leaf in arrays.leaves(each)] for each in (theirs, ours)
            )
            if found != needed:
                raise ValueError(
                    f"The multipliers of initial_point have the shapes {found} for the {kind}, but "
                    f"{needed} are needed. Pass its point alone to start without them"
                )
            pieces += map(np.ravel, arrays.leaves(theirs))
        return np.concatenate(pieces)


def _any_direction(geometry: Geometry, point: Point) -> Vector:
    """A random tangent vector, as long as `Lengths.difference_scale`."""
    draw = arrays.gaussian_like(point, np.random.default_rng(0))
    vector = geometry.gradient(interior(bounds_of(geometry), point), draw)
    length = Lengths(geometry).difference_scale(point)
    return vector * (length / (geometry.norm(point, vector) or 1))


def values_or_nan(values: Callable[[Point], np.ndarray], point: Point | None) -> Any:
    """Constraints at a point that the run chose, which may lie outside their domain."""
    try:
        if point is not None:
            return values(point)
    except Exception as error:
        if not is_domain_error(error):
            raise
    return math.nan
