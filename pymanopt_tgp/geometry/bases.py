"""Orthonormal bases of the tangent spaces of every manifold.

A point falls into "blocks" that move independently: the rotations of a stack, the columns of an
oblique matrix, the entries of a linear space. Each block has a basis of its own, so a tangent
vector has an array of coordinates, with a row for each block. A manifold that does not split is one
block. A basis changes smoothly with the point almost everywhere.
"""

import abc
import contextlib
import math

import numpy as np

from pymanopt_tgp.geometry.ball import BallGeometry
from pymanopt_tgp.geometry.base import Geometry, PlainGeometry
from pymanopt_tgp.geometry.linear import EuclideanGeometry, SymmetricGeometry
from pymanopt_tgp.geometry.low_rank import FactorGeometry, FixedRankGeometry
from pymanopt_tgp.geometry.positive import PositiveGeometry
from pymanopt_tgp.geometry.spheres import SphereGeometry
from pymanopt_tgp.support import arrays, seeding
from pymanopt_tgp.support.arrays import Point, Vector, flatten, unflatten

# Up to this many entries in a block, Gram-Schmidt across all blocks is faster than QR.
_SMALL_BLOCK = 64
# The limit on the entries of one block's basis: 800 MB.
_LARGEST_BASIS = 10**8


def real_entries(point: Point) -> np.ndarray:
    """All arrays of a point as one flat one. A complex entry gives two real ones in a row."""
    return np.concatenate([np.empty(0), *map(flatten, arrays.leaves(point))])


def with_real_entries(point: Point, entries: np.ndarray) -> Point:
    """The inverse of `real_entries`, for a point laid out like the given one."""
    end = 0

    def take(leaf: np.ndarray) -> np.ndarray:
        nonlocal end
        start, end = end, end + flatten(leaf).size
        return unflatten(entries[start:end], leaf)

    return arrays.map_leaves(take, point)


def block_entries(array: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """For each block that spans these axes, its positions in `flatten(array)`."""
    parts = 2 if array.dtype.kind == "c" else 1
    positions = np.arange(array.size * parts).reshape(*array.shape, parts)
    tied = [*sorted(axis % array.ndim for axis in axes), array.ndim]
    size = math.prod(positions.shape[axis] for axis in tied)
    order = [axis for axis in range(array.ndim) if axis not in tied] + tied
    return positions.transpose(order).reshape(-1, size)


def block_bases(
    geometry: PlainGeometry, point: Point, like: np.ndarray, entries: np.ndarray, most: int
) -> np.ndarray:
    """The basis of each block, as an array by block, basis vector and entry.

    Args:
        geometry: The geometry of one factor.
        point: A point of it.
        like: An array of the shape and type of a tangent vector.
        entries: The positions of each block in `flatten(like)`.
        most: A bound on the dimension of a block.
    """
    known = geometry.tangent_basis(point)
    if known is not None:
        vectors = np.array([flatten(vector) for vector in known], float)
        return vectors.reshape(-1, entries.size).take(entries, 1).swapaxes(0, 1)
    if entries.shape[1] <= _SMALL_BLOCK:
        return _by_gram_schmidt(geometry, point, like, entries, most)
    return _by_qr(geometry, point, like, entries, most)


def _random_blocks(
    geometry: PlainGeometry, point: Point, like: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """A random tangent vector, flattened."""
    return flatten(geometry.tangent(point, arrays.gaussian_like(like, random))).astype(float)


def _negligible(point: Point) -> float:
    """The length below which what Gram-Schmidt leaves of a random vector counts as zero."""
    return 1e3 * arrays.epsilon(point) ** 0.75


def _by_gram_schmidt(
    geometry: PlainGeometry, point: Point, like: np.ndarray, entries: np.ndarray, count: int
) -> np.ndarray:
    random = np.random.default_rng(0)
    vectors: list[np.ndarray] = []
    while len(vectors) < count:
        vector = _random_blocks(geometry, point, like, random)[entries]
        for earlier in vectors:
            vector -= earlier * np.einsum("na,na->n", earlier, vector)[:, None]
        lengths = np.sqrt(np.einsum("na,na->n", vector, vector))
        if lengths.max() < _negligible(point):
            break
        vectors.append(vector / lengths[:, None])
    return np.array(vectors).reshape(-1, *entries.shape).swapaxes(0, 1)


def _by_qr(
    geometry: PlainGeometry, point: Point, like: np.ndarray, entries: np.ndarray, count: int
) -> np.ndarray:
    size = entries.shape[1]
    if count * size > _LARGEST_BASIS:
        raise ValueError(
            f"A basis of the tangent space of {geometry.manifold} is too large: it would have "
            f"{count:,} vectors of {size:,} entries. Use TGP_LBFGS with a gradient from autodiff"
        )
    random = np.random.default_rng(0)
    draws = np.array([_random_blocks(geometry, point, like, random) for _ in range(count)])
    Q, R = np.linalg.qr(draws.reshape(count, entries.size)[:, entries].transpose(1, 2, 0))
    remainders = np.diagonal(R, axis1=1, axis2=2)
    is_new = np.logical_and.accumulate(np.abs(remainders).max(axis=0) >= _negligible(point))
    return (Q * np.sign(remainders)[:, None])[..., is_new].swapaxes(1, 2)


class Basis(abc.ABC):
    """The basis of one factor's tangent space at a point.

    Attributes:
        entries: For each block, its positions in `real_entries(point)`.
        dimension: The dimension of one block.
    """

    entries: np.ndarray
    dimension: int

    def __init__(self, geometry: Geometry, point: Point) -> None:
        self.geometry = geometry
        self.point = point

    def at(self, point: Point) -> "Basis":
        """The basis at another point."""
        other = arrays.shallow_copy(self)
        other.point = point
        other._compute()
        return other

    def _compute(self) -> None:
        """Set what depends on the point."""
        return

    @abc.abstractmethod
    def vector(self, coordinates: np.ndarray) -> Vector:
        """The tangent vector with these coordinates, which have a row for each block."""

    @abc.abstractmethod
    def coordinates(self, vector: Vector) -> np.ndarray:
        """The inverse of `vector`."""

    def along(self, axis: int, lengths: np.ndarray) -> Vector:
        """The tangent vector that has this length along one basis vector in each block."""
        coordinates = np.zeros((len(lengths), self.dimension))
        coordinates[:, axis] = lengths
        return self.vector(coordinates)

    def embedded(self) -> np.ndarray:
        """The rate at which each entry changes along each basis vector: by block, vector, entry.

        For an entry, those rates are the coordinates of its Riemannian gradient.
        """
        blocks, size = self.entries.shape
        rates = np.empty((blocks, self.dimension, size))
        for index in range(size):
            unit = np.zeros(self.entries.size)
            unit[self.entries[:, index]] = 1.0
            gradient = self.geometry.gradient(self.point, with_real_entries(self.point, unit))
            rates[..., index] = self.coordinates(gradient)
        return rates


class _StandardBasis(Basis):
    """For a manifold on which every array is a tangent vector."""

    def __init__(self, geometry: PlainGeometry, point: np.ndarray) -> None:
        super().__init__(geometry, point)
        self.entries = block_entries(point, geometry.block_axes or ())
        self.dimension = self.entries.shape[1]

    def vector(self, coordinates: np.ndarray) -> Vector:
        return unflatten(coordinates.ravel(), self.point)

    def along(self, axis: int, lengths: np.ndarray) -> Vector:
        if self.dimension == 1:
            return unflatten(lengths, self.point)
        return super().along(axis, lengths)

    def coordinates(self, vector: Vector) -> np.ndarray:
        return flatten(vector).reshape(self.entries.shape)


class _LinearBasis(_StandardBasis):
    """For a Euclidean space or a box. Unlike a box's gradient, it keeps entries on a bound."""

    def embedded(self) -> np.ndarray:
        return np.tile(np.eye(self.dimension), (len(self.entries), 1, 1))


class _BlockBasis(Basis):
    """For working coordinates, in which the metric is Euclidean."""

    geometry: PlainGeometry

    def __init__(self, geometry: PlainGeometry, point: Point) -> None:
        super().__init__(geometry, point)
        self._like = point
        if isinstance(geometry, FixedRankGeometry):
            self._like = np.concatenate([point[0], point[2].T])
        self._places = block_entries(self._like, _block_axes(geometry, self._like.ndim))
        is_in_order = (np.diff(self._places.ravel()) == 1).all()
        self._order = None if is_in_order else np.argsort(self._places.ravel())
        self.entries = self._places
        if self._like is not point:
            self.entries = np.arange(real_entries(point).size)[None]
        blocks, size = self._places.shape
        self.dimension = min(int(geometry.manifold.dim) // blocks, size)
        self._compute()
        self.dimension = self._vectors.shape[1]  # pymanopt's `dim` is off on some manifolds.

    def _compute(self) -> None:
        self._vectors = block_bases(
            self.geometry, self.point, self._like, self._places, self.dimension
        )

    def vector(self, coordinates: np.ndarray) -> Vector:
        return self._joined(np.einsum("bk,bke->be", coordinates, self._vectors))

    def along(self, axis: int, lengths: np.ndarray) -> Vector:
        return self._joined(self._vectors[:, axis] * lengths[:, None])

    def _joined(self, blocks: np.ndarray) -> Vector:
        flat = blocks.ravel()
        return unflatten(flat if self._order is None else flat.take(self._order), self._like)

    def coordinates(self, vector: Vector) -> np.ndarray:
        return np.einsum("bke,be->bk", self._vectors, flatten(vector).take(self._places))


def _block_axes(geometry: PlainGeometry, count: int) -> tuple[int, ...]:
    """The axes that one block spans, in an array with `count` axes.

    They are mostly `geometry.block_axes`. But a scaling may weight each entry of a sphere or of a
    symmetric matrix on its own, whereas a basis must treat those entries together.
    """
    if isinstance(geometry, SymmetricGeometry):
        return (-2, -1)
    if geometry.block_axes is None or isinstance(geometry, SphereGeometry):
        return tuple(range(count))
    return geometry.block_axes


class _TriangleBasis(_BlockBasis):
    """For symmetric or skew matrices. Each vector changes one entry and its mirror image."""

    def _compute(self) -> None:
        size = self.point.shape[-1]
        rows, columns = np.triu_indices(size)
        units = np.zeros((len(rows), size, size))
        units[np.arange(len(rows)), rows, columns] = 1.0
        vectors = self.geometry.tangent(self.point, units).reshape(len(rows), -1)
        lengths = np.linalg.norm(vectors, axis=1)
        vectors = vectors[lengths > 0] / lengths[lengths > 0, None]
        self._vectors = np.broadcast_to(vectors, (len(self._places), *vectors.shape))


class _MetricBasis(Basis):
    """For a user's manifold: by Gram-Schmidt in its own metric, on vectors of any type."""

    def __init__(self, geometry: Geometry, point: Point) -> None:
        super().__init__(geometry, point)
        self.entries = np.arange(real_entries(point).size)[None]
        self.dimension = int(geometry.manifold.dim)
        self._compute()

    def _compute(self) -> None:
        geometry, point = self.geometry, self.point
        random = np.random.default_rng(0)
        self._vectors: list[Vector] = []
        for _ in range(self.dimension):
            vector = self._draw(random)
            drawn = geometry.norm(point, vector)
            for earlier in self._vectors:
                vector = vector - earlier * geometry.inner(point, earlier, vector)
            length = geometry.norm(point, vector)
            is_new = length > 1e3 * arrays.epsilon(point) * drawn
            self._vectors.append(vector * (1 / length if is_new else 0.0))

    def _draw(self, random: np.random.Generator) -> Vector:
        geometry, point = self.geometry, self.point
        if self.entries.size:
            with contextlib.suppress(NotImplementedError):
                return geometry.gradient(point, arrays.gaussian_like(point, random))
        with seeding.seeded(int(random.integers(2**31))):
            native = geometry.manifold.random_tangent_vector(point)
        return geometry.from_native(point, native, "The manifold's random tangent vector")

    def vector(self, coordinates: np.ndarray) -> Vector:
        pairs = zip(self._vectors, coordinates[0].tolist(), strict=True)
        first, *others = (vector * weight for vector, weight in pairs)
        return sum(others, first)

    def coordinates(self, vector: Vector) -> np.ndarray:
        return np.array([[self.geometry.inner(self.point, each, vector) for each in self._vectors]])


def basis_of(geometry: Geometry, point: Point) -> Basis:
    """The basis at a point of one factor."""
    if not isinstance(geometry, PlainGeometry):
        return _MetricBasis(geometry, point)
    if isinstance(geometry, SymmetricGeometry):
        return _TriangleBasis(geometry, point)
    if isinstance(geometry, EuclideanGeometry):
        return _LinearBasis(geometry, point)
    if isinstance(geometry, PositiveGeometry | BallGeometry | FactorGeometry):
        return _StandardBasis(geometry, point)
    return _BlockBasis(geometry, point)
