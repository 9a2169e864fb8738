"""Arithmetic on points and vectors: arrays, or sequences of them on a product."""

import copy
import math
import numbers
import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import numpy as np

Point: TypeAlias = Any
Vector: TypeAlias = Any

_T = TypeVar("_T")
_SEQUENCES = (list, tuple)
# About as many entries as a processor's cache holds. A pass over them costs only a few numpy calls.
CACHED_ENTRIES = 2**16


class Blocks(list):
    """A vector of a product manifold: a list whose arithmetic goes factor by factor."""

    __array_ufunc__ = None  # Makes numpy scalars defer to __rmul__.

    def _pairwise(self, operation: Callable, other: Any) -> "Blocks":
        return Blocks([operation(a, b) for a, b in zip(self, other, strict=True)])

    def __add__(self, other: Any) -> "Blocks":
        return self._pairwise(operator.add, other)

    def __sub__(self, other: Any) -> "Blocks":
        return self._pairwise(operator.sub, other)

    def __mul__(self, factor: Any) -> "Blocks":
        return Blocks([block * factor for block in self])

    def __truediv__(self, divisor: Any) -> "Blocks":
        return Blocks([block / divisor for block in self])

    def __neg__(self) -> "Blocks":
        return self * -1.0

    # A list's in-place forms would concatenate and repeat.
    __iadd__ = __radd__ = __add__
    __imul__ = __rmul__ = __mul__


def is_numeric(value: Any) -> bool:
    """Whether this is a number or an array of numpy or JAX, and not an object of the user's."""
    if type(value) in (np.ndarray, np.matrix, np.memmap):
        return value.dtype != object
    if isinstance(value, numbers.Number | np.generic):
        return True
    return type(value).__module__.startswith("jax")


def leaves(value: Any) -> Iterator[np.ndarray]:
    """Yield the arrays that make up a point or a vector. A user's own objects have none."""
    if isinstance(value, _SEQUENCES):
        for part in value:
            yield from leaves(part)
    elif is_numeric(value):
        yield np.asarray(value)


def size(value: Any) -> int:
    """The number of entries, but at least 1."""
    return sum(leaf.size for leaf in leaves(value)) or 1


def rebuilt(container: Any, parts: list) -> Any:
    """A container of the same type, with other parts."""
    return type(container)(*parts) if hasattr(container, "_fields") else type(container)(parts)


def map_leaves(function: Callable, value: Any, *others: Any) -> Any:
    """Apply `function` to each array of `value` (and of `others`), keeping the containers."""
    if not isinstance(value, _SEQUENCES):
        return function(value, *others)
    groups = zip(value, *others, strict=True)
    return rebuilt(value, [map_leaves(function, *group) for group in groups])


def copied(value: Any, eps: float = 0.0) -> Any:
    """A copy of a point or a vector in C order. A large `eps` asks for single precision."""

    def copy_leaf(leaf: Any) -> Any:
        if type(leaf) is np.ndarray and not eps:  # The usual case, at every step of a run.
            return leaf.copy()
        if not is_numeric(leaf):
            return copy.copy(leaf)
        single = np.complex64 if np.iscomplexobj(leaf) else np.float32
        return np.array(leaf, single if eps > 1e-10 else None, order="C")

    return map_leaves(copy_leaf, value)


def shallow_copy(instance: _T) -> _T:
    """`copy.copy` for an instance of a plain class, in a sixth of the time."""
    other = object.__new__(type(instance))
    other.__dict__.update(instance.__dict__)
    return other


def dot(a: Vector, b: Vector) -> float:
    """The real Euclidean inner product."""
    if isinstance(a, _SEQUENCES):
        return sum(map(dot, a, b))
    return float(np.vdot(a, b).real)


def norm(vector: Vector) -> float:
    """The Euclidean norm, free of overflow and underflow."""
    if type(vector) is np.ndarray and vector.dtype.kind == "f":  # This is a hot path.
        flat = vector.ravel()
        squared = flat.dot(flat)
    else:
        squared = dot(vector, vector)
    if 1e-30 < squared < 1e30:
        return math.sqrt(squared)
    largest = float(np.max([np.abs(leaf).max(initial=0) for leaf in leaves(vector)], initial=0))
    if not 0 < largest < math.inf:
        return largest
    scaled = [np.abs(leaf) / largest for leaf in leaves(vector)]
    return largest * math.sqrt(dot(scaled, scaled))


def is_finite(value: Any) -> bool:
    return all(np.isfinite(leaf).all() for leaf in leaves(value))


def fingerprint(value: Any) -> int:
    return hash(b"".join(leaf.tobytes() for leaf in leaves(value)))


def epsilon(value: Any) -> float:
    """The machine epsilon of the least precise array in `value`."""
    return max((epsilon_of(leaf.dtype) for leaf in leaves(value)), default=2.0**-52)


def epsilon_of(dtype: np.dtype) -> float:
    return 2.0**-23 if dtype.char in "efF" else 2.0**-52


def cast_like(value: np.ndarray, template: np.ndarray) -> np.ndarray:
    """Give `value` the type of `template`. A real template takes the real part."""
    if value.dtype == template.dtype:
        return value
    return (value if template.dtype.kind == "c" else value.real).astype(template.dtype)


def gaussian_like(template: Any, random: np.random.Generator) -> Any:
    def draw(leaf: np.ndarray) -> np.ndarray:
        real, imaginary = random.standard_normal((2, *leaf.shape))
        return cast_like(np.asarray(real + 1j * imaginary), leaf)

    return map_leaves(draw, template)


def adjoint(matrices: np.ndarray) -> np.ndarray:
    """The conjugate transpose of a matrix, or of each matrix in a stack."""
    return matrices.conj().swapaxes(-1, -2)  # On real arrays, conj() makes no copy.


def hermitian_part(matrices: np.ndarray) -> np.ndarray:
    total = matrices + matrices.conj().swapaxes(-1, -2)
    total *= 0.5
    return total


def skew_part(matrices: np.ndarray) -> np.ndarray:
    return 0.5 * (matrices - adjoint(matrices))


def flatten(vector: Vector) -> np.ndarray:
    """The vector as one real 1-d array, without a copy where that is possible."""
    if isinstance(vector, list):
        return np.concatenate([flatten(block) for block in vector])
    flat = vector.ravel()
    return flat.view(flat.real.dtype) if flat.dtype.kind == "c" else flat


def unflatten(flat: np.ndarray, template: Vector) -> Vector:
    """The inverse of `flatten`, for a vector laid out like `template`."""
    if isinstance(template, list):
        blocks = Blocks()
        end = 0
        for block in template:
            start = end
            end += 2 * block.size if block.dtype.kind == "c" else block.size
            blocks.append(unflatten(flat[start:end], block))
        return blocks
    if flat.dtype != template.dtype:
        flat = flat.astype(template.real.dtype, copy=False).view(template.dtype)
    return flat.reshape(template.shape)
