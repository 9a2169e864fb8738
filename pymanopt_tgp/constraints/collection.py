"""All constraints of a run: the forms in which users give them, and one flat array of entries."""

import inspect
import math
from typing import Any

import numpy as np

from pymanopt_tgp.constraints.functions import (
    AutodiffConstraint,
    Constraint,
    PairConstraint,
    SingularGradient,
)
from pymanopt_tgp.evaluation.backends.base import Backend
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.geometry.bounds import bounds_of, interior
from pymanopt_tgp.geometry.lengths import Lengths
from pymanopt_tgp.support import arrays, bridge
from pymanopt_tgp.support.arrays import Point, Vector
from pymanopt_tgp.support.options import Options

KINDS = ("equalities", "inequalities")
# The step off a start at which a gradient is singular, and the length along which gradients are
# checked, as shares of `Lengths.difference_scale`.
_NUDGE = 1e-4
_CHECKED_LENGTH = 1e-2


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
    try:
        parameters = list(inspect.signature(bridge.undecorated(given[1])).parameters.values())
    except ValueError:  # A built-in function may have no signature.
        return True
    if any(each.kind is each.VAR_POSITIONAL for each in parameters):
        return True
    by_name = inspect.Parameter.KEYWORD_ONLY, inspect.Parameter.VAR_KEYWORD
    positional = [each for each in parameters if each.kind not in by_name]
    if len(positional) <= arguments:
        return False
    # A further parameter with a default, as in `lambda x, k=k`, holds data and not weights.
    default = positional[arguments].default
    return default is inspect.Parameter.empty or default is None


class Constraints:
    """The equalities and then the inequalities of one run, as one flat array.

    Attributes:
        start: The start, checked. If a constraint's gradient is not finite there, it is a point
            nearby.
        parts: Each constraint.
        is_inequality: A flag for each entry.
    """

    def __init__(self, options: Options, geometry: Geometry, cost: Backend, start: Point) -> None:
        self.parts: list[Constraint] = []
        self._is_listed: dict[str, bool] = {}
        for kind in KINDS:
            if (given := getattr(options, kind)) is None:
                continue
            arguments = len(bridge.to_arguments(geometry.manifold, start))
            is_single = callable(given) or _is_pair(given, arguments)
            self._is_listed[kind] = not is_single
            for index, item in enumerate([given] if is_single else given):
                name = kind if is_single else f"{kind}[{index}]"
                self.parts.append(
                    AutodiffConstraint(name, item, geometry, cost, options.jit)
                    if callable(item)
                    else PairConstraint(name, item, geometry)
                )
        self.start = self._checked_start(geometry, start, options.jit)
        sizes = [math.prod(part.shape) for part in self.parts]
        flags = np.array([part.is_inequality for part in self.parts], bool)
        self.is_inequality = np.repeat(flags, sizes)
        self._ends = np.cumsum(sizes)[:-1]

    def _checked_start(self, geometry: Geometry, start: Point, jit: bool | None) -> Point:
        """The start, or a point nearby if a gradient is not finite there, as for |x| at x = 0."""
        try:
            self._check(geometry, start, jit)
        except SingularGradient as at_start:
            beside = geometry.move(start, _any_direction(geometry, start), _NUDGE)
            try:
                self._check(geometry, beside, jit)
            except (SingularGradient, ValueError):
                raise ValueError(str(at_start)) from None
            return beside
        return start

    def _check(self, geometry: Geometry, point: Point, jit: bool | None) -> None:
        for part in self.parts:
            part.check(point, _any_direction(geometry, point) * _CHECKED_LENGTH, jit)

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
            kind = "inequalities" if part.is_inequality else "equalities"
            found[kind].append(entries.reshape(part.shape).copy())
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
