"""The operations that an optimizer needs from a manifold: retraction, metric, gradient, Hessian.

A `Geometry` wraps a pymanopt manifold, and knows nothing of the run. It may store tangent vectors
in other coordinates than pymanopt does.

In a `PlainGeometry` these are "working coordinates": arrays whose
Euclidean inner product is the Riemannian metric, so that the vector transport is the identity.
"""

import abc
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp.support import arrays, bridge, checks
from pymanopt_tgp.support.arrays import Point, Vector
from pymanopt_tgp.support.returned import to_vector

# From a vector and its product with the Euclidean Hessian to that with the Riemannian one.
HessianRule = Callable[[Vector, Vector], Vector]


class Geometry(abc.ABC):
    """The operations on vectors in whichever coordinates suit the manifold.

    "Native" vectors are in pymanopt's coordinates, as users write gradients and preconditioners.
    """

    is_plain = False  # Whether vectors are in working coordinates, with a Euclidean metric.
    has_nearest_point = False  # Whether the nearest point to any array is known.
    is_ambient = False  # Whether a vector is a plain change of the point's entries, unscaled.
    has_linear_factor = False  # Whether some factor is a linear space, with no size of its own.
    has_step_scale = True  # Whether this factor has a length of its own for a long step.
    takes_units = False  # Whether each entry of this factor may have a unit of its own.
    units: Any = None  # Those units, as an array like the point. None stands for ones.
    condition = 1.0  # By how much the change to working coordinates can magnify rounding errors.

    def __init__(self, manifold: Manifold) -> None:
        self.manifold = manifold

    @property
    def factors(self) -> list["Geometry"]:
        """The factors of a product. Any other manifold is its own only factor."""
        return [self]

    def split(self, value: Point | Vector) -> list:
        """A point or a vector as a list, with an entry for each of `factors`."""
        return [value]

    def join(self, parts: list) -> Vector:
        """The inverse of `split`, for a vector."""
        return parts[0]

    def with_units(self, units: list) -> "Geometry":
        """The same manifold in these units: for each of `factors`, an array, or None for ones."""
        return self

    def in_units(self, ambient: np.ndarray) -> np.ndarray:
        """A point of one factor, or a difference of two, divided by the `units`."""
        return ambient if self.units is None else np.asarray(ambient / self.units)

    def entry_sizes(self, point: np.ndarray) -> np.ndarray:
        """On a factor that `takes_units`, each entry's absolute value, or its unit if that is more.

        If all entries are below their units, the units are first scaled down until one equals its
        entry. So with units of 1, the point (1e-3, 0) has the sizes (1e-3, 1e-3).
        """
        shrinkage = min(float(np.abs(self.in_units(point)).max()), 1.0) or 1.0
        units = 1.0 if self.units is None else self.units
        return np.maximum(np.abs(point), shrinkage * units)

    @abc.abstractmethod
    def read(self, given: Any, name: str) -> Point:
        """A checked copy of a user's point, in the manifold's shape and number field."""

    @abc.abstractmethod
    def make_feasible(self, point: Point, name: str) -> Point:
        """A user's point, corrected to lie on the manifold; ValueError if it cannot be."""

    def contains(self, point: Point) -> bool:
        """Whether a point that a retraction returned obeys the manifold's inequalities."""
        return True

    def clearance(self, point: Point) -> float:
        """A positive point's least entry or eigenvalue over its largest, roughly. Elsewhere 1."""
        return 1.0

    def read_gradient(
        self, point: Point, returned: Any, name: str = "The Euclidean gradient"
    ) -> Vector:
        """The Euclidean gradient, or Hessian product, that a user's function returned."""
        return to_vector(returned, point, name)

    def read_riemannian(self, point: Point, returned: Any, name: str) -> Vector:
        """The Riemannian gradient, or Hessian product, that a user's function returned."""
        return self.from_native(point, returned, name)

    def users_length(self, point: Point, vector: Vector) -> float:
        """The length of a step in the manifold's own metric, whatever the `units`."""
        return self.norm(point, vector)

    def users_gradient_norm(self, point: Point, gradient: Vector) -> float:
        """The norm of a gradient in the manifold's own metric, whatever the `units`."""
        return self.norm(point, gradient)

    def gradient_size(self, point: Point, euclidean_gradient: Vector, norm: float) -> float:
        """The size of the gradient before its projection, to which rounding errors are relative.

        `norm` is that of the Riemannian gradient.
        """
        return norm

    def embed(self, point: Point, vector: Vector) -> Vector:
        """A vector in the space of the point's arrays, as a Euclidean Hessian takes it."""
        return self.manifold.embedding(point, self.to_native(point, vector))

    def hessian(self, point: Point, euclidean_gradient: Vector) -> HessianRule:
        """The map from Euclidean to Riemannian Hessian-vector products at this point.

        The map, or this method, may raise NotImplementedError.
        """

        def rule(vector: Vector, product: Vector) -> Vector:
            native = self.manifold.euclidean_to_riemannian_hessian(
                point, euclidean_gradient, product, self.to_native(point, vector)
            )
            return self.from_native(point, native, "The Riemannian Hessian")

        return rule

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

    def tangent(self, point: Point, ambient: Vector) -> Vector:
        """The tangent part of a vector in working coordinates. Others are returned as they are."""
        return ambient

    def riemannian_gradient(self, point: Point, given: Vector) -> Vector:
        """The Riemannian gradient that a user's function returned, made tangent."""
        return self.tangent(point, given)

    def transport(self, source: Point, target: Point, vector: Vector) -> Vector:
        return vector

    def displacement(self, source: Point, target: Point, direction: Vector, tau: float) -> Vector:
        """The step that `move` took from `source`, as a vector at `target`."""
        return -tau * self.transport(source, target, direction)

    @abc.abstractmethod
    def to_native(self, point: Point, vector: Vector) -> Vector: ...

    @abc.abstractmethod
    def from_native(self, point: Point, native: Any, name: str) -> Vector:
        """A checked copy of what the user's function `name` returned."""

    def manifold_scale(self, point: Point) -> float:
        """The size of the manifold itself, such as the radius of a sphere; 1 if it has none."""
        return 1.0

    def rounding_scale(self, point: Point) -> float:
        """The length that rounding is relative to: a step of eps times it changes nothing."""
        return self.manifold_scale(point)

    def step_scale(self, point: Point) -> float:
        """The length of a long step, such as a sphere's radius, on a factor that has one."""
        return self.manifold_scale(point)

    def invalidates_pairs(self, point: Point, step: Vector, length: float) -> bool:
        """Whether a step turned the tangent space so far that L-BFGS must drop its pairs."""
        return length > 0.25 * self.manifold_scale(point)

    def largest_tau(self, point: Point, direction: Vector) -> float:
        """A cap on adaptive trial steps, for a manifold on which long ones do harm."""
        return math.inf


class PlainGeometry(Geometry):
    """Vectors are arrays in working coordinates, in which the metric is Euclidean.

    Vectors at nearby points can be compared as they are, so nothing is transported.

    Attributes:
        block_axes: The axes that one block spans. A constraint couples the entries of a block, so
            a diagonal scaling must give them the same weight. None is all axes.
    """

    is_plain = True
    is_complex = False
    block_axes: tuple[int, ...] | None = None

    @abc.abstractmethod
    def tangent(self, point: Point, ambient: Vector) -> Vector:
        """The orthogonal projection onto the tangent space, as a new array."""

    def tangent_basis(self, point: Point) -> np.ndarray | None:
        """An orthonormal basis of each block's tangent space; None without a closed form.

        The shape is (m, *point.shape), for blocks of dimension m, so this is for small blocks.
        """
        return None

    def shape(self) -> tuple[int, ...]:
        return bridge.point_shape(self.manifold)

    def accepts(self, shape: tuple[int, ...]) -> bool:
        """Whether a start of this shape can be used as it is."""
        return shape == self.shape() or (len(shape) == 3 and shape == (1, *self.shape()))

    def read(self, given: Any, name: str) -> Point:
        array = read_array(given, name, self.is_complex)
        if not self.accepts(array.shape):
            raise ValueError(
                f"{name} has shape {array.shape}, but the manifold needs shape {self.shape()}"
            )
        return array

    def require(self, holds: object, name: str, condition: str) -> None:
        if not holds:
            raise ValueError(f"{name} is not on {self.manifold}: it must {condition}")

    def inner(self, point: Point, a: Vector, b: Vector) -> float:
        # This is the most frequent call of a run, and `vdot` is the slower on small arrays.
        return float(np.vdot(a, b).real if a.dtype.kind == "c" else a.ravel().dot(b.ravel()).real)

    def norm(self, point: Point, vector: Vector) -> float:
        return arrays.norm(vector)

    def to_native(self, point: Point, vector: Vector) -> Vector:
        return vector

    def from_native(self, point: Point, native: Any, name: str) -> Vector:
        return to_vector(native, point, name).copy()


def read_array(given: Any, name: str, is_complex: bool) -> np.ndarray:
    array = checks.array(name, given, real=not is_complex)
    # autograd drops the imaginary part of the gradient at a point of real type.
    return array.astype(np.result_type(array, np.complex64), copy=False) if is_complex else array


def read_sequence(given: Any, name: str, length: int) -> list:
    parts = list(given) if isinstance(given, list | tuple) or np.ndim(given) > 0 else [given]
    if len(parts) != length:
        raise ValueError(f"{name} must have {length} factors, but has {len(parts)}")
    return parts
