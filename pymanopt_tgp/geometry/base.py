"""What a run needs to know about a manifold."""

import abc
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp.support import arrays, bridge, checks
from pymanopt_tgp.support.arrays import Point, Vector
from pymanopt_tgp.support.returned import to_vector


class Geometry(abc.ABC):
    """The operations of one run, on vectors in whichever coordinates suit the manifold.

    "Native" vectors are in pymanopt's coordinates, as users write gradients and preconditioners.
    """

    has_projection = False
    needs_survey = False  # Whether only the cost can say how long a step should be.

    def __init__(self, manifold: Manifold) -> None:
        self.manifold = manifold

    @abc.abstractmethod
    def read(self, given: Any, name: str) -> Point:
        """A checked copy of a user's point, in the manifold's shape and number field."""

    @abc.abstractmethod
    def settle(self, point: Point, name: str) -> Point:
        """The point of the manifold that `point` stands for; ValueError if there is none."""

    @abc.abstractmethod
    def gradient(self, point: Point, euclidean_gradient: Vector) -> Vector:
        """The Riemannian gradient, in memory of its own."""

    @abc.abstractmethod
    def move(self, point: Point, direction: Vector, tau: float) -> Point | None:
        """The point reached by the step -tau * direction; None if that is not finite."""

    @abc.abstractmethod
    def inner(self, point: Point, a: Vector, b: Vector) -> float: ...

    @abc.abstractmethod
    def norm(self, point: Point, vector: Vector) -> float: ...

    def transport(self, source: Point, target: Point, vector: Vector) -> Vector:
        return vector  # Ambient vectors at nearby points can be compared as they are.

    @abc.abstractmethod
    def to_native(self, point: Point, vector: Vector) -> Vector: ...

    @abc.abstractmethod
    def from_native(self, point: Point, native: Any, name: str) -> Vector:
        """A checked copy of what the user's function `name` returned."""

    def unit(self, point: Point) -> float:
        """The manifold's own length, such as a sphere's radius. Without one it is 1."""
        return 1.0

    def magnitude(self, point: Point) -> float:
        """The length that rounding is relative to: a step of eps times it changes nothing."""
        return self.unit(point)

    def reach(self, point: Point) -> float:
        """The length of a long step: the first one, and the yardstick of all others."""
        return self.unit(point)

    def extent(self, point: Point) -> float:
        """A length on which the cost is taken to vary. Probes are a small share of it."""
        return min(self.unit(point), max(self.magnitude(point), self.reach(point)))

    def anchor(self, point: Point, length: float) -> None:
        """Take the start, and the length that a survey of the cost found there."""
        return

    def outdates(self, point: Point, step: Vector, length: float) -> bool:
        """Whether the tangent space has turned so far over a step that older vectors mislead."""
        return length > 0.25 * self.unit(point)

    def largest_tau(self, point: Point, direction: Vector) -> float:
        """A cap on adaptive trial steps, for a manifold on which long ones do harm."""
        return math.inf


class ProjectedGeometry(Geometry):
    """A manifold with a nearest-point map and the metric of its ambient space.

    Vectors are ambient. A new manifold needs `nearest` and `tangent`.

    Attributes:
        block_axes: The axes along which entries are tied together, so that they must share a
            weight in a scaling. None is all of them.
    """

    has_projection = True
    is_complex = False
    has_constant_norm = True
    block_axes: tuple[int, ...] | None = None
    _norm = 0.0

    @abc.abstractmethod
    def nearest(self, ambient: Vector) -> Point | None:
        """The nearest point, or None if `ambient` is not finite. May reuse its memory."""

    @abc.abstractmethod
    def tangent(self, point: Point, ambient: Vector) -> Vector:
        """The tangent part, in memory of its own."""

    def normal(self, point: Point, ambient: Vector) -> Vector:
        return -self.tangent(point, ambient) + ambient

    def is_degenerate(self, ambient: Vector) -> bool:
        """Whether `ambient` is too close to singular to stand for one point."""
        return False

    def parts(self, point: Point, gradient: Vector) -> tuple[np.ndarray, Callable]:
        """Split the point into normal vectors, such as its columns, that a jump can replace.

        Args:
            point: The point to split.
            gradient: The Euclidean gradient there.

        Returns:
            The Lagrange multiplier of each part (the larger, the less the part earns), and a
            function that sums the parts with the given weights.
        """
        whole = self.normal(point, point)
        return np.array([arrays.dot(whole, gradient)]), lambda weights: whole * float(weights[0])

    def fewest_parts(self, point: Point) -> int:
        """How many parts must be replaced together for the point to change."""
        return 1

    def shape(self) -> tuple[int, ...]:
        return bridge.point_shape(self.manifold)

    def read(self, given: Any, name: str) -> Point:
        return read_array(given, name, self.shape(), self.is_complex)

    def settle(self, point: Point, name: str) -> Point:
        settled = None if self.is_degenerate(point) else self.nearest(point.copy())
        if settled is None:
            raise ValueError(
                f"{name} is zero or rank-deficient, so it has no single nearest point "
                f"on {self.manifold}"
            )
        return settled

    def gradient(self, point: Point, euclidean_gradient: Vector) -> Vector:
        return self.tangent(point, euclidean_gradient)

    def move(self, point: Point, direction: Vector, tau: float) -> Point | None:
        ambient = direction * -tau
        ambient += point
        return self.nearest(ambient)

    def inner(self, point: Point, a: Vector, b: Vector) -> float:
        return float(np.vdot(a, b).real)

    def norm(self, point: Point, vector: Vector) -> float:
        return arrays.norm(vector)

    def to_native(self, point: Point, vector: Vector) -> Vector:
        return vector

    def from_native(self, point: Point, native: Any, name: str) -> Vector:
        return to_vector(native, point, name).copy()

    def unit(self, point: Point) -> float:
        if not (self._norm and self.has_constant_norm):
            self._norm = arrays.norm(point) or 1.0
        return self._norm


def read_array(given: Any, name: str, shape: tuple[int, ...], is_complex: bool) -> np.ndarray:
    array = checks.array(name, given, real=not is_complex)
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but the manifold needs shape {shape}")
    # autograd drops the imaginary part of the gradient at a point of real type.
    return array.astype(np.result_type(array, np.complex64), copy=False) if is_complex else array


def read_sequence(given: Any, name: str, length: int) -> list:
    parts = list(given) if isinstance(given, list | tuple) or np.ndim(given) > 0 else [given]
    if len(parts) != length:
        raise ValueError(f"{name} must have {length} factors, but has {len(parts)}")
    return parts
