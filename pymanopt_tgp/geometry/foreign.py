"""A manifold of the user's own, through its retraction, vector transport and metric.

It needs only the methods that `SteepestDescent` calls. Without `inner_product`, the polarization
identity gives it from `norm`. Without `transport`, a vector is projected at the new point.
"""

import numbers
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp.geometry.base import Geometry, PlainGeometry, read_array, read_sequence
from pymanopt_tgp.geometry.retracted import attempt, norm_in_metric, retract
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Blocks, Point, Vector
from pymanopt_tgp.support.returned import to_vector


class _Boxed:
    """A user's tangent vector that is no array. It needs only `a + b` and `number * a`."""

    __array_ufunc__ = None

    def __init__(self, native: Any) -> None:
        self.native = native

    def __add__(self, other: "_Boxed") -> "_Boxed":
        return _Boxed(self.native + other.native)

    def __sub__(self, other: "_Boxed") -> "_Boxed":
        return self + other * -1.0

    def __mul__(self, factor: float) -> "_Boxed":
        return _Boxed(float(factor) * self.native)

    __rmul__ = __mul__


class ForeignGeometry(Geometry):
    """Vectors are in the manifold's own coordinates. Points may be any objects.

    Args:
        manifold: The manifold.
        parent: The geometry of the known manifold that it is a subclass of, if any. Its
            inequalities, such as being positive definite, are taken to hold here too.
    """

    def __init__(self, manifold: Manifold, parent: PlainGeometry | None) -> None:
        super().__init__(manifold)
        self._parent = parent
        self._missing: set[str] = set()

    def _optional(self, name: str, *arguments: Any) -> Any:
        """The result of a method, or None if the manifold lacks it. Then it is not tried again."""
        if name in self._missing:
            return None
        result = attempt(getattr(self.manifold, name), *arguments)
        if result is None:
            self._missing.add(name)
        return result

    def read(self, given: Any, name: str) -> Point:
        layout = self.manifold.point_layout
        if layout != 1:
            parts = read_sequence(given, name, layout if isinstance(layout, int) else len(layout))
            given = given if isinstance(given, list | tuple) else parts
            return arrays.rebuilt(given, [_read_leniently(part, name) for part in parts])
        point = _read_leniently(given, name)
        if type(point) is np.ndarray and is_complex(self.manifold, self._parent, point):
            return read_array(point, name, True)
        return point

    def make_feasible(self, point: Point, name: str) -> Point:
        if not self.contains(point):
            raise ValueError(f"{name} is not on {self.manifold}")
        return point

    def contains(self, point: Point) -> bool:
        if self._parent and type(point) is np.ndarray:
            return self._parent.contains(point)
        return True

    def read_gradient(
        self, point: Point, returned: Any, name: str = "The Euclidean gradient"
    ) -> Vector:
        if type(point) is not np.ndarray:
            return returned
        # A user may give a real start on a complex manifold, whose vectors are still complex.
        like = point * 1j if np.iscomplexobj(returned) else point
        return super().read_gradient(np.asarray(like), returned, name)

    def gradient(self, point: Point, euclidean_gradient: Vector) -> Vector:
        native = self.manifold.euclidean_to_riemannian_gradient(point, euclidean_gradient)
        return _boxed(arrays.copied(native))

    def move(self, point: Point, direction: Vector, tau: float) -> Point | None:
        moved = retract(self.manifold, point, self.to_native(point, -tau * direction))
        return moved if moved is not None and self.contains(moved) else None

    def inner(self, point: Point, a: Vector, b: Vector) -> float:
        natives = self.to_native(point, a), self.to_native(point, b)
        value = self._optional("inner_product", point, *natives)
        if value is not None:
            return float(np.real(value))
        size_a, size_b = self.norm(point, a), self.norm(point, b)
        if size_a * size_b == 0:
            return 0.0
        a, b = a * (1 / size_a), b * (1 / size_b)
        return size_a * size_b * (self.norm(point, a + b) ** 2 - self.norm(point, a - b) ** 2) / 4

    def norm(self, point: Point, vector: Vector) -> float:
        return norm_in_metric(self.manifold, point, self.to_native(point, vector))

    def transport(self, source: Point, target: Point, vector: Vector) -> Vector:
        native = self.to_native(source, vector)
        carried = self._optional("transport", source, target, native)
        if carried is None:
            ambient = self._optional("embedding", source, native)
            if ambient is not None:
                carried = self._optional("projection", target, ambient)
        return vector if carried is None else _boxed(carried)

    def to_native(self, point: Point, vector: Vector) -> Vector:
        return vector.native if isinstance(vector, _Boxed) else vector

    def from_native(self, point: Point, native: Any, name: str) -> Vector:
        zero = self._optional("zero_vector", point)
        if type(zero) is np.ndarray and zero.dtype != object:
            like = np.zeros(zero.shape, np.result_type(*arrays.leaves([point, native]), np.float32))
            return to_vector(native, like, name).copy()
        if type(native) in (list, tuple) and isinstance(zero, list | tuple):
            native = arrays.rebuilt(zero, list(native))
        return _boxed(arrays.copied(native))


def is_complex(manifold: Manifold, parent: PlainGeometry | None, point: np.ndarray) -> bool:
    """Whether points are complex, without `random_point`, which would advance `np.random`."""
    if np.iscomplexobj(point) or (parent and parent.is_complex):
        return True
    return bool(np.iscomplexobj(attempt(manifold.zero_vector, point)))


def _read_leniently(given: Any, name: str) -> Point:
    """Arrays and nested lists of numbers are checked and copied. Other objects pass as they are."""
    if isinstance(given, list | tuple) and not _spells_array(given):
        return arrays.rebuilt(given, [_read_leniently(part, name) for part in given])
    if arrays.is_numeric(given) or isinstance(given, list | tuple):
        return read_array(given, name, np.iscomplexobj(given))
    return given


def _spells_array(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_spells_array, value))
    return isinstance(value, numbers.Number)


def _boxed(native: Any) -> Vector:
    if isinstance(native, np.ndarray | np.generic | float):
        return native
    return Blocks(native) if type(native) in (list, tuple) else _Boxed(native)
